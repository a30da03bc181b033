"""The public functions `range_finder` and `randomized_svd`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..backends.structures import Array
from ..core.options import check_choice, check_flag, check_int, check_rank, warn_unconverged
from ..core.seeds import RandomState
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.sources import Needs
from ..data.sources.operator import UserOperator
from ..data.work import svd_work
from ..linalg.operators import Operator, Unscale, matrix_operator, user_operator
from ..linalg.subspace import power_iteration
from .driver import truncated_svd
from .plan import SVDOptions
from .result import SVDResult, export_svd, with_fixed_signs

NORMALIZERS = ("auto", "QR", "LU", "none")


@dispatched_function
def range_finder(
    A: Any, size: int, *, n_iter: int = 4, random_state: RandomState = None, device: str = "auto"
) -> Array:
    """Return orthonormal columns Q that nearly span A's dominant column space: A ~ Q Q' A.

    Q spans (A A')^n_iter A G for a Gaussian G with `size` columns (Halko, Martinsson and Tropp
    2011). It has min(size, m, n) columns and costs 2 n_iter + 1 products. A may be a
    LinearOperator.
    """
    size = check_int("size", size, 1)
    n_iter = check_int("n_iter", n_iter, 0)

    def compute(job: Job) -> Array:
        operator, _ = _operator(job, center=False)
        width = min(size, operator.rows.rows, operator.columns.rows)
        job.check_floats(
            "This range finder",
            (operator.rows.rows + operator.columns.rows) * width,
            operator.dtype,
        )
        return job.export(power_iteration(job.backend, job.streams, operator.T, width, n_iter))

    return run_job(compute, A, device, random_state, Needs.PRODUCTS, work=svd_work(size))


@dispatched_function
def randomized_svd(
    A: Any = None,
    k: int | None = None,
    *,
    tol: float | None = None,
    n_iter: int | str | None = None,
    oversampling: int | None = None,
    center: bool = False,
    random_state: RandomState = None,
    device: str = "auto",
    M: Any = None,
    n_components: int | None = None,
    n_oversamples: int | None = None,
    flip_sign: bool = False,
    power_iteration_normalizer: str = "auto",
    transpose: bool | str = "auto",
    svd_lapack_driver: str = "gesdd",
) -> SVDResult:
    """Return the k leading singular triplets of A.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, DataFrame, tensor or LinearOperator
    k : int
    tol : float, optional
        Iterate until each singular value's estimated relative error is below this; 0 goes on to
        rounding level. Warns if it is not reached. By default 0.05, with at least four
        iterations, which is at least as accurate as scikit-learn's default.
    n_iter : int, optional
        Run exactly this many iterations or, with `tol`, at most this many.
    oversampling : int, optional
        Columns of the sketch beyond k; by default 10 to 25, filling whole SIMD vectors.
    center : bool
        Factor A minus its column means, as PCA does, without forming that matrix. Without `tol`
        or `n_iter`, iterate until each vector whose value is 1% from its neighbours' has a cosine
        of at least 0.99 with the true one.
    random_state : int, Generator, RandomState or None
    device : str
    M, n_components, n_oversamples
        scikit-learn's names for `A`, `k` and `oversampling`. Its `n_iter="auto"` is the default.
    flip_sign : bool
        Make the largest entry of each left vector positive, as scikit-learn does. Otherwise it is
        the largest of the left and right vector together, so that A' gets the same signs.
    power_iteration_normalizer, transpose, svd_lapack_driver
        Accepted as in scikit-learn. Iterations are always normalised, and on the shorter side.

    Notes
    -----
    Power steps on a Gaussian sketch are followed by block Lanczos steps on the shorter side.
    With w = k + oversampling, q iterations cost 2 q + 3 products with w columns, and memory is
    O((m + n) w) plus the transpose of a sparse A. Without `n_iter` and `oversampling`, a matrix in
    the host's memory takes more steps with fewer columns, and the result's `n_iter` counts those.
    """
    A = _either("A", A, "M", M)
    k = _either("k", k, "n_components", n_components)
    if n_oversamples is not None:
        oversampling = _either("oversampling", oversampling, "n_oversamples", n_oversamples)
    options = SVDOptions.checked(
        tol, None if n_iter == "auto" else n_iter, oversampling, pca=center
    )
    check_flag("flip_sign", flip_sign)
    check_choice("power_iteration_normalizer", power_iteration_normalizer, NORMALIZERS)
    check_choice("svd_lapack_driver", svd_lapack_driver, ["gesdd", "gesvd"])
    if transpose != "auto":
        check_flag("transpose", transpose)

    def compute(job: Job) -> SVDResult:
        backend = job.backend
        operator, unscale = _operator(job, center=center)
        shape = operator.rows.rows, operator.columns.rows
        rank = check_rank("k", k, shape)
        job.check_floats("This SVD", 2 * sum(shape) * rank, operator.dtype)
        svd = truncated_svd(backend, job.streams, operator, rank, options)
        svd = replace(svd, s=unscale(backend.load(svd.s), operator.scale, "singular values"))
        if flip_sign:
            u, v = with_fixed_signs(backend, svd.U, svd.Vt.T, by_both=False)
            svd = replace(svd, U=u, Vt=v.T)
        return export_svd(job, svd)

    result = run_job(compute, A, device, random_state, Needs.PRODUCTS, work=svd_work(k))
    warn_if_unconverged(result, options)
    return result


def warn_if_unconverged(result: SVDResult, options: SVDOptions) -> None:
    """Warn if the result missed its tolerance. A bare `n_iter` sets none to miss."""
    if result.converged or (options.tol is None and options.n_iter is not None):
        return
    goal = "its default accuracy" if options.tol is None else f"tol={options.tol}"
    warn_unconverged(
        f"The SVD did not reach {goal} in {result.n_iter} iterations; raise n_iter or "
        "oversampling, or use float64."
    )


def _either(name: str, value: Any, alias: str, aliased: Any) -> Any:
    """Return the argument that was given, under its own name or under scikit-learn's."""
    if (value is None) == (aliased is None):
        raise TypeError(f"Give exactly one of {name} and its alias {alias}.")
    return aliased if value is None else value


def _operator(job: Job, *, center: bool) -> tuple[Operator, Unscale]:
    """Return the job's input as an operator, and the function that undoes its scale."""
    if isinstance(job.source, UserOperator):
        operator = user_operator(job, job.source.given, center=center)
        return operator, lambda values, scale, _: (values / scale).astype(operator.dtype)
    matrix = job.input()
    return matrix_operator(matrix, center=center), matrix.unscale
