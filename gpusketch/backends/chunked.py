"""Matrices that exist only as chunks of rows, and the back end that works through them.

Algorithms see an ordinary matrix. Each primitive here runs an inner back end's primitive on every
chunk, wherever the chunk is stored, and combines the results.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .composed import Composed
from .cuda.entries import extremes
from .cuda.runtime import gpu_of
from .fused import copied, fused
from .means import Move, Moved, moved_by_sums
from .protocol import Backend
from .qr import Padding, Pass
from .structures import Array, Batch, HostInts, KeepRule, Operand, Sparse, stored

ChunkFunction = Callable[..., Any]
"""A function of a back end, a chunk's slice of rows, the chunk, and those rows of other arrays."""


class RowChunks(ABC):
    """A matrix that is available one chunk of consecutive rows at a time.

    The `tall` arguments of its methods are arrays with a row for each of the matrix's. The function
    receives the chunk's rows of each.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    sparse: bool
    ndim = 2
    sample_bytes = 1 << 27
    """A copy of some of the rows may take this much memory."""
    packed_subset: Callable[[HostInts], RowChunks] | None = None
    """If the entries are stored in fewer bits, a function that gives chosen rows in that form."""

    @abstractmethod
    def map(self, function: ChunkFunction, *tall: Any) -> Iterable[Any]:
        """Call the function on each chunk, and return its small results in order.

        The results are not moved, so the function itself must bring them to the host.
        """

    @abstractmethod
    def map_rows(
        self, function: ChunkFunction, *tall: Any, width: int, sparse: bool = False
    ) -> Any:
        """Call the function on each chunk, and stack its results into a matrix `width` wide."""

    @abstractmethod
    def transformed(self, change: ChunkFunction) -> RowChunks:
        """Return a matrix whose chunks are these, passed through `change` whenever one is read.

        The change must not depend on the rows' numbers.
        """

    @abstractmethod
    def kept(self, mask: Array) -> RowChunks:
        """Return the matrix of the rows that a boolean mask on the host selects."""

    def around(self, rows: Array) -> RowChunks:
        """Return chunks that hold at least these rows, for use with `map` or `sum`."""
        return self

    def sum(self, function: ChunkFunction, *tall: Any) -> Any:
        """Call the function on each chunk, and return the sum of its results."""
        return total(self.map(function, *tall))

    def count_stored(self) -> int:
        """Return the number of stored entries, which may be an estimate for a sparse matrix."""
        return self.size

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def extremes(self) -> Array:
        """Return the `extremes_of` every chunk's stored entries, concatenated."""
        return np.concatenate(list(self.map(lambda _, __, chunk: extremes_of(stored(chunk)))))


def extremes_of(values: Array) -> Array:
    """Return a small host array that includes the minimum, the maximum and any NaN."""
    if not values.size:
        return np.zeros(1)
    if gpu_of(values) is None:
        return np.array([values.min(), values.max()])
    return extremes(values)


class Transposed(NamedTuple):
    """The transpose of a chunked matrix, which `ChunkedBackend.product` accepts."""

    chunks: RowChunks

    @property
    def T(self) -> RowChunks:
        return self.chunks


_Method = TypeVar("_Method", bound=Callable[..., Any])


def _forwarded(method: _Method) -> _Method:
    """Return a method that calls the inner back end's method of the same name."""

    def call(self: ChunkedBackend, *arguments: Any, **options: Any) -> Any:
        return getattr(self.inner, method.__name__)(*arguments, **options)

    same_signature: Any = call
    return same_signature


class ChunkedBackend(Composed, Backend):
    """A back end for chunked matrices. It passes all other operands to the inner back end."""

    def __init__(self, inner: Backend) -> None:
        self.inner = inner
        self.name = inner.name
        self.gpu = inner.gpu
        self.xp = inner.xp
        self.costs = inner.costs

    running = _forwarded(Backend.running)
    scatters = _forwarded(Backend.scatters)
    to_host = _forwarded(Backend.to_host)
    collected = _forwarded(Backend.collected)
    widened = _forwarded(Backend.widened)
    row_sums = _forwarded(Backend.row_sums)
    column_range = _forwarded(Backend.column_range)
    is_symmetric = _forwarded(Backend.is_symmetric)
    gaussian = _forwarded(Backend.gaussian)
    rotate = _forwarded(Backend.rotate)
    recurrence = _forwarded(Backend.recurrence)
    cholesky = _forwarded(Backend.cholesky)
    eigh = _forwarded(Backend.eigh)
    svd = _forwarded(Backend.svd)
    tile = _forwarded(Backend.tile)
    tile_product = _forwarded(Backend.tile_product)
    solve_tiles = _forwarded(Backend.solve_tiles)
    tile_energies = _forwarded(Backend.tile_energies)
    core = _forwarded(Backend.core)
    weighted_tile_sum = _forwarded(Backend.weighted_tile_sum)
    weighted_draws = _forwarded(Backend.weighted_draws)
    affinities = _forwarded(Backend.affinities)
    nearest_centres = _forwarded(Backend.nearest_centres)
    nearest_among = _forwarded(Backend.nearest_among)
    draw_points = _forwarded(Backend.draw_points)
    best_scores = _forwarded(Backend.best_scores)
    scores_at = _forwarded(Backend.scores_at)
    greedy_seeds = _forwarded(Backend.greedy_seeds)
    shortlist = _forwarded(Backend.shortlist)
    nearest_neighbours = _forwarded(Backend.nearest_neighbours)

    def gram(self, batch: Batch, x: Any, y: Any) -> Array:
        def of_chunk(backend: Backend, _: slice, chunk: Array, *pair: Array) -> Array:
            if pair:
                left, right = pair
            else:
                left = right = copied(chunk)
            return backend.to_host(backend.gram(Batch([len(left)]), left, right))

        chunks = chunked_among(x, y)
        if chunks is None:
            return self.inner.gram(batch, x, y)
        # If both panels are the chunked matrix, each chunk is multiplied by itself.
        tall = () if x is y else (x, y)
        return self.load(chunks.sum(of_chunk, *tall))

    def qr_pass(
        self,
        batch: Batch,
        panel: Any,
        against: Sequence[Any] = (),
        padding: Padding | None = None,
        rough: bool = False,
    ) -> Pass:
        if chunked_among(panel, *against) is None:
            return self.inner.qr_pass(batch, panel, against, padding, rough)
        return super().qr_pass(batch, panel, against, padding, rough)

    def lanczos_step(
        self, batch: Batch, image: Any, basis: Sequence[Any], coupling: Array
    ) -> tuple[Array, Pass]:
        if chunked_among(image, *basis) is None:
            return self.inner.lanczos_step(batch, image, basis, coupling)
        return super().lanczos_step(batch, image, basis, coupling)

    def adjust_columns(
        self, panels: Sequence[Any], factors: Array | None, shifts: Array | None = None
    ) -> list[Array]:
        if chunked_among(*panels) is None:
            return self.inner.adjust_columns(panels, factors, shifts)
        return super().adjust_columns(panels, factors, shifts)

    def load(self, matrix: Any) -> Any:
        return matrix if isinstance(matrix, RowChunks) else self.inner.load(matrix)

    def sum_squares(self, values: Any) -> float:
        if not isinstance(values, RowChunks):
            return self.inner.sum_squares(values)
        return float(sum(values.map(lambda backend, _, chunk: backend.sum_squares(stored(chunk)))))

    def magnitude_histogram(self, values: Any) -> HostInts:
        if not isinstance(values, RowChunks):
            return self.inner.magnitude_histogram(values)
        return values.sum(lambda backend, _, chunk: backend.magnitude_histogram(stored(chunk)))

    def column_moments(self, matrix: Any) -> tuple[Array, Array]:
        if not isinstance(matrix, RowChunks):
            return self.inner.column_moments(matrix)

        def of_chunk(backend: Backend, _: slice, chunk: Any) -> tuple[Any, ...]:
            return chunk.shape[0], *map(backend.to_host, backend.column_moments(chunk))

        # Merge each chunk's moments into those of the rows seen so far.
        seen = 0
        mean = squares = 0.0
        for count, part_mean, part_squares in matrix.map(of_chunk):
            delta = part_mean - mean
            share = count / (seen + count)
            mean = mean + delta * share
            squares = squares + part_squares + delta**2 * seen * share
            seen += count
        return self.load(mean), self.load(squares)

    def transpose(self, matrix: Any) -> Any:
        return matrix.T if isinstance(matrix, RowChunks) else self.inner.transpose(matrix)

    def product(self, matrix: Any, panel: Any, scale: float = 1.0) -> Any:
        def forward(backend: Backend, _: slice, chunk: Any) -> Array:
            return backend.product(chunk, backend.load(shared), scale)

        def backward(backend: Backend, _: slice, chunk: Any, rows: Array) -> Array:
            return backend.to_host(transposed_product(backend, chunk, rows, scale))

        if isinstance(matrix, Transposed):
            return self.load(matrix.chunks.sum(backward, panel).astype(panel.dtype))
        shared = self.collected(panel)
        if isinstance(matrix, RowChunks):
            return matrix.map_rows(forward, width=panel.shape[1])
        return self.inner.product(matrix, shared, scale)

    def sparsify(
        self, matrix: Any, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Any:
        if not isinstance(matrix, RowChunks):
            return self.inner.sparsify(matrix, rule, seed, stream, first_row)
        per_row = 1.25 * rule.expected / len(matrix)

        def of_chunk(backend: Backend, rows: slice, chunk: Any) -> Sparse:
            chunk_rule = rule._replace(expected=per_row * chunk.shape[0])
            return backend.sparsify(chunk, chunk_rule, seed, stream, rows.start)

        return matrix.map_rows(of_chunk, width=matrix.shape[1], sparse=True)

    def squared_norms(self, matrix: Any, axis: int, unit: float) -> Array:
        if not isinstance(matrix, RowChunks):
            return self.inner.squared_norms(matrix, axis, unit)

        def norms(backend: Backend, _: slice, chunk: Any) -> Array:
            return backend.to_host(backend.squared_norms(chunk, axis, unit))

        if axis:
            return self.load(matrix.sum(norms))
        return self.load(np.concatenate(list(matrix.map(norms))))

    def squared_norms_and_sum(self, matrix: Any, axis: int, unit: float) -> tuple[Array, float]:
        if not isinstance(matrix, RowChunks):
            return self.inner.squared_norms_and_sum(matrix, axis, unit)

        def of_chunk(backend: Backend, _: slice, chunk: Any) -> tuple[Array, float]:
            norms, squares = backend.squared_norms_and_sum(chunk, axis, unit)
            return backend.to_host(norms), squares

        parts: list[Array] = []
        whole = 0.0
        for norms, squares in matrix.map(of_chunk):
            parts.append(parts.pop() + norms if axis and parts else norms)
            whole += squares
        return self.load(np.concatenate(parts)), whole

    def gather(self, matrix: Any, axis: int, chosen: Array, scales: Array) -> Any:
        if not isinstance(matrix, RowChunks):
            return self.inner.gather(matrix, axis, chosen, scales)
        chosen, scales = self.to_host(chosen), self.to_host(scales)
        if axis:
            return matrix.map_rows(
                lambda backend, _, chunk: backend.gather(
                    chunk, 1, backend.load(chosen), backend.load(scales)
                ),
                width=len(chosen),
                sparse=matrix.sparse,
            )

        if matrix.packed_subset and len(chosen):

            def scaled(backend: Backend, rows: slice, chunk: Any) -> Array:
                each = backend.load(np.arange(len(chunk)))
                return backend.gather(chunk, 0, each, backend.load(scales[rows]))

            return matrix.packed_subset(chosen).map_rows(scaled, width=matrix.shape[1])

        def own_rows(backend: Backend, rows: slice, chunk: Any) -> tuple[Array, Any]:
            """Return the places in `chosen` of this chunk's rows, and those rows, scaled."""
            places = np.flatnonzero((rows.start <= chosen) & (chosen < rows.stop))
            local = backend.load(chosen[places] - rows.start)
            factors = backend.load(scales[places])
            return places, backend.to_host(backend.gather(chunk, 0, local, factors))

        rest = iter(matrix.around(chosen).map(own_rows))
        first = next(rest)
        found = chain([first], rest)
        # A Dask array may not declare that its chunks are sparse, so the first chunk decides.
        if isinstance(first[1], np.ndarray):
            # The result is filled in place, since joining and reordering would take three copies.
            gathered = np.empty((len(chosen), matrix.shape[1]), matrix.dtype)
            for own, part in found:
                gathered[own] = part if isinstance(part, np.ndarray) else part.toarray()
            return self.load(gathered)
        places, parts = zip(*found, strict=True)
        return self.load(stack_rows(parts)[np.argsort(np.concatenate(places))])

    def squared_distances(self, points: Any, targets: Array) -> Array:
        if not isinstance(points, RowChunks):
            return self.inner.squared_distances(points, targets)
        return points.map_rows(
            lambda backend, _, chunk: backend.squared_distances(chunk, targets).T,
            width=len(targets),
        ).T

    def centre_sums(
        self,
        points: Any,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        if not isinstance(points, RowChunks):
            return self.inner.centre_sums(points, weights, labels, k, previous)

        def of_chunk(backend: Backend, rows: slice, chunk: Any) -> Array:
            def sliced(tall: Array | None) -> Any:
                return None if tall is None else copied(tall[..., rows])

            parts = backend.centre_sums(chunk, sliced(weights), sliced(labels), k, sliced(previous))
            return _side_by_side(*parts)

        if previous is not None:
            # Only the points whose labels changed contribute.
            changed = np.flatnonzero(self.to_host(_changed(labels, previous)))
            if points.packed_subset and len(changed):
                points = points.packed_subset(changed)
                labels, previous, weights = _of_points([labels, previous, weights], changed)
            else:
                points = points.around(changed)
        both = points.sum(of_chunk)
        return both[..., :-2], both[..., -2:]

    def move_centres(self, points: Any, weights: Array | None, move: Move) -> Moved:
        if not isinstance(points, RowChunks):
            return self.inner.move_centres(points, weights, move)
        return moved_by_sums(self, points, weights, move)


@fused
def _side_by_side(sums: Array, masses: Array) -> Array:
    return np.concatenate([sums, masses], axis=2)


@fused
def _of_points(arrays: list[Any], chosen: Array) -> list[Any]:
    return [None if array is None else array[..., chosen] for array in arrays]


@fused
def _changed(labels: Array, previous: Array) -> Array:
    return (labels != previous).any(axis=0)


def transposed_product(backend: Backend, rows: Operand, panel: Array, scale: float) -> Array:
    """Return scale * rows' @ panel, for a dense or CSR matrix that is used only once."""
    if backend.scatters(rows.shape[1], panel.shape[1] * panel.itemsize):
        return backend.product(rows.T, panel, scale)
    return backend.product(backend.transpose(rows), panel, scale)


def chunked_among(*operands: Operand) -> Any:
    """Return the first operand that is chunked, or None if none is."""
    return next((one for one in operands if isinstance(one, RowChunks)), None)


def total(parts: Iterable[Array]) -> Array:
    """Return the sum of the parts, added one at a time, with floats widened to float64."""
    running: Any = 0
    for part in parts:
        running = _added(running, part)
    return running


@fused
def _added(running: Any, part: Array) -> Array:
    running += part.astype(np.float64) if part.dtype.kind == "f" else part
    return running


def stack_rows(parts: Any) -> Operand:
    """Stack host matrices vertically. The result is CSR if any of them is sparse."""
    if not any(map(sp.issparse, parts)):
        return np.concatenate(parts)
    return sp.vstack([sp.csr_array(part) for part in parts], "csr")
