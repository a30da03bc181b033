"""The truncated SVD as a scikit-learn transformer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..backends.cuda.runtime import to_host
from ..backends.fused import copied
from ..backends.structures import Array
from ..core.options import check_choice, check_int, check_rank
from ..core.seeds import RandomState
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs
from ..data.work import svd_work
from ..linalg.operators import matrix_operator
from .driver import truncated_svd
from .plan import SVDOptions
from .projector import Projector, projected, without_cancelling
from .randomized import NORMALIZERS, warn_if_unconverged
from .result import SVDResult, peak_signs
from .sampled import sampled_svd_of, sampling_plan


class TruncatedSVD(Projector):
    """Projection onto the leading right singular vectors; with `center=True`, PCA.

    Parameters
    ----------
    algorithm : "randomized", "sampled" or "arpack"
        `randomized_svd`; `sampled_svd` of `n_samples` rows; or, as scikit-learn's name for an
        exact answer, `randomized_svd` run to `tol` or else to rounding.
    n_iter, tol, center, n_samples
        As in those functions, except that with "randomized" a `tol` of 0 means the default.
    n_oversamples : int, optional
        `randomized_svd`'s `oversampling`.
    power_iteration_normalizer : str
        Accepted as in scikit-learn; iterations are always normalised.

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
        n_samples: int | None = None,
        power_iteration_normalizer: str = "auto",
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.tol = tol
        self.center = center
        self.n_samples = n_samples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    @dispatched(fits=True)
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        check_choice("algorithm", self.algorithm, ["randomized", "sampled", "arpack"])
        check_choice("power_iteration_normalizer", self.power_iteration_normalizer, NORMALIZERS)
        if self.n_oversamples is not None:
            check_int("n_oversamples", self.n_oversamples, 0)
        compute = partial(self._fit, X)
        work = svd_work(self.n_components)
        return run_job(compute, X, self.device, self.random_state, Needs.ENTRIES, "X", work=work)

    def _fit(self, X: Any, job: Job) -> Array:
        """Set the fitted attributes, and return the scores."""
        backend = job.backend
        matrix = job.input(measure=False)
        matrix.measure_by_columns()
        m = matrix.shape[0]
        svd = self._factor(job, matrix)
        means, squares = map(to_host, matrix.column_moments)
        mean = matrix.unscale(means, 1.0, "means") if self.center else None
        # The scores are X V. They equal U s only once the iteration has converged.
        axes = to_host(svd.Vt)
        least_spread = float(svd.s[-1]) / m**0.5
        shifted, remaining_mean = without_cancelling(matrix, axes, mean, least_spread)
        scores = projected(shifted, axes, remaining_mean)
        score_means, explained = map(to_host, backend.column_moments(scores))
        if svd.U is None and self.algorithm != "sampled":
            lengths = np.sqrt(explained + m * score_means**2)
            svd, scores = _completed_by_scores(matrix, svd, scores, lengths)
        ratios = (explained / (squares.sum() or 1.0)).astype(matrix.dtype)
        # PCA's variances are unbiased, as in scikit-learn. They stay in float64, since the square
        # of a large float32 may overflow.
        freedom = max(m - 1, 1) if self.center else m
        variances = np.ldexp(explained / freedom, 2 * matrix.exponent)

        check_features(self, X, reset=True)
        self.components_ = job.export(svd.Vt)
        self.singular_values_ = job.export(svd.s)
        self.mean_ = None if mean is None else job.export(mean)
        self.explained_variance_ = job.export(variances)
        self.explained_variance_ratio_ = job.export(ratios)
        self.relative_error_ = svd.relative_error
        self.n_iter_ = svd.n_iter
        return job.export(matrix.unscale(scores, 1.0, "scores"))

    def _factor(self, job: Job, matrix: Matrix) -> SVDResult:
        """Return the SVD by the chosen algorithm. Its values are unscaled, and on the host."""
        k = check_rank("n_components", self.n_components, matrix.shape)
        job.check_floats("This SVD", 2 * sum(matrix.shape) * k, matrix.dtype)
        if self.algorithm == "sampled":
            if self.center:
                raise ValueError("center=True needs algorithm='randomized'.")
            passes = 3 + 2 * check_int("n_iter", self.n_iter or 0, 0)
            return sampled_svd_of(
                job, matrix, sampling_plan(k, self.n_samples, self.tol, "rows", passes)
            )
        # In scikit-learn, tol=0 is a default that only "arpack" reads, as machine precision.
        if self.algorithm == "arpack":
            options = SVDOptions.checked(self.tol or 0.0, None, self.n_oversamples, pca=self.center)
        else:
            tol = self.tol or None
            options = SVDOptions.checked(tol, self.n_iter, self.n_oversamples, pca=self.center)
        # The Gram matrix's values are enough, unless a tolerance asks for more digits.
        options = replace(options, needs_u=options.tol is not None)
        operator = matrix_operator(matrix, center=self.center)
        svd = truncated_svd(job.backend, job.streams, operator, k, options)
        warn_if_unconverged(svd, options)
        values = matrix.unscale(svd.s, operator.scale, "singular values")
        return replace(svd, s=values)

    @dispatched()
    def transform(self, X: Any) -> Array:
        return self._transform(X)


def _completed_by_scores(
    matrix: Matrix, svd: SVDResult, scores: Array, lengths: Array
) -> tuple[SVDResult, Array]:
    """Return an SVD without U, and its scores, with the usual signs. The scores stand in for U s.

    Their `lengths` become the values, since they have twice the digits of the Gram matrix's.
    """
    backend = matrix.backend
    axes = copied(svd.Vt.T)
    of_scores, of_axes = (to_host(backend.column_range(side)) for side in (scores, axes))
    signs = backend.load(peak_signs([(of_scores / lengths).astype(matrix.dtype), of_axes]))
    scores, axes = backend.adjust_columns([scores, axes], signs)
    # Values that agree to rounding must still descend.
    values = matrix.unscale(np.minimum.accumulate(lengths), 1.0, "singular values")
    return replace(svd, s=values, Vt=axes.T), scores
