"""The base class of the transformers that project onto fitted components."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..data.archive import SaveableEstimator
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, ldexp
from ..data.sources import Needs
from ..data.work import one_pass
from ..linalg.centring import LARGE_OFFSET, without_offsets

Result = TypeVar("Result")


class Projector(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SaveableEstimator, BaseEstimator
):
    device: str
    components_: Array
    explained_variance_: Array
    mean_: Array | None

    @dispatched()
    def inverse_transform(self, X: Any) -> Array:
        """Return the points in the original space that have the scores `X`."""

        def compute(job: Job) -> Array:
            matrix = job.input()
            column_scales, score_scales = self._factors()
            if matrix.shape[1] != self._n_features_out:
                raise ValueError(
                    f"X has {matrix.shape[1]} columns, but there are {self._n_features_out} "
                    "components."
                )
            components = to_host(self.components_)
            if column_scales is not None:
                components = components * column_scales
            if score_scales is not None:
                components = components * score_scales[:, None]
            restored = matrix.unscale(matrix.times(components), 1.0, "entries")
            if self.mean_ is not None:
                mean = job.backend.load(self.mean_)
                restored = job.backend.adjust_columns([restored], None, mean)[0]
            return job.export(restored)

        return self._apply(compute, X)

    def _factors(self) -> tuple[Array | None, Array | None]:
        """Return the divisors of the columns before the projection and of the scores after it.

        Each is a host array, or None if there is no division.
        """
        return None, None

    def _apply(self, compute: Callable[[Job], Result], X: Any) -> Result:
        """Check that the model is fitted, and run `compute` as a job that reads `X` once."""
        check_is_fitted(self)
        needs = Needs.ENTRIES | Needs.ONE_PASS
        work = one_pass(self._n_features_out)
        return run_job(compute, X, self.device, needs=needs, name="X", work=work)

    def _transform(self, X: Any) -> Array:
        def compute(job: Job) -> Array:
            matrix = job.input()
            check_features(self, X, reset=False)
            return self._scores(job, matrix)

        return self._apply(compute, X)

    def _scores(self, job: Job, matrix: Matrix) -> Array:
        """Return the projection of the matrix onto the components, exported to the caller."""
        if not self._n_features_out:
            return job.export_rows(np.empty((matrix.shape[0], 0), matrix.dtype))
        components = to_host(self.components_).astype(np.float64)
        column_scales, score_scales = self._factors()
        standardized = column_scales is not None
        if column_scales is not None:
            components = components / column_scales
        spread = float(to_host(self.explained_variance_)[-1]) ** 0.5
        shifted, mean = without_cancelling(matrix, components, self.mean_, spread, standardized)
        if score_scales is not None:
            components = components / score_scales[:, None]
        exponent = 0
        if standardized or score_scales is not None:
            # After division by tiny or huge deviations, the components may be out of the range of
            # X's dtype. Scale them to about one for the product.
            exponent = int(np.frexp(np.abs(components).max())[1])
        scores = projected(shifted, np.ldexp(components, -exponent), mean)
        return job.export(matrix.unscale(scores, 2.0**-exponent, "scores"))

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
    """Return the matrix without any offsets that would swamp its scores, and the remaining mean.

    `turn` has the components as its rows, and `spread` is the scores' smallest standard deviation.
    The remaining mean is on the host, and at the scale of `matrix.data`.
    """
    if mean is None:
        return matrix, None
    host_mean = to_host(mean).astype(np.float64)
    shifted = matrix
    offsets = None
    if (np.abs(turn) @ np.abs(host_mean)).max() > LARGE_OFFSET**2 * spread:
        shifted, offsets = without_offsets(matrix, each_alone=standardized)
    remaining = ldexp(host_mean, -matrix.exponent)
    if offsets is not None:
        remaining = remaining - offsets
    return shifted, remaining


def projected(matrix: Matrix, turn: Array, mean: Array | None) -> Array:
    """Return the scores (matrix.data - mean) @ turn.T, without forming the centred matrix."""
    turn = turn.astype(matrix.dtype)
    scores = matrix.times(turn.T)
    if mean is not None:
        shifts = matrix.backend.load(-(turn @ mean).astype(matrix.dtype))
        scores = matrix.backend.adjust_columns([scores], None, shifts)[0]
    return scores
