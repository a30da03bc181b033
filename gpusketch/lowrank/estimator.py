"""The truncated SVD as a scikit-learn transformer."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..backends.structures import Array
from ..inputs.matrix import Matrix
from ..inputs.options import check_choice, check_int, check_rank
from ..jobs import Job, run_job
from ..randomness import RandomState
from .operators import matrix_operator
from .randomized import svd_schedule, truncated_svd, warn_if_unconverged


class TruncatedSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Projection onto the leading right singular vectors; with `center=True`, PCA.

    `tol`, `n_iter` and `center` are those of `randomized_svd`, and `n_oversamples` is its
    `oversampling`.

    Attributes
    ----------
    components_ : (n_components, n_features) array
    singular_values_, explained_variance_, explained_variance_ratio_ : (n_components,) arrays
    mean_ : (n_features,) array, or None without `center`
    relative_error_ : float
    n_iter_ : int
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        algorithm: str = "randomized",
        n_iter: int | None = None,
        n_oversamples: int | None = None,
        tol: float | None = None,
        center: bool = False,
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.tol = tol
        self.center = center
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        check_choice("algorithm", self.algorithm, ["randomized"])
        if self.n_oversamples is not None:
            check_int("n_oversamples", self.n_oversamples, 0)
        return run_job(partial(self._fit, X), X, self.device, self.random_state)

    def _fit(self, X: Any, job: Job) -> Array:
        backend, xp, schedule = job.backend, job.backend.xp, svd_schedule(self.tol, self.n_iter)
        matrix = job.matrix(X, "X")
        k = check_rank("n_components", self.n_components, matrix.shape)
        operator = matrix_operator(matrix, center=self.center)
        svd = truncated_svd(backend, job.streams, operator, matrix, k, self.n_oversamples, schedule)
        warn_if_unconverged(svd, self.tol, self.n_iter)
        mean, squares = matrix.column_moments
        mean = matrix.unscale(mean, 1.0, "means") if self.center else None
        # Not U s, which equals this only once the iteration has converged.
        scores = _project(matrix, svd.Vt, mean)
        explained, total = backend.column_moments(scores)[1], squares.sum()
        ratios = (explained / xp.where(total > 0, total, 1.0)).astype(matrix.dtype)
        # Unbiased for PCA, as scikit-learn's. In float64: a large float32's square may not be one.
        variances = xp.ldexp(explained / max(len(scores) - self.center, 1), 2 * matrix.exponent)

        validate_data(self, X, skip_check_array=True)
        self.components_, self.singular_values_ = job.export(svd.Vt), job.export(svd.s)
        self.mean_ = None if mean is None else job.export(mean)
        self.explained_variance_ = job.export(variances)
        self.explained_variance_ratio_ = job.export(ratios)
        self.relative_error_, self.n_iter_ = svd.relative_error, svd.n_iter
        return job.export(matrix.unscale(scores, 1.0, "scores"))

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)

        def compute(job: Job) -> Array:
            matrix = job.matrix(X, "X")
            validate_data(self, X, reset=False, skip_check_array=True)
            scores = _project(matrix, self.components_, self.mean_)
            return job.export(matrix.unscale(scores, 1.0, "scores"))

        return run_job(compute, X, self.device, iterative=False)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)

        def compute(job: Job) -> Array:
            matrix = job.matrix(X, "X")
            if matrix.shape[1] != self._n_features_out:
                raise ValueError(
                    f"X has {matrix.shape[1]} columns, but there are {self._n_features_out} "
                    "components."
                )
            restored = matrix.unscale(matrix.times(self.components_), 1.0, "entries")
            if self.mean_ is not None:
                restored += job.backend.load(self.mean_)
            return job.export(restored)

        return run_job(compute, X, self.device, iterative=False)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _project(matrix: Matrix, components: Array, mean: Array | None) -> Array:
    """The scores of `matrix.data`."""
    backend, scores = matrix.backend, matrix.times(components.T)
    if mean is not None:
        mean = backend.xp.ldexp(backend.load(mean).astype(np.float64), -matrix.exponent)
        scores -= backend.load(components) @ mean
    return scores
