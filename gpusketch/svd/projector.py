"""What the transformers that project onto fitted components share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..data.archive import SaveableEstimator
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, ldexp
from ..data.sources import Needs
from ..linalg.centring import LARGE_OFFSET, without_offsets

Result = TypeVar("Result")


class Projector(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SaveableEstimator, BaseEstimator
):
    device: str
    components_: Array
    explained_variance_: Array
    mean_: Array | None

    def inverse_transform(self, X: Any) -> Array:
        def compute(job: Job) -> Array:
            matrix, (columns, scores) = job.input(), self._factors()
            if matrix.shape[1] != self._n_features_out:
                raise ValueError(
                    f"X has {matrix.shape[1]} columns, but there are {self._n_features_out} "
                    "components."
                )
            turn = to_host(self.components_)
            turn = turn if columns is None else turn * columns
            turn = turn if scores is None else turn * scores[:, None]
            restored = matrix.unscale(matrix.times(turn), 1.0, "entries")
            if self.mean_ is not None:
                restored += job.backend.load(self.mean_)
            return job.export(restored)

        return self._apply(compute, X)

    def _factors(self) -> tuple[Array | None, Array | None]:
        """Host divisors of the columns before the projection, and of the scores after it."""
        return None, None

    def _apply(self, compute: Callable[[Job], Result], X: Any) -> Result:
        check_is_fitted(self)
        return run_job(compute, X, self.device, needs=Needs.ENTRIES | Needs.ONE_PASS, name="X")

    def _transform(self, X: Any) -> Array:
        def compute(job: Job) -> Array:
            matrix = job.input()
            check_features(self, X, reset=False)
            return self._scores(job, matrix)

        return self._apply(compute, X)

    def _scores(self, job: Job, matrix: Matrix) -> Array:
        if not self._n_features_out:
            return job.export_rows(np.empty((matrix.shape[0], 0), matrix.dtype))
        turn, (columns, scores) = to_host(self.components_).astype(np.float64), self._factors()
        turn = turn if columns is None else turn / columns
        spread = float(to_host(self.explained_variance_)[-1]) ** 0.5
        shifted, mean = without_cancelling(matrix, turn, self.mean_, spread, columns is not None)
        turn = turn if scores is None else turn / scores[:, None]
        # Dividing by tiny or huge deviations may leave the range of X's dtype.
        shift = 0 if columns is None and scores is None else int(np.frexp(np.abs(turn).max())[1])
        found = projected(shifted, np.ldexp(turn, -shift), mean)
        return job.export(matrix.unscale(found, 2.0**-shift, "scores"))

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def without_cancelling(
    matrix: Matrix, turn: Array, mean: Array | None, spread: float, standardized: bool = False
) -> tuple[Matrix, Array | None]:
    """The matrix less any offsets that would swamp scores of this spread, and what is left of the
    mean, on the host and at the matrix's scale."""
    if mean is None:
        return matrix, None
    wide = to_host(mean).astype(np.float64)
    shifted, offsets = matrix, None
    if (np.abs(turn) @ np.abs(wide)).max() > LARGE_OFFSET**2 * spread:
        shifted, offsets = without_offsets(matrix, each_alone=standardized)
    return shifted, ldexp(wide, -matrix.exponent) - (0 if offsets is None else offsets)


def projected(matrix: Matrix, turn: Array, mean: Array | None) -> Array:
    """(matrix.data - mean) turn'"""
    turn = turn.astype(matrix.dtype)
    scores = matrix.times(turn.T)
    if mean is not None:
        scores -= matrix.backend.load((turn @ mean).astype(matrix.dtype))
    return scores
