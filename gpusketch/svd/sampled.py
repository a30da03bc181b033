"""The SVD from a sample of rows or columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.fused import fused
from ..backends.structures import Array, Batch, Operand
from ..core.log import info, stage
from ..core.options import check_choice, check_int, check_rank, check_real, warn_unconverged
from ..core.seeds import RandomState
from ..data.convert import is_operator
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, ldexp
from ..data.sources import Needs
from ..linalg.operators import Operator, Unscale, matrix_operator
from ..linalg.orthonormal import orthonormalize
from ..sketch.sampling import Sampler
from ..sketch.streaming import Stream
from .driver import svd_in_subspace, truncated_svd
from .plan import SVDOptions
from .result import SVDResult, export_svd, flipped

# The default size of the sample, for each singular value.
_SAMPLES_PER_RANK = 20
# With a tolerance the sample doubles until it is met, so it starts smaller.
_FIRST_SAMPLES_PER_RANK = 4
# Passes beyond the third are power steps, which converge faster with spare vectors.
_SPARE_VECTORS = 10


@dispatched_function
def sampled_svd(
    A: Any,
    k: int,
    *,
    n_samples: int | None = None,
    tol: float | None = None,
    axis: str = "columns",
    probabilities: Any = None,
    passes: int | None = None,
    shape: tuple[int, int] | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> SVDResult:
    """Return a rank-k SVD from a sample of A's columns or rows, drawn by their squared norms.

    Parameters
    ----------
    A : matrix, memory-mapped array, or source
        A source is a callable that returns a fresh iterator of (rows, columns, values) chunks, in
        any order, such as `stream_matrix` gives. Values of a repeated (row, column) pair add up;
        the sample stays unbiased, but A's norm, and so `relative_error`, is then unknown.
    n_samples : int, default 20 k
    tol : float, optional
        Double the sample, from `n_samples` or 4 k, until `relative_error` is at most this. Warns
        if rank k does not get there.
    axis : "columns" or "rows"
    probabilities : array, optional
        Weights to draw by, in place of the squared norms. Not for sources.
    passes : int
        2 is the paper's algorithm: the sample's singular values and its left vectors (right, for
        rows), with None for the other side and for the error. 3 projects A onto those vectors,
        which gives all of them. Each further pass is half a power iteration. By default 2 for a
        source without `tol`, and otherwise 3.
    shape : (int, int), optional
        A source's shape; by default its `shape` attribute, or else just enough for its entries.

    Notes
    -----
    Drineas et al., "Clustering large graphs via the singular value decomposition" (2004),
    section 5. `gpusketch.bounds` has its guarantees.
    """
    streaming = callable(A) and not is_operator(A)
    if isinstance(A, Iterator):
        raise TypeError(
            "An iterator cannot be read twice; pass a function that returns a fresh one."
        )
    if streaming and probabilities is not None:
        raise ValueError("probabilities cannot be used with a source.")
    if shape is not None:
        if not streaming or np.shape(shape) != (2,):
            raise ValueError(
                f"shape must be (rows, columns), and applies only to a source; got {shape}."
            )
        shape = check_int("shape", shape[0], 1), check_int("shape", shape[1], 1)
    if passes is None and streaming and tol is None:
        passes = 2
    plan = sampling_plan(k, n_samples, tol, axis, passes)

    def compute(job: Job) -> SVDResult:
        if streaming:
            svd = _of_stream(job, Stream(A, shape or getattr(A, "shape", None)), plan)
        else:
            svd = sampled_svd_of(job, job.input(measure=False), plan, probabilities)
        return export_svd(job, svd)

    return run_job(
        compute, None if streaming else A, device, random_state, Needs.ENTRIES | Needs.ONE_PASS
    )


@dataclass(frozen=True)
class SamplingPlan:
    """The checked options of a sampled SVD. `axis` is 0 for rows and 1 for columns."""

    k: int
    draws: int
    tol: float | None
    axis: int
    passes: int


def sampling_plan(
    k: int, n_samples: int | None, tol: float | None, axis: str, passes: int | None
) -> SamplingPlan:
    """Check the options of a sampled SVD, and fill in their defaults."""
    k = check_int("k", k, 1)
    per_rank = _SAMPLES_PER_RANK if tol is None else _FIRST_SAMPLES_PER_RANK
    return SamplingPlan(
        k,
        per_rank * k if n_samples is None else check_int("n_samples", n_samples, k),
        None if tol is None else check_real("tol", tol, 0, 1),
        1 if check_choice("axis", axis, ["columns", "rows"]) == "columns" else 0,
        3 if passes is None else check_int("passes", passes, 2 if tol is None else 3),
    )


def sampled_svd_of(
    job: Job, matrix: Matrix, plan: SamplingPlan, probabilities: Any = None
) -> SVDResult:
    """Return the sampled SVD of a matrix, in the caller's units. The values are on the host."""
    check_rank("k", plan.k, matrix.shape)
    job.check_floats("This SVD", sum(matrix.shape) * plan.k, matrix.dtype)
    sampler = Sampler(job, matrix, plan.axis, probabilities)
    operator = matrix_operator(matrix)

    def attempt(draws: int) -> SVDResult:
        indices, _, scales = sampler.draw(draws)
        return _from_sample(job, sampler.take(indices, scales), operator, matrix.unscale, plan)

    return _doubled_until_accurate(attempt, plan, lambda: matrix.shape)


def _of_stream(job: Job, stream: Stream, plan: SamplingPlan) -> SVDResult:
    def attempt(draws: int) -> SVDResult:
        sample = stream.sample(plan.axis, draws, job.streams.host_generator())
        job.check_floats("A sampled SVD", plan.k * stream.shape[1 - plan.axis], stream.dtype)
        if stream.has_repeats and plan.tol is not None:
            raise ValueError(
                "The source repeats (row, column) pairs, so its norm is unknown and tol cannot "
                "be used."
            )
        # The entries are scaled to a norm near one, which is safe in every dtype.
        exponent = math.frexp(stream.norm)[1]
        sample.data = np.ldexp(sample.data, -exponent)

        def unscale(values: Array, scale: float, _: str) -> Array:
            return ldexp(values / scale, exponent, stream.dtype)

        return _from_sample(job, sample, _stream_operator(job, stream, exponent), unscale, plan)

    return _doubled_until_accurate(attempt, plan, lambda: stream.shape)


def _doubled_until_accurate(
    attempt: Callable[[int], SVDResult], plan: SamplingPlan, shape: Callable[[], tuple[int, int]]
) -> SVDResult:
    """Return the best attempt, after doubling the sample until the error is within the tolerance.

    This is the paper's section 5.3, with the error measured and not estimated.
    """
    draws = plan.draws
    best = attempt(draws)
    while plan.tol is not None and (best.relative_error or 0) > plan.tol:
        if draws >= 8 * shape()[plan.axis]:
            warn_unconverged(
                f"{draws} samples leave a relative error of {best.relative_error:.4g}, above "
                f"tol={plan.tol}. Rank {plan.k} may not allow less; raise k or passes."
            )
            return replace(best, converged=False)
        info("sampled SVD: %d samples leave an error of %.4g", draws, best.relative_error)
        draws *= 2
        best = min(best, attempt(draws), key=lambda svd: svd.relative_error or 0)
    return best


def _from_sample(
    job: Job,
    sample: Operand,
    A: Operator,
    unscale: Unscale,
    plan: SamplingPlan,
) -> SVDResult:
    """Return the SVD of A that the sample's singular vectors and the further passes give."""
    backend = job.backend
    shape = A.shape[:2]
    spare = _SPARE_VECTORS if plan.passes > 3 else 0
    width = min(check_rank("k", plan.k, shape) + spare, *shape)
    with stage("sampled SVD: vectors of the %d x %d sample", *sample.shape):
        basis, s = _vectors_of_sample(job, sample, plan.axis, width)
    if plan.passes == 2:
        s = unscale(s, 1.0, "singular values")
        result = SVDResult(None, s, basis.T, None, 0, True, backend.name)
        return flipped(result) if plan.axis else result
    # The basis always holds right vectors of `operator`, which is A or its transpose by turns.
    transposed = bool(plan.axis)
    operator = A.T if transposed else A
    with stage("sampled SVD: %d passes over %s", plan.passes - 2, A.shape):
        for _ in range(plan.passes - 3):
            basis = orthonormalize(backend, job.streams, operator.rows, operator.times(basis)).q
            operator = operator.T
            transposed = not transposed
        result = svd_in_subspace(backend, job.streams, operator, basis, plan.k)
    s = unscale(result.s, operator.scale, "singular values")
    result = replace(result, s=s, n_iter=(plan.passes - 3) // 2)
    return flipped(result) if transposed else result


def _vectors_of_sample(job: Job, sample: Operand, axis: int, width: int) -> tuple[Array, Array]:
    """Return `width` singular vectors of the side that was not sampled, and their values.

    The values are on the host. If the sample has too few, the rest are any orthonormal vectors,
    with values of zero.
    """
    backend = job.backend
    matrix = Matrix(backend, sample, "The sample")
    operator = matrix_operator(matrix)
    rank = min(width, *matrix.shape)
    svd = truncated_svd(backend, job.streams, operator, rank, SVDOptions())
    s = matrix.unscale(np.pad(svd.s, (0, width - rank)), operator.scale, "singular values")
    basis = svd.U if axis else svd.Vt.T
    if rank == width:
        return basis, s
    side = operator.rows if axis else operator.columns
    basis = backend.rotate(side, [basis], [backend.load(np.eye(rank, width)[None])])
    return orthonormalize(backend, job.streams, side, basis).q, s


@fused
def _add_to_rows(panel: Array, rows: Array, terms: Array) -> None:
    panel[rows] = panel[rows] + terms


def _stream_operator(job: Job, stream: Stream, exponent: int) -> Operator:
    """Return the stream, divided by 2**exponent, as an operator. Each product is one pass."""
    backend = job.backend

    def times(axis: int, panel: Array) -> Array:
        out = backend.xp.zeros((stream.shape[axis], panel.shape[1]), stream.dtype)
        for entries in stream:
            touched, local = np.unique(entries[axis], return_inverse=True)
            values = np.ldexp(entries[2].astype(stream.dtype), -exponent)
            chunk = sp.csr_array((values, (local, entries[1 - axis])), (len(touched), len(panel)))
            _add_to_rows(out, backend.load(touched), backend.product(backend.load(chunk), panel))
        return out

    norm = None if stream.has_repeats else math.ldexp(stream.norm, -exponent)
    return Operator(
        Batch(stream.shape[:1]),
        Batch(stream.shape[1:]),
        stream.dtype,
        partial(times, 0),
        partial(times, 1),
        norm=norm,
    )
