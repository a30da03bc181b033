"""Principal component analysis as a scikit-learn transformer."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import gpu_of, near, to_device, to_host
from ..backends.structures import Array
from ..core.log import info
from ..core.options import check_choice, check_flag, check_int, check_real, warn
from ..core.seeds import RandomState
from ..data.convert import as_matrix
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs
from ..data.work import host_work, svd_work
from ..linalg.centring import column_deviations, deviations_of
from ..linalg.operators import Operator, matrix_operator
from .axes import Axes, principal_axes
from .batches import Batches, Scatter, check_covariance_fits
from .plan import SVDOptions
from .probabilistic import Gaussian
from .projector import Projector
from .randomized import NORMALIZERS
from .variances import (
    orthonormal_rows,
    resolved_components,
    subtraction_is_safe,
    unexplained_squares,
)

SOLVERS = ("auto", "full", "covariance_eigh", "arpack", "randomized")
# scikit-learn's "auto" is exact up to this size, where that costs little.
_SMALL = 500
# After `partial_fit`, these are computed when one is first read.
_FROM_BATCHES = (
    *("components_", "singular_values_", "explained_variance_", "explained_variance_ratio_"),
    *("noise_variance_", "mean_", "scale_", "n_components_", "n_iter_"),
)


class _Fitted(NamedTuple):
    """A fit on the host, at its working scale."""

    rows: int
    dtype: np.dtype[Any]
    found: Axes
    noise: float
    """The mean of the squared singular values that the axes leave out."""
    exponent: int
    """The power of two that takes the singular values to the caller's units."""
    mean: Array
    deviations: Array | None
    columns_exponent: int
    """The same for the mean and the deviations."""


class PCA(Projector):
    """Principal components of dense or sparse data, in memory, on disk or on Dask.

    X is never modified, centred or densified.

    Parameters
    ----------
    n_components : int, float, "mle" or None
        A count; the share of the variance to explain; Minka's estimate; or all.
    whiten : bool
        Give each score a variance of one.
    scale : bool
        Divide each column by its deviation first, as StandardScaler does.
    svd_solver : str
        "auto" and "randomized" go on until each component whose variance stands apart has a
        cosine of at least 0.99 with the true one. "full", "covariance_eigh" and "arpack" ask for
        an exact answer, which this library's solver takes to `tol`, or else to rounding.
    iterated_power, n_oversamples
        With "randomized", `randomized_svd`'s `n_iter` and `oversampling`. Ten oversamples
        are rounded up to fill whole SIMD vectors.
    copy, power_iteration_normalizer
        Accepted as in scikit-learn.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_
    n_components_, n_samples_, noise_variance_
        As in scikit-learn, signs included. With `scale`, all but the mean are of the scaled data.
    scale_ : (n_features,) array, or None without `scale`
    n_iter_ : int
    n_samples_seen_ : int
        Set by `partial_fit`.
    """

    def __init__(
        self,
        n_components: float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        scale: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.scale = scale
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.device = device

    @dispatched(fits=True)
    def fit(self, X: Any, y: Any = None) -> Self:
        self._run(X, scores=False)
        return self

    @dispatched(fits=True)
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        return self._run(X, scores=True)

    @dispatched()
    def transform(self, X: Any) -> Array:
        return self._transform(X)

    @dispatched(fits=True)
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Take in one more batch, of any number of rows.

        The model is then that of `fit` on all batches so far. Its attributes are computed when
        one is next read. The batches take at most about twice the memory of their covariance.
        """
        self._check_options()

        def compute(job: Job) -> None:
            matrix = job.input()
            check_features(self, X, reset=not {"components_", "_batches_"} & vars(self).keys())
            rows = job.backend.to_host(matrix.unscale_entries(matrix.rows))
            batches = self._batches(matrix.dtype).with_batch(job.backend, rows)
            for name in _FROM_BATCHES:
                self.__dict__.pop(name, None)
            self._batches_ = batches
            self.n_samples_ = self.n_samples_seen_ = batches.rows
            if job.source.home is not None:  # Only this job knows where the results should live.
                with suppress(ValueError):  # Too few rows are an error once the model is used.
                    self._fit_batches(job)

        run_job(compute, X, self.device, self.random_state, name="X", work=host_work)
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in _FROM_BATCHES or "_batches_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._catch_up()
        return vars(self)[name]

    @dispatched()
    def _catch_up(self) -> None:
        run_job(self._fit_batches, np.empty(0), self.device, self.random_state, work=host_work)

    def _batches(self, dtype: np.dtype[Any]) -> Batches:
        """Return the rows so far. After `fit`, the model itself must stand in for them."""
        if "_batches_" in vars(self):
            return Batches.from_state(self._batches_)
        if "components_" not in vars(self):
            return Batches(dtype.name, [])
        axes, variances, mean = (
            to_host(part).astype(np.float64)
            for part in (self.components_, self.explained_variance_, self.mean_)
        )
        (k, n), m = axes.shape, self.n_samples_
        check_covariance_fits(n)
        noise = self.noise_variance_ * (min(m, n) - k) / max(n - k, 1)
        if noise:
            warn(
                f"fit kept only {k} components, so partial_fit goes on from an approximation. "
                "For the exact result, give every batch to partial_fit."
            )
        covariance = axes.T * (variances - noise) @ axes + noise * np.eye(n)
        if self.scale_ is not None:
            covariance *= np.outer(*[to_host(self.scale_).astype(np.float64)] * 2)
        return Batches(self.components_.dtype.name, [], Scatter(m, mean, (m - 1) * covariance, 0))

    def _check_options(self) -> None:
        for name in ("copy", "whiten", "scale"):
            check_flag(name, getattr(self, name))
        check_choice("svd_solver", self.svd_solver, SOLVERS)
        check_choice("power_iteration_normalizer", self.power_iteration_normalizer, NORMALIZERS)
        check_real("tol", self.tol, 0)
        check_int("n_oversamples", self.n_oversamples, 1)
        if self.iterated_power != "auto":
            check_int("iterated_power", self.iterated_power, 0)

    def _run(self, X: Any, *, scores: bool) -> Any:
        self._check_options()

        def compute(job: Job) -> Any:
            matrix = job.input(measure=False)
            fitted = self._of_rows(job, matrix)
            check_features(self, X, reset=True)
            self._keep(job, fitted)
            for name in "_batches_", "n_samples_seen_":
                self.__dict__.pop(name, None)
            return self._scores(job, matrix) if scores else None

        work = svd_work(self.n_components)
        return run_job(compute, X, self.device, self.random_state, Needs.ENTRIES, "X", work=work)

    def _fit_batches(self, job: Job) -> None:
        batches = Batches.from_state(self._batches_)
        if batches.scatter is None:
            rows = Matrix(job.backend, as_matrix(batches.joined()), "X", measure=False)
            self._keep(job, self._of_rows(job, rows))
        else:
            scatter = batches.folded(job.backend).scatter
            assert scatter is not None
            self._keep(job, self._of_scatter(job, scatter, np.dtype(batches.dtype)))

    def _of_rows(self, job: Job, matrix: Matrix) -> _Fitted:
        """Return the principal components of a matrix that has not been measured yet."""
        host = job.backend.to_host
        matrix.measure_by_columns()
        m = matrix.shape[0]
        if m == 1:
            raise ValueError("PCA needs at least two rows; X has 1 sample.")
        deviations = column_deviations(matrix) if self.scale else None
        operator = matrix_operator(matrix, center=True, deviations=deviations)
        options = self._svd_options(max(matrix.shape))
        found = principal_axes(job, operator, m, self._wanted(matrix.shape), options)
        noise = _mean_unexplained(matrix, operator, deviations, found.axes, found.values**2)
        exponent = (0 if self.scale else matrix.exponent) - round(math.log2(operator.scale))
        columns = host(matrix.column_moments[0]), deviations, matrix.exponent
        return _Fitted(m, matrix.dtype, found, noise, exponent, *columns)

    def _of_scatter(self, job: Job, scatter: Scatter, dtype: np.dtype[Any]) -> _Fitted:
        """Return the principal components of rows with these moments, to rounding by default."""
        m, n = scatter.rows, len(scatter.mean)
        deviations = None
        if self.scale:
            deviations = deviations_of(scatter.mean, scatter.matrix.diagonal(), m)
        root = Matrix(job.backend, scatter.root(deviations), "X")
        operator = matrix_operator(root)
        found = principal_axes(job, operator, m, self._wanted((m, n)), self._svd_options(0))
        noise = 0.0
        if left_out := min(m, n) - len(found.axes):
            rows = job.backend.to_host(root.data) * operator.scale
            noise = float(np.square(rows - rows @ found.axes.T @ found.axes).sum()) / left_out
        exponent = root.exponent + (0 if self.scale else scatter.exponent)
        exponent -= round(math.log2(operator.scale))
        return _Fitted(m, dtype, found, noise, exponent, scatter.mean, deviations, scatter.exponent)

    def _keep(self, job: Job, fitted: _Fitted) -> None:
        """Set the fitted attributes, in the caller's units and memory."""
        m, dtype, (axes, values, total, n_iter), noise, exponent, *_ = fitted
        peaks = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
        exported = partial(_exported, job, dtype)
        self.components_ = job.export(np.where(peaks[:, None] < 0, -axes, axes).astype(dtype))
        self.singular_values_ = exported(values, exponent)
        self.explained_variance_ = exported(values**2 / (m - 1), 2 * exponent)
        self.explained_variance_ratio_ = exported(values**2 / (total or 1.0))
        self.noise_variance_ = float(np.ldexp(noise / (m - 1), 2 * exponent))
        self.mean_ = exported(fitted.mean, fitted.columns_exponent)
        self.scale_ = None
        if (deviations := fitted.deviations) is not None:
            scales = np.ldexp(deviations, fitted.columns_exponent)
            self.scale_ = exported(np.where(deviations > 0, scales, 1))
        self.n_components_ = len(axes)
        self.n_samples_ = m
        self.n_iter_ = n_iter

    def _wanted(self, shape: tuple[int, int]) -> float | str:
        if self.n_components is not None:
            return self.n_components
        return max(min(shape) - 1, 1) if self.svd_solver == "arpack" else min(shape)

    def _svd_options(self, longer_side: int) -> SVDOptions:
        """Translate scikit-learn's solver and its arguments into the options of our one solver."""
        if self.svd_solver == "randomized":
            n_iter = None if isinstance(self.iterated_power, str) else self.iterated_power
            oversampling = None if self.n_oversamples == 10 else self.n_oversamples
            return SVDOptions.checked(self.tol or None, n_iter, oversampling, pca=True)
        exact = self.svd_solver != "auto" or longer_side <= _SMALL
        return SVDOptions.checked(self.tol if exact else self.tol or None, None, None, pca=True)

    def _factors(self) -> tuple[Array | None, Array | None]:
        if not self.whiten:
            return to_host(self.scale_), None
        rounding = float(np.finfo(self.components_.dtype).eps) ** 2
        return to_host(self.scale_), np.sqrt(self._variances_above(rounding))

    def _variances_above(self, rounding: float) -> Array:
        """Return the components' variances in float64, as numbers that are safe to divide by.

        One that is only rounding is raised to `rounding` times the largest.
        """
        variances = to_host(self.explained_variance_).astype(np.float64)
        mean = to_host(self.mean_).astype(np.float64)
        if self.scale_ is not None:
            mean /= to_host(self.scale_)
        resolved = resolved_components(to_host(self.components_), variances, mean, rounding)
        floor = rounding * variances.max(initial=0) or 1.0
        return np.where(resolved, variances, floor)

    @dispatched()
    def get_covariance(self) -> Array:
        """Return the covariance of probabilistic PCA.

        It has the components' variances, and `noise_variance_` in every other direction.
        """
        return self._model_power(1)

    @dispatched()
    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance()`."""
        return self._model_power(-1)

    @dispatched()
    def score_samples(self, X: Any) -> Array:
        """Return each row's log-likelihood under probabilistic PCA (Tipping and Bishop 1999)."""

        def compute(job: Job) -> Array:
            return job.export_rows(self._likelihoods(job.input(), X))

        return self._apply(compute, X)

    @dispatched()
    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean of `score_samples`."""
        return self._apply(lambda job: float(self._likelihoods(job.input(), X).mean()), X)

    def _model(self) -> Gaussian:
        check_is_fitted(self)
        rounding = float(np.finfo(np.float64).eps)
        axes = orthonormal_rows(to_host(self.components_))
        variances = self._variances_above(rounding)
        # Data without noise would have an infinite likelihood.
        floor = rounding * variances.min() if len(variances) else 0.0
        noise = max(self.noise_variance_, float(floor)) or 1.0
        scales = np.ones(axes.shape[1]) if self.scale_ is None else to_host(self.scale_)
        return Gaussian(axes, np.maximum(variances, noise), noise, scales.astype(np.float64))

    def _model_power(self, power: int) -> Array:
        matrix = self._model().covariance_power(power).astype(self.explained_variance_.dtype)
        with near(self.components_):
            return matrix if gpu_of(self.components_) is None else to_device(matrix)

    def _likelihoods(self, matrix: Matrix, X: Any) -> Array:
        check_features(self, X, reset=False)
        return self._model().log_likelihoods(matrix, to_host(self.mean_))


def _mean_unexplained(
    matrix: Matrix, operator: Operator, deviations: Array | None, axes: Array, squares: Array
) -> float:
    """Return the mean of the squared singular values that the axes leave out."""
    left_out = min(matrix.shape) - len(axes)
    if not left_out:
        return 0.0
    total = (operator.norm or 0.0) ** 2
    if subtraction_is_safe(total, squares.sum(), matrix.dtype):
        return (total - squares.sum()) / left_out
    info("PCA: the components leave only a sliver of the variance, which takes a further pass")
    unit = operator.scale**2
    return unit * unexplained_squares(matrix, deviations, axes, squares / unit) / left_out


def _exported(job: Job, dtype: np.dtype[Any], values: Array, exponent: int = 0) -> Array:
    """Return values * 2**exponent for the caller, in `dtype` if they fit and else in float64."""
    with np.errstate(over="ignore", under="ignore"):
        wide = np.ldexp(values.astype(np.float64), exponent)
        narrow = wide.astype(dtype)
    fits = np.isfinite(narrow).all() and (narrow.any() or not wide.any())
    return job.export(narrow if fits else wide)
