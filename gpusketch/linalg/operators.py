"""Matrices as the iterations see them: block-diagonal, scaled, and known by their products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.chunked import ChunkedBackend, RowChunks, transposed_product
from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.sequential import in_chunks
from ..backends.structures import Array, Batch, TileBatch
from ..core.seeds import Streams
from ..data.convert import check_shape, working_dtype
from ..data.jobs import Job
from ..data.matrix import Matrix, working_scale
from .centring import without_offsets
from .small import negated

Unscale = Callable[[Array, float, str], Array]
"""A function that undoes an operator's scale in its results, as `Matrix.unscale` does."""
OnePass = Callable[[Array], Array | None]
"""A function that returns A'(A panel), or None if two products would be faster."""

# A stored entry of a sparse matrix takes as long in a product as this many dense ones.
_SPARSE_COST = 8


class OperatorShape(NamedTuple):
    """All that a plan may know of an operator."""

    rows: int
    columns: int
    dtype: np.dtype[Any]
    dense: bool
    """Whether one dense pass gives A'A."""
    work: float | None
    """As in `Operator`."""

    def __str__(self) -> str:
        return f"{self.rows} x {self.columns} {self.dtype}"


@dataclass(frozen=True)
class Operator:
    """A block-diagonal matrix that is known by its products with panels.

    `times` and `transposed_times` return new panels, which the caller may overwrite.
    """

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
    """A function that returns A'A, where that takes only one pass."""
    normal: Callable[[Array], Array] | None = None
    """A function that returns A'(A x) in one pass over a streamed matrix."""
    noise: float = 0.0
    """The error in its product with a unit vector, where that is more than its own rounding."""
    work: float | None = None
    """The multiply-adds of a product with one column, for a matrix in memory.

    It is None where a product costs more than its arithmetic, as on a disk or across a network.
    """
    in_one_pass: tuple[OnePass | None, OnePass | None] = None, None
    """The shortcuts of `normal_times` for a matrix in memory, and for its transpose."""

    def normal_times(self, panel: Array) -> Array:
        """Return A'(A panel), in one pass over a matrix in memory where that is faster."""
        shortcut = self.in_one_pass[0]
        result = shortcut(panel) if shortcut else None
        return self.transposed_times(self.times(panel)) if result is None else result

    @property
    def shape(self) -> OperatorShape:
        dense = self.gram is not None
        return OperatorShape(self.rows.rows, self.columns.rows, self.dtype, dense, self.work)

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
            in_one_pass=self.in_one_pass[::-1],
        )


def tile_operator(backend: Backend, batch: TileBatch) -> Operator:
    """Return the block-diagonal operator that has these tiles on its diagonal."""
    times = partial(backend.tile_product, batch)
    dtype = batch.tiles.values.dtype
    return Operator(batch.rows, batch.columns, dtype, times, partial(times, transposed=True))


def matrix_operator(
    matrix: Matrix, *, center: bool = False, deviations: Array | None = None
) -> Operator:
    """Return the matrix as an operator, scaled to the working norm and, with `center`, centred.

    With host `deviations`, each centred column is divided by its own, or zeroed if that is zero.
    """
    if center:
        matrix = without_offsets(matrix, each_alone=deviations is not None)[0]
    backend = matrix.backend
    scale = working_scale(matrix.norm) if deviations is None else 1.0
    streamed = isinstance(matrix.data, RowChunks)
    sparse = matrix.data.sparse if streamed else matrix.sparse
    operator = Operator(
        Batch(matrix.shape[:1]),
        Batch(matrix.shape[1:]),
        matrix.dtype,
        lambda panel: backend.product(matrix.form(panel), panel, scale),
        lambda panel: backend.product(matrix.form(panel, transposed=True), panel, scale),
        scale,
        matrix.norm * scale,
        gram=None if sparse else cache(partial(_gram, matrix, center, scale)),
        work=None if streamed else matrix.entries * (_SPARSE_COST if sparse else 1),
    )
    if streamed and deviations is None:
        offset = backend.to_host(matrix.column_moments[0]) * scale if center else None
        operator = replace(operator, normal=partial(_normal, matrix, scale, offset))
    one_pass = partial(_in_one_pass, matrix, scale, center)
    if not center:
        return replace(operator, in_one_pass=(partial(one_pass, False), partial(one_pass, True)))
    mean, squares = matrix.column_moments
    norm = math.sqrt(float(backend.to_host(squares).sum())) * scale
    operator = _centered(backend, operator, mean, scale)
    operator = replace(operator, norm=norm, in_one_pass=(partial(one_pass, False), None))
    return operator if deviations is None else _standardized(backend, operator, deviations)


def _in_one_pass(
    matrix: Matrix, scale: float, center: bool, transposed: bool, panel: Array
) -> Array | None:
    backend = matrix.backend
    rows = matrix.transposed if transposed else matrix.rows
    if not backend.fuses_products(rows, panel.shape[1]):
        return None
    mean = copied(matrix.column_moments[0], matrix.dtype) if center else None
    return backend.normal_product(rows, panel, scale, mean)


def _normal(matrix: Matrix, scale: float, offset: Array | None, panel: Array) -> Array:
    """Return A'(A panel) in one pass over the chunks. `offset` is the scaled mean, if any."""
    shared = matrix.backend.collected(panel)

    def of_chunk(backend: Backend, _: slice, chunk: Any) -> Array:
        forward = partial(backend.product, chunk, scale=scale)
        backward = partial(transposed_product, backend, chunk, scale=scale)
        A = Operator(Batch(chunk.shape[:1]), Batch(chunk.shape[1:]), chunk.dtype, forward, backward)
        A = A if offset is None else _centered(backend, A, backend.load(offset))
        return backend.to_host(A.transposed_times(A.times(backend.load(shared))))

    return matrix.backend.load(matrix.data.sum(of_chunk).astype(matrix.dtype))


def _gram(matrix: Matrix, center: bool, scale: float) -> Array:
    """Return the Gram matrix of the scaled and perhaps centred columns, in float64."""
    backend = matrix.backend
    rows = matrix.data
    m = matrix.shape[0]
    if not isinstance(rows, RowChunks) and not rows.flags.c_contiguous:
        rows = in_chunks(backend, rows)
        backend = ChunkedBackend(backend)
    gram = backend.gram(Batch([m]), rows, rows)
    return _scaled_gram(gram, matrix.column_moments[0] if center else None, m, scale)


@fused
def _scaled_gram(gram: Array, mean: Array | None, rows: int, scale: float) -> Array:
    if mean is not None:
        gram -= rows * mean[:, None] * mean
    return gram * scale**2


@fused
def _scaled_rows(panel: Array, factors: Array) -> Array:
    return panel * factors


@fused
def _scaled_both_ways(gram: Array, factors: Array) -> Array:
    return gram * factors * factors.T


def _standardized(backend: Backend, A: Operator, deviations: Array) -> Operator:
    """Return the centred operator with each column divided by its deviation."""
    live = deviations > 0
    norm = math.sqrt(A.rows.rows * live.sum())
    scale = working_scale(norm)
    factors = (scale * live / np.where(live, deviations, 1))[:, None]
    rounded = backend.load(factors.astype(A.dtype))
    gram = A.gram
    squares_fit = (deviations[live] > np.finfo(A.dtype).tiny ** 0.4).all()
    shortcut = A.in_one_pass[0]

    def in_one_pass(panel: Array) -> Array | None:
        result = shortcut(_scaled_rows(panel, rounded)) if shortcut else None
        return None if result is None else _scaled_rows(result, rounded)

    return replace(
        A,
        times=lambda panel: A.times(_scaled_rows(backend.collected(panel), rounded)),
        transposed_times=lambda panel: _scaled_rows(A.transposed_times(panel), rounded),
        scale=scale,
        norm=norm * scale,
        gram=(lambda: _scaled_both_ways(gram(), factors)) if gram and squares_fit else None,
        in_one_pass=(in_one_pass, None),
    )


def user_operator(job: Job, A: Any, *, center: bool = False) -> Operator:
    """Return a caller's LinearOperator as an operator that checks each of its answers."""
    check_shape(A.shape, "A")
    m, n = A.shape
    dtype = working_dtype(np.dtype(A.dtype), "A")
    backend = job.backend
    xp = backend.xp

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


def _centered(backend: Backend, operator: Operator, mean: Array, scale: float = 1.0) -> Operator:
    """Return A - scale 1 mean'. As a rank-one correction, it keeps A sparse and copies nothing."""
    ones, mean = _rank_one_factors(operator.rows.rows, mean, scale, operator.dtype)

    def corrected(A: Operator, left: Array, right: Array, panel: Array) -> Array:
        weights = negated(backend.gram(A.columns, right, panel))
        return backend.rotate(A.rows, [left], [weights], add_to=A.times(panel))

    return replace(
        operator,
        times=partial(corrected, operator, ones, mean),
        transposed_times=partial(corrected, operator.T, mean, ones),
    )


@fused
def _rank_one_factors(
    rows: int, mean: Array, scale: float, dtype: np.dtype[Any]
) -> tuple[Array, Array]:
    return np.ones((rows, 1), dtype, like=mean), (mean * scale).astype(dtype).reshape(-1, 1)


def deflated(
    backend: Backend, streams: Streams, A: Operator, u: Array, v: Array, gain: float
) -> Operator:
    """Return gain (I - u u') A (I - v v'), for orthonormal panels u and v."""

    def project_out(batch: Batch, basis: Array, panel: Array) -> Array:
        weights = negated(backend.gram(batch, basis, panel))
        return backend.rotate(batch, [basis], [weights], add_to=panel)

    def product(A: Operator, left: Array, right: Array, panel: Array) -> Array:
        panel = project_out(A.columns, right, panel.copy())
        panel = _multiplied_in_place(panel, backend.load(np.full(1, gain, A.dtype)))
        # One projection leaves a rounding of the large part, which may still outweigh the rest.
        return project_out(A.rows, left, project_out(A.rows, left, A.times(panel)))

    times, transposed_times = partial(product, A, u, v), partial(product, A.T, v, u)
    return _with_noise(
        backend, streams, Operator(A.rows, A.columns, A.dtype, times, transposed_times)
    )


@fused
def _multiplied_in_place(panel: Array, factor: Array) -> Array:
    panel *= factor
    return panel


def _with_noise(backend: Backend, streams: Streams, A: Operator) -> Operator:
    """Return A with its `noise` measured, by comparing the products with x and with 3 x."""
    errors = []
    one, three, less_a_third = (
        backend.load(np.full((1, 1, 1), value)) for value in (1.0, 3.0, -1 / 3)
    )
    for side in (A, A.T):
        x = streams.gaussian(backend, side.columns.rows, 1, A.dtype)
        tripled = side.times(backend.rotate(side.columns, [x], [three]))
        error = backend.rotate(side.rows, [side.times(x), tripled], [one, less_a_third])
        errors.append(math.sqrt(backend.sum_squares(error) / side.columns.rows))
    return replace(A, noise=max(errors))
