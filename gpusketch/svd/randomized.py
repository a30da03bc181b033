"""The randomized range finder and SVD."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.options import (
    check_choice,
    check_flag,
    check_int,
    check_rank,
    check_real,
    warn_unconverged,
)
from ..core.seeds import RandomState, Streams
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs
from ..data.sources.operator import UserOperator
from ..linalg.narrow import narrow_subspace
from ..linalg.operators import Operator, deflated, matrix_operator, user_operator
from ..linalg.orthonormal import orthonormalize
from ..linalg.small import sorted_svd
from ..linalg.subspace import Schedule, Subspace, dominant_subspace, power_iteration, sketch_width
from .result import SVDResult, export_svd, flipped, relative_error, with_fixed_signs

# Two power steps and two Lanczos steps filter the spectrum more sharply than seven power steps.
_POWER_STEPS, _LANCZOS_STEPS, _SCIKIT_LEARN_STEPS = 2, 2, 7
_DEFAULT_TOL = 0.05
NORMALIZERS = ("auto", "QR", "LU", "none")
_PCA_TOL, _PCA_ANGLE = 0.005, 0.1
_MOST_ITERATIONS, _SCALES = 300, 3
# Up to this many sketch widths of columns, forming A'A costs less than iterating.
_GRAM_WIDTHS, _LARGE_RANK = 14, 64


def range_finder(
    A: Any, size: int, *, n_iter: int = 4, random_state: RandomState = None, device: str = "auto"
) -> Array:
    """Orthonormal columns Q that nearly span A's dominant column space: A ~ Q Q' A.

    Q spans (A A')^n_iter A G for a Gaussian G with `size` columns (Halko, Martinsson and Tropp
    2011). It has min(size, m, n) columns and costs 2 n_iter + 1 products. A may be a
    LinearOperator.
    """
    size, n_iter = check_int("size", size, 1), check_int("n_iter", n_iter, 0)

    def compute(job: Job) -> Array:
        operator, _ = _operator(job, center=False)
        width = min(size, operator.rows.rows, operator.columns.rows)
        job.check_floats(
            "This range finder",
            (operator.rows.rows + operator.columns.rows) * width,
            operator.dtype,
        )
        return job.export(power_iteration(job.backend, job.streams, operator.T, width, n_iter))

    return run_job(compute, A, device, random_state, Needs.PRODUCTS)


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
    """The k leading singular triplets of A.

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
        Columns of the sketch beyond k; by default 10 to 25, filling whole SIMD vectors, and fewer
        for a small k with a tight tolerance.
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
    A, k = _either("A", A, "M", M), _either("k", k, "n_components", n_components)
    if oversampling is not None or n_oversamples is not None:
        given = _either("oversampling", oversampling, "n_oversamples", n_oversamples)
        oversampling = check_int("oversampling", given, 0)
    steps = None if n_iter in (None, "auto") else check_int("n_iter", n_iter, 0)
    schedule = svd_schedule(tol, steps, center=center)
    check_flag("flip_sign", flip_sign)
    check_choice("power_iteration_normalizer", power_iteration_normalizer, NORMALIZERS)
    check_choice("svd_lapack_driver", svd_lapack_driver, ["gesdd", "gesvd"])
    if transpose != "auto":
        check_flag("transpose", transpose)

    def compute(job: Job) -> SVDResult:
        operator, unscale = _operator(job, center=center)
        size = operator.rows.rows, operator.columns.rows
        rank, backend = check_rank("k", k, size), job.backend
        job.check_floats("This SVD", 2 * sum(size) * rank, operator.dtype)
        svd = truncated_svd(backend, job.streams, operator, unscale, rank, oversampling, schedule)
        if flip_sign:
            u, v = with_fixed_signs(backend, svd.U, svd.Vt.T, by_both=False)
            svd = replace(svd, U=u, Vt=v.T)
        return export_svd(job, svd)

    result = run_job(compute, A, device, random_state, Needs.PRODUCTS)
    warn_if_unconverged(result, tol, steps)
    return result


def _either(name: str, value: Any, alias: str, aliased: Any) -> Any:
    if (value is None) == (aliased is None):
        raise TypeError(f"Give exactly one of {name} and its alias {alias}.")
    return aliased if value is None else value


def svd_schedule(tol: float | None, n_iter: int | None, *, center: bool = False) -> Schedule:
    """Centring means PCA, whose users read the components and not only the values."""
    most = _MOST_ITERATIONS if n_iter is None else check_int("n_iter", n_iter, 0)
    power = min(max(most - _LANCZOS_STEPS, 0), _POWER_STEPS)
    if tol is not None:
        return Schedule(power, 1, most - power, check_real("tol", tol, 0), narrow=n_iter is None)
    if n_iter is not None:
        return Schedule(power, most - power, most - power, _DEFAULT_TOL)
    tol, angle = (_PCA_TOL, _PCA_ANGLE) if center else (_DEFAULT_TOL, None)
    return Schedule(
        power,
        _LANCZOS_STEPS,
        most - power,
        tol,
        angle,
        narrow=True,
        power_parity=_SCIKIT_LEARN_STEPS,
    )


def warn_if_unconverged(result: SVDResult, tol: float | None, n_iter: int | None) -> None:
    if not result.converged and (tol is not None or n_iter is None):
        warn_unconverged(
            f"The SVD did not reach {'its default accuracy' if tol is None else f'{tol=}'} in "
            f"{result.n_iter} iterations; raise n_iter or oversampling, or use float64."
        )


Unscale = Callable[[Array, float, str], Array]
"""Turns results of a scaled operator into the caller's units, as `Matrix.unscale` does."""


def truncated_svd(
    backend: Backend,
    streams: Streams,
    A: Operator,
    unscale: Unscale,
    k: int,
    oversampling: int | None,
    schedule: Schedule,
) -> SVDResult:
    m, n = A.rows.rows, A.columns.rows
    k = check_rank("k", k, (m, n))
    svd = _graded_svd(backend, streams, A if m >= n else A.T, k, oversampling, schedule, _SCALES)
    if A.noise and schedule.tol is not None:
        first, last = svd.s[[0, -1]]
        resolved = A.noise <= max(schedule.tol * last, 1000 * np.finfo(A.dtype).eps * first)
        svd = replace(svd, converged=svd.converged and bool(resolved))
    svd = replace(svd, s=unscale(backend.load(svd.s), A.scale, "singular values"))
    return svd if m >= n else flipped(svd)


def principal_axes(
    backend: Backend,
    streams: Streams,
    A: Operator,
    k: int,
    oversampling: int | None,
    schedule: Schedule,
) -> SVDResult:
    """Vt, and on the host the lengths of its orthogonal images, at A's scale. U may be missing."""
    m, n, width = A.rows.rows, A.columns.rows, sketch_width(k, oversampling)
    if m >= n and A.gram is not None and schedule.tol != 0:
        found = _through_gram(backend, streams, A, k, width, schedule, whole=n <= 3 * width)
        if found is not None:
            s = np.sqrt(backend.to_host(found.values)[0, :k])
            return SVDResult(None, s, found.basis.T, None, *found[2:], backend.name)
    svd = _graded_svd(backend, streams, A if m >= n else A.T, k, oversampling, schedule, _SCALES)
    if m >= n:
        return svd
    axes = svd_in_subspace(backend, streams, A, svd.U, k, aligned=False)
    return replace(axes, n_iter=svd.n_iter, converged=svd.converged)


def _graded_svd(
    backend: Backend,
    streams: Streams,
    A: Operator,
    k: int,
    oversampling: int | None,
    schedule: Schedule,
    scales: int,
) -> SVDResult:
    """A'A loses the values below sqrt(eps) of the largest, so those are found without the rest."""
    # Spare columns guard the first few steps. Many steps gain more from being cheap.
    spare = 4 * math.ceil((k + 3) / 4) - k if schedule.tight and k <= 5 else None
    width = sketch_width(k, spare if oversampling is None else oversampling)
    schedule = schedule if oversampling is None else replace(schedule, narrow=False)
    svd, xp = _tall_svd(backend, streams, A, k, width, schedule), backend.xp
    # Just above that limit a value has few digits, so a tight tolerance sets the limit higher.
    bits = np.finfo(A.dtype).nmant
    gain = 2.0 ** (bits // _SCALES + 1 if schedule.tight else bits // 2)
    sure = int((gain * svd.s >= svd.s[0]).sum())
    if sure == k or scales == 1:
        return svd
    u = backend.rotate(A.rows, [svd.U], [xp.eye(k, sure)[None]])
    v = backend.rotate(A.columns, [svd.Vt.T], [xp.eye(k, sure)[None]])
    remainder = deflated(backend, streams, A, u, v, gain)
    rest = _graded_svd(backend, streams, remainder, k - sure, oversampling, schedule, scales - 1)
    places = xp.eye(k)[None]
    basis = backend.rotate(A.columns, [v, rest.Vt.T], [places[:, :sure], places[:, sure:]])
    basis = orthonormalize(backend, streams, A.columns, basis).q
    return replace(
        svd_in_subspace(backend, streams, A, basis, k),
        n_iter=max(svd.n_iter, rest.n_iter),
        converged=svd.converged and rest.converged,
    )


def _tall_svd(
    backend: Backend, streams: Streams, A: Operator, k: int, width: int, schedule: Schedule
) -> SVDResult:
    n = A.columns.rows
    # The Krylov space would be everything or, at a tight tolerance, cost more to refill.
    widths = 3 if schedule.most > 10 else min(schedule.least + 1, 3)
    if schedule.tight and schedule.most > 10 and k >= _LARGE_RANK:
        widths = 6 if A.gram is None or A.work else 12
    whole = n <= widths * width
    found = _through_gram(backend, streams, A, k, width, schedule, whole=whole)
    if found is None and whole:
        return svd_in_subspace(
            backend, streams, A, backend.xp.eye(n, dtype=A.dtype), k, aligned=False
        )
    found = found or narrow_subspace(backend, streams, A, k, schedule)
    found = found or dominant_subspace(backend, streams, A, np.array([k]), width, schedule)
    svd = svd_in_subspace(backend, streams, A, found.basis, k)
    return replace(svd, n_iter=found.n_iter, converged=found.converged)


def _through_gram(
    backend: Backend,
    streams: Streams,
    A: Operator,
    k: int,
    width: int,
    schedule: Schedule,
    *,
    whole: bool,
) -> Subspace | None:
    """The right vectors from A'A, which reads a narrow A twice where iterating would eleven times.

    None if that would not pay, or if squaring has cost the last singular value its digits.
    """
    xp, m, n = backend.xp, A.rows.rows, A.columns.rows
    effort = 1 if schedule.angle is None else 4  # Vectors take that many times the iterations.
    widest = min(effort * _GRAM_WIDTHS * width, m / 4)
    narrow = A.gram is not None and schedule.most > 10 and n <= widest
    if not (whole or narrow):
        return None
    if A.gram is None:
        gram = backend.gram(A.rows, image := A.times(xp.eye(n, dtype=A.dtype)), image)
    else:
        gram = A.gram()
    if whole or n <= 100 * effort:
        values, vectors = backend.eigh(gram)
        order = xp.argsort(-values[0], kind="stable")[:k]
        found = Subspace(vectors[0][:, order], values[:, order], 0, True)
    else:
        small, schedule = (
            matrix_operator(Matrix(backend, gram[0])),
            replace(schedule, power=schedule.power + 1),
        )
        found = dominant_subspace(
            backend, streams, small, np.array([k]), width, schedule, symmetric=True
        )
        found = found._replace(values=found.values / small.scale)
    first, last = backend.to_host(found.values)[0, [0, -1]]
    if last <= first * np.finfo(A.dtype).eps ** 0.5:
        return None
    return found._replace(basis=xp.ascontiguousarray(found.basis, A.dtype))


def svd_in_subspace(
    backend: Backend,
    streams: Streams,
    A: Operator,
    basis: Array,
    k: int,
    *,
    aligned: bool = True,
) -> SVDResult:
    """The rank-k SVD of A V V' for an orthonormal panel V, which is used up.

    The values are on the host, at A's scale. Cholesky's own triangle is exact to rounding only if
    V is `aligned` with singular vectors.
    """
    image = A.times(basis)
    q, triangle, _ = orthonormalize(backend, streams, A.rows, image if aligned else image.copy())
    if not aligned:
        triangle = backend.gram(A.rows, q, image)
    left, s, right = sorted_svd(backend, triangle, backend.xp.ones(triangle.shape[:2], bool))
    u = backend.rotate(A.rows, [q], [left[:, :, :k]], overwrite=True)
    v = backend.rotate(A.columns, [basis], [right[:, :, :k]], overwrite=True)
    (u, v), s = with_fixed_signs(backend, u, v), backend.to_host(s[0, :k])
    error = None if A.norm is None else relative_error(float(s @ s), A.norm)
    return SVDResult(u, s, v.T, error, 0, True, backend.name)


def _operator(job: Job, *, center: bool) -> tuple[Operator, Unscale]:
    if isinstance(job.source, UserOperator):
        operator = user_operator(job, job.source.given, center=center)
        return operator, lambda values, scale, _: (values / scale).astype(operator.dtype)
    matrix = job.input()
    return matrix_operator(matrix, center=center), matrix.unscale
