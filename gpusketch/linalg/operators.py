"""Matrices as the iterations see them: block-diagonal, scaled, and known by their products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..backends.chunked import ChunkedBackend, RowChunks, transposed_product
from ..backends.protocol import Backend
from ..backends.sequential import in_chunks
from ..backends.structures import Array, Batch, TileBatch
from ..core.seeds import Streams
from ..data.convert import check_shape, working_dtype
from ..data.jobs import Job
from ..data.matrix import Matrix, working_scale
from .centring import without_offsets

_SPARSE_COST = 8


@dataclass(frozen=True)
class Operator:
    """`times` and `transposed_times` return panels of their own, which the caller may overwrite."""

    rows: Batch
    columns: Batch
    dtype: np.dtype[Any]
    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]
    scale: float = 1.0
    """The factor between this operator and the matrix it was made from."""
    norm: float | None = None
    """Its own Frobenius norm, where that is known."""
    gram: Callable[[], Array] | None = None
    """Gives A'A, where that takes only one pass."""
    normal: Callable[[Array], Array] | None = None
    """Gives A'(A x) in one pass, where two would each read a disk or cross a network."""
    noise: float = 0.0
    """The error in its product with a unit vector, where that is more than its own rounding."""
    work: float | None = None
    """A product's cost per column, in dense multiplications, if a pass costs nothing beyond that.
    On a disk, a network or a GPU it does."""

    @property
    def T(self) -> Operator:
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            times=self.transposed_times,
            transposed_times=self.times,
            gram=None,
            normal=None,
        )


def tile_operator(backend: Backend, batch: TileBatch) -> Operator:
    times = partial(backend.tile_product, batch)
    dtype = batch.tiles.values.dtype
    return Operator(batch.rows, batch.columns, dtype, times, partial(times, transposed=True))


def matrix_operator(
    matrix: Matrix, *, center: bool = False, deviations: Array | None = None
) -> Operator:
    """With host `deviations`, each centred column is divided by its own, or zeroed by a zero."""
    if center:
        matrix = without_offsets(matrix, each_alone=deviations is not None)[0]
    backend, m = matrix.backend, matrix.shape[0]
    scale = working_scale(matrix.norm) if deviations is None else 1.0
    dense = not (matrix.data.sparse if isinstance(matrix.data, RowChunks) else matrix.sparse)
    operator = Operator(
        Batch(matrix.shape[:1]),
        Batch(matrix.shape[1:]),
        matrix.dtype,
        lambda panel: backend.product(matrix.form(panel), panel, scale),
        lambda panel: backend.product(matrix.form(panel, transposed=True), panel, scale),
        scale,
        matrix.norm * scale,
        cache(partial(_gram, matrix, center, scale)) if dense else None,
    )
    if backend.gpu is None and not isinstance(matrix.data, RowChunks):
        operator = replace(operator, work=matrix.entries * (1 if dense else _SPARSE_COST))
    if isinstance(matrix.data, RowChunks) and deviations is None:
        offset = backend.to_host(matrix.column_moments[0] * scale) if center else None
        operator = replace(operator, normal=partial(_normal, matrix, scale, offset))
    if not center:
        return operator
    mean, squares = matrix.column_moments
    norm = math.sqrt(float(backend.to_host(squares.sum()))) * scale
    operator = replace(_centered(backend, operator, mean * scale), norm=norm)
    return operator if deviations is None else _standardized(backend, operator, deviations, m)


def _normal(matrix: Matrix, scale: float, offset: Array | None, panel: Array) -> Array:
    shared = matrix.backend.collected(panel)

    def of_chunk(backend: Backend, _: slice, chunk: Any) -> Array:
        forward = partial(backend.product, chunk, scale=scale)
        backward = partial(transposed_product, backend, chunk, scale=scale)
        A = Operator(Batch(chunk.shape[:1]), Batch(chunk.shape[1:]), chunk.dtype, forward, backward)
        A = A if offset is None else _centered(backend, A, backend.load(offset))
        return backend.to_host(A.transposed_times(A.times(backend.load(shared))))

    return matrix.backend.load(matrix.data.sum(of_chunk).astype(matrix.dtype))


def _gram(matrix: Matrix, center: bool, scale: float) -> Array:
    backend, m, rows = matrix.backend, matrix.shape[0], matrix.data
    if not isinstance(rows, RowChunks) and not rows.flags.c_contiguous:
        rows, backend = in_chunks(backend, rows), ChunkedBackend(backend)
    gram = backend.gram(Batch([m]), rows, rows)
    if center:
        mean = matrix.column_moments[0]
        gram -= m * mean[:, None] * mean
    return gram * scale**2


def _standardized(backend: Backend, A: Operator, deviations: Array, m: int) -> Operator:
    live = deviations > 0
    scale = working_scale(norm := math.sqrt(m * live.sum()))
    factors = backend.load(scale * live / np.where(live, deviations, 1))[:, None]
    narrow, gram = factors.astype(A.dtype), A.gram
    squares_fit = (deviations[live] > np.finfo(A.dtype).tiny ** 0.4).all()
    return replace(
        A,
        times=lambda panel: A.times(backend.collected(panel) * narrow),
        transposed_times=lambda panel: A.transposed_times(panel) * narrow,
        scale=scale,
        norm=norm * scale,
        gram=(lambda: gram() * factors * factors.T) if gram and squares_fit else None,
    )


def user_operator(job: Job, A: Any, *, center: bool = False) -> Operator:
    """A LinearOperator, whose every answer is checked as a matrix's entries would be."""
    check_shape(A.shape, "A")
    (m, n), dtype = A.shape, working_dtype(np.dtype(A.dtype), "A")
    backend, xp = job.backend, job.backend.xp

    def call(method: str, rows: int, scale: float, panel: Array) -> Array:
        try:
            answer = job.unwrap(getattr(A, method)(job.export(panel.copy())), "A")
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                f"A.{method} failed ({error}). A LinearOperator needs both matvec and rmatvec."
            ) from error
        working_dtype(answer.dtype, f"A.{method}'s result")
        if answer.shape != (rows, panel.shape[1]):
            raise ValueError(f"A.{method} returned shape {answer.shape} for input {panel.shape}.")
        answer = backend.load(answer)
        if not backend.to_host(xp.isfinite(answer).all()):
            raise ValueError(f"A contains NaN or infinity: A.{method} returned some.")
        return xp.ascontiguousarray(answer * scale, dtype)

    probe = call("matmat", m, 1.0, job.streams.gaussian(backend, n, 1, dtype))
    scale = working_scale(float(backend.to_host(xp.abs(probe).max())) * math.sqrt(m))
    scale = min(scale, 2.0 ** (np.finfo(dtype).maxexp - 1))
    operator = Operator(
        Batch([m]),
        Batch([n]),
        dtype,
        partial(call, "matmat", m, scale),
        partial(call, "rmatmat", n, scale),
        scale,
    )
    if not center:
        return operator
    mean = operator.transposed_times(xp.ones((m, 1), dtype)) / m
    return _with_noise(backend, job.streams, _centered(backend, operator, mean))


def _centered(backend: Backend, operator: Operator, mean: Array) -> Operator:
    """A - 1 mean', applied as a rank-one correction so that A stays sparse and uncopied."""
    ones = backend.xp.ones((operator.rows.rows, 1), operator.dtype)
    mean = mean.astype(operator.dtype).reshape(-1, 1)

    def corrected(A: Operator, left: Array, right: Array, panel: Array) -> Array:
        weights = -backend.gram(A.columns, right, panel)
        return backend.rotate(A.rows, [left], [weights], add_to=A.times(panel))

    return replace(
        operator,
        times=partial(corrected, operator, ones, mean),
        transposed_times=partial(corrected, operator.T, mean, ones),
    )


def deflated(
    backend: Backend, streams: Streams, A: Operator, u: Array, v: Array, gain: float
) -> Operator:
    """gain (I - u u') A (I - v v'), for orthonormal panels u and v."""

    def less(batch: Batch, basis: Array, panel: Array) -> Array:
        return backend.rotate(batch, [basis], [-backend.gram(batch, basis, panel)], add_to=panel)

    def product(A: Operator, left: Array, right: Array, panel: Array) -> Array:
        panel = less(A.columns, right, panel.copy())
        panel *= backend.xp.full(1, gain, A.dtype)
        # Twice: the first leaves a rounding of the large part, which may still outweigh the rest.
        return less(A.rows, left, less(A.rows, left, A.times(panel)))

    times, transposed_times = partial(product, A, u, v), partial(product, A.T, v, u)
    return _with_noise(
        backend, streams, Operator(A.rows, A.columns, A.dtype, times, transposed_times)
    )


def _with_noise(backend: Backend, streams: Streams, A: Operator) -> Operator:
    """Measures how far products are from linear: three times a vector rounds differently."""
    errors, one = [], backend.xp.ones((1, 1, 1))
    for side in (A, A.T):
        x = streams.gaussian(backend, side.columns.rows, 1, A.dtype)
        tripled = side.times(backend.rotate(side.columns, [x], [3 * one]))
        error = backend.rotate(side.rows, [side.times(x), tripled], [one, -one / 3])
        errors.append(math.sqrt(backend.sum_squares(error) / side.columns.rows))
    return replace(A, noise=max(errors))
