"""Affinities between points, and the random walks on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.chunked import ChunkFunction, RowChunks, stored
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand, Sparse
from ..core.options import warn
from ..core.seeds import Streams
from ..data.convert import csr_of, is_sparse, libraries_of, rows_of
from ..data.matrix import Matrix, times_power_of_two, with_values
from ..data.points import Points
from .components import ChunkMap, Components, chunked_components, sparse_components
from .linking import copies_among
from .neighbours import nearest
from .neighbours.exhaustive import TILE_ENTRIES, fill_diagonal, tiles_of
from .walk import Walk

SCALE_NEIGHBOUR = 7
"""A point's local scale is the distance to this neighbour (Zelnik-Manor and Perona 2004)."""
STORED_BYTES = 1 << 30
"""A dense affinity matrix larger than this is recomputed, tile by tile, at each use."""
_CACHED_NODES = 4096
_NO_LINKS = "The affinities between different points are all zero."


class AffinityGraph(NamedTuple):
    walk: Walk
    components: Components


class HeatKernel:
    """W_ij = exp(-|x_i - x_j|^2 s_i s_j) off the diagonal, for points that make k clusters."""

    def __init__(self, matrix: Matrix, gamma: float | None, k: int, *, self_tuning: bool) -> None:
        self.points, xp = Points(matrix.backend, matrix.rows), matrix.backend.xp
        n, self.gamma = self.points.count, gamma
        if self_tuning or gamma is None:
            squares = _local_scales(self.points, k)
            typical = float(matrix.backend.to_host(squares.mean()))
        if self_tuning:
            self._scales = squares**-0.5
        else:
            scaled = (
                1 / typical if gamma is None else times_power_of_two(gamma, 2 * matrix.exponent)
            )
            self._scales = xp.full(
                n, min(scaled**0.5, float(np.finfo(matrix.dtype).max)), matrix.dtype
            )
        self.stored: Array | None = None
        if n * n * matrix.dtype.itemsize <= STORED_BYTES:
            whole = xp.empty((n, n), matrix.dtype)
            for rows, tile in self._tiles():
                whole[rows] = tile
            self.stored = whole

    def _tiles(self) -> Iterator[tuple[slice, Array]]:
        backend = self.points.backend
        for rows, targets in tiles_of(self.points, self.points.count):
            tile = backend.affinities(self.points.data, self._scales, targets, self._scales[rows])
            fill_diagonal(tile, rows.start, 0)
            # Subnormal numbers would slow every product many times over.
            tile *= tile > np.finfo(tile.dtype).tiny ** 0.5
            yield rows, tile

    def times(self, panel: Array, scale: float) -> Array:
        backend = self.points.backend
        parts = [backend.product(tile, panel, scale) for _, tile in self._tiles()]
        return backend.xp.ascontiguousarray(backend.xp.concatenate(parts))

    def graph(self) -> AffinityGraph:
        backend = self.points.backend
        cause = "All affinities underflow to zero" + (
            "." if self.gamma is None else f": gamma={self.gamma} is too large for these distances."
        )
        if self.stored is not None:
            return affinity_graph(backend, self.stored, cause)
        walk = walk_of(backend, self.times, self.points.count, self.points.dtype, cause)
        return _chunked_graph(
            backend, walk, lambda function: (function(backend, *tile) for tile in self._tiles())
        )


def _local_scales(points: Points, k: int) -> Array:
    """Squared and positive. The neighbour that sets one is no copy, and likely in its cluster."""
    backend = points.backend
    if points.count == 1:
        return backend.xp.ones(1, points.dtype)
    found = nearest(points, min(SCALE_NEIGHBOUR, max(points.count // k - 1, 1)))
    if backend.to_host(found.squares[:, -1].all()):
        return found.squares[:, -1]
    firsts, kinds = map(backend.load, copies_among(points, found))
    return _local_scales(points.subset(firsts), k)[kinds]


def given_graph(streams: Streams, W: Matrix) -> AffinityGraph:
    """Of a caller's affinity matrix, without its diagonal, which says nothing about cuts."""
    backend, n = W.backend, W.shape[0]
    if W.shape != (n, n):
        raise ValueError(f"An affinity matrix must be square; got shape {W.shape}.")
    if W.values.size and W.extremes().min() < 0:
        raise ValueError(
            f"Negative values in data: {W.name} must hold affinities, which are never negative."
        )
    probe = streams.gaussian(backend, n, 4, W.dtype)
    forward, backward = (backend.product(side, probe) for side in (W.rows, W.transposed))
    difference = backend.sum_squares(backend.collected(forward) - backward)
    rounding = 1e4 * np.finfo(W.dtype).eps * float(np.finfo(np.float32).eps)
    if lopsided := difference > rounding * backend.sum_squares(backward):
        warn(f"{W.name} is not symmetric, so ({W.name} + {W.name}.T) / 2 is used.")
    if not isinstance(W.rows, RowChunks):
        rows = _without_diagonal(W.rows, 0)
        return affinity_graph(backend, symmetrized(rows) if lopsided else rows)
    chunks = W.rows.transformed(lambda _, rows, chunk: _without_diagonal(chunk, rows.start))
    if not lopsided:
        return affinity_graph(backend, chunks)

    def times(panel: Array, scale: float) -> Array:
        forward, backward = (backend.product(side, panel, scale / 2) for side in (chunks, chunks.T))
        return backend.collected(forward) + backward

    walk = walk_of(backend, times, n, W.dtype, _NO_LINKS)
    return AffinityGraph(walk, chunked_components(backend, walk, chunks.map))


def symmetrized(W: Operand) -> Operand:
    if not is_sparse(W):
        return (W + W.T) / 2
    xp, ends = libraries_of(W)[0], (rows_of(W), W.indices)
    values, rows, columns = map(xp.concatenate, ([W.data / 2] * 2, ends, ends[::-1]))
    return csr_of(values, rows, columns, W.shape)


def _without_diagonal(W: Operand, first_row: int) -> Operand:
    if not W.diagonal(first_row).any():
        return W
    if not is_sparse(W):
        W = W.copy()
        fill_diagonal(W, first_row, 0)
        return W
    rows = rows_of(W)
    return csr_of(W.data * (rows + first_row != W.indices), rows, W.indices, W.shape)


def affinity_graph(
    backend: Backend,
    W: Operand,
    if_empty: str = _NO_LINKS,
) -> AffinityGraph:
    if is_sparse(W):
        walk = _sparse_walk(backend, W, backend.to_host(W), if_empty)
        return AffinityGraph(walk, sparse_components(backend, walk))

    def times(panel: Array, scale: float) -> Array:
        return backend.collected(backend.product(W, panel, scale))

    def by_rows(function: ChunkFunction) -> Iterator[Any]:
        step = max(1, TILE_ENTRIES // len(W))
        runs = (slice(top, top + step) for top in range(0, len(W), step))
        return (function(backend, rows, W[rows]) for rows in runs)

    walk = walk_of(backend, times, len(W), W.dtype, if_empty)
    return _chunked_graph(backend, walk, W.map if isinstance(W, RowChunks) else by_rows)


def _sparse_walk(backend: Backend, W: Sparse, host: Sparse, if_empty: str | None) -> Walk:
    n = W.shape[0]
    walk = walk_of(backend, partial(backend.product, W), n, W.dtype, if_empty)
    # Dividing the entries once saves a pass over the panel at every step.
    divided = backend.gather(W, 0, backend.xp.arange(n), walk.roots[:, 0] ** -2)
    return walk._replace(
        step=partial(backend.product, divided),
        transitions=divided,
        affinities=host,
        localized=partial(_localized, backend, host),
        in_float64=lambda: _sparse_walk(backend, _widened(W), host, None),
    )


def _localized(backend: Backend, host: Sparse) -> tuple[Walk, Array] | None:
    """Breadth-first order, which spares a product most of its cache misses."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    def reach(graph: Sparse, places: Array) -> float:
        entries = np.arange(0, graph.nnz, graph.nnz // 1000 + 1, dtype=graph.indptr.dtype)
        rows = graph.indptr.searchsorted(entries, "right") - 1
        return float(np.median(np.abs(places[rows] - places[graph.indices[entries]])))

    places = np.arange(host.shape[0])
    if (before := reach(host, places)) < _CACHED_NODES:
        return None
    order = reverse_cuthill_mckee(host, symmetric_mode=True)
    places[order] = np.arange(len(order))
    if reach(host, places) > before / 4:
        return None
    moved: Any = host[order]
    moved.indices[:] = places[moved.indices]
    moved.has_sorted_indices = False
    moved.sort_indices()
    walk = _sparse_walk(backend, backend.load(moved), moved, None)
    return walk._replace(localized=None), backend.load(order)


def _chunked_graph(backend: Backend, walk: Walk, chunks: ChunkMap) -> AffinityGraph:
    def wide_times(panel: Array, scale: float) -> Array:
        def of_chunk(own: Backend, _: slice, chunk: Any) -> Array:
            return own.to_host(own.product(_widened(chunk), own.load(panel), scale))

        return backend.load(np.concatenate(list(chunks(of_chunk))))

    widen = partial(walk_of, backend, wide_times, len(walk.roots), np.dtype(np.float64))
    return AffinityGraph(walk._replace(in_float64=widen), chunked_components(backend, walk, chunks))


def _widened(W: Operand) -> Operand:
    return with_values(W, stored(W).astype(np.float64))


def walk_of(
    backend: Backend,
    times: Callable[[Array, float], Array],
    n: int,
    dtype: np.dtype[np.floating],
    if_empty: str | None = None,
    *,
    regularized: bool = False,
) -> Walk:
    """With `regularized`, the mean degree is added to each, which keeps dangling trees from
    taking all the eigenvectors (Qin and Rohe 2013)."""
    xp = backend.xp
    degrees = times(xp.ones((n, 1), dtype), 1.0)
    linked = degrees > np.finfo(dtype).tiny ** 0.8
    if if_empty and n > 1 and not backend.to_host(linked.any()):
        raise ValueError(if_empty)
    degrees = xp.where(linked, degrees + degrees.mean() if regularized else degrees, 1.0)

    def step(panel: Array, scale: float) -> Array:
        moved = times(panel, scale)
        moved /= degrees
        return moved

    return Walk(step, xp.sqrt(degrees), linked)
