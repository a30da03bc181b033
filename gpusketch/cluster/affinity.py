"""Affinities between points, and the random walks on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, Sparse
from ..inputs.convert import as_csr, is_sparse, libraries_of
from ..inputs.matrix import Matrix, times_power_of_two
from ..lowrank.chebyshev import Walk
from ..randomness import Streams
from .points import Points

SCALE_NEIGHBOUR = 7
"""A point's local scale is the distance to this neighbour (Zelnik-Manor and Perona 2004)."""
STORED_BYTES, TILE_ENTRIES = 1 << 30, 1 << 22
"""A dense affinity matrix larger than STORED_BYTES is recomputed, tile by tile, at each use."""


def neighbour_graph(points: Points, n_neighbors: int) -> Sparse:
    """1 between mutual neighbours and 1/2 otherwise. As in scikit-learn, a point counts as one of
    its own neighbours."""
    xp, n = points.backend.xp, points.count
    others = (
        _neighbours(points, n_neighbors - 1)[0].ravel().astype(np.int32 if n < 2**31 else np.int64)
    )
    own = xp.arange(len(others)) // max(len(others) // n, 1)
    own = own.astype(others.dtype)
    ends = xp.concatenate([own, others]), xp.concatenate([others, own])
    halves = xp.full(2 * len(own), 0.5, points.dtype)
    return as_csr(libraries_of(halves)[1].coo_array((halves, ends), (n, n)))


def _neighbours(points: Points, k: int) -> tuple[Array, Array]:
    backend, xp, k = points.backend, points.backend.xp, min(k, points.count - 1)
    indices, distances = (
        xp.empty((points.count, k), np.int64),
        xp.empty((points.count, k), points.dtype),
    )
    if k and not is_sparse(points.data):
        return backend.nearest_neighbours(points.data, k)
    for rows, targets in _tiles(points) if k else ():
        tile = backend.squared_distances(points.data, targets)
        _fill_diagonal(tile, rows.start, np.inf)
        indices[rows], distances[rows] = smallest(tile, k)
    return indices, distances


def smallest(values: Array, k: int) -> tuple[Array, Array]:
    """The places and values of each row's k smallest entries, in order."""
    xp = libraries_of(values)[0]
    places = xp.sort(xp.argpartition(values, k - 1, axis=1)[:, :k], axis=1)
    found = xp.take_along_axis(values, places, axis=1)
    order = xp.argsort(found, axis=1, kind="stable")
    return xp.take_along_axis(places, order, axis=1), xp.take_along_axis(found, order, axis=1)


class HeatKernel:
    """W_ij = exp(-|x_i - x_j|^2 s_i s_j) off the diagonal."""

    def __init__(self, matrix: Matrix, gamma: float | None, *, self_tuning: bool) -> None:
        self.points, xp = Points(matrix.backend, matrix.rows), matrix.backend.xp
        n, self.gamma = self.points.count, gamma
        if self_tuning or gamma is None:
            squares = (
                _neighbours(self.points, SCALE_NEIGHBOUR)[1][:, -1]
                if n > 1
                else xp.zeros(1, matrix.dtype)
            )
            # Points with many copies would have no scale at all.
            typical = float(matrix.backend.to_host(squares.mean())) or (matrix.norm**2 / n) or 1.0
        if self_tuning:
            self._scales = xp.where(squares > 0, squares, typical) ** -0.5
        else:
            scaled = (
                1 / typical if gamma is None else times_power_of_two(gamma, 2 * matrix.exponent)
            )
            self._scales = xp.full(
                n, min(scaled**0.5, float(np.finfo(matrix.dtype).max)), matrix.dtype
            )
        self.stored: Array | None = None
        if n * n * matrix.dtype.itemsize <= STORED_BYTES:
            stored = xp.empty((n, n), matrix.dtype)
            for rows, tile in self._tiles():
                stored[rows] = tile
            self.stored = stored

    def _tiles(self) -> Iterator[tuple[slice, Array]]:
        backend = self.points.backend
        for rows, targets in _tiles(self.points):
            tile = backend.affinities(self.points.data, self._scales, targets, self._scales[rows])
            _fill_diagonal(tile, rows.start, 0)
            # Subnormal numbers would slow every product many times over.
            tile *= tile > np.finfo(tile.dtype).tiny ** 0.5
            yield rows, tile

    def times(self, panel: Array, scale: float) -> Array:
        backend = self.points.backend
        if self.stored is not None:
            return backend.product(self.stored, panel, scale)
        return backend.xp.ascontiguousarray(
            backend.xp.concatenate(
                [backend.product(tile, panel, scale) for _, tile in self._tiles()]
            )
        )

    def walk(self) -> Walk:
        cause = "All affinities underflow to zero" + (
            "." if self.gamma is None else f": gamma={self.gamma} is too large for these distances."
        )
        return walk_of(self.points.backend, self.times, self.points.count, self.points.dtype, cause)


def checked_affinity(streams: Streams, W: Matrix) -> Array | Sparse:
    """A caller's affinity matrix, without its diagonal, which says nothing about cuts."""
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
    if difference > 1e4 * np.finfo(W.dtype).eps * float(
        np.finfo(np.float32).eps
    ) * backend.sum_squares(backward):
        raise ValueError(f"{W.name} is not symmetric; pass ({W.name} + {W.name}.T) / 2.")
    return (
        W.rows.transformed(_without_diagonal)
        if isinstance(W.rows, RowChunks)
        else _without_diagonal(W.rows, 0)
    )


def _without_diagonal(W: Array | Sparse, first_row: int) -> Array | Sparse:
    sparse = libraries_of(W)[1]
    if not W.diagonal(first_row).any():
        return W
    if not is_sparse(W):
        W = W.copy()
        _fill_diagonal(W, first_row, 0)
        return W
    W = W.tocoo()
    return as_csr(
        sparse.coo_array((W.data * (W.row + first_row != W.col), (W.row, W.col)), W.shape)
    )


def matrix_walk(backend: Backend, W: Array | Sparse) -> Walk:
    def times(panel: Array, scale: float) -> Array:
        return backend.collected(backend.product(W, panel, scale))

    n = W.shape[0]
    walk = walk_of(
        backend, times, n, W.dtype, "The affinities between different points are all zero."
    )
    if isinstance(W, RowChunks) or not is_sparse(W):
        return walk
    # Dividing the entries once saves a pass over the panel at every step.
    divided = backend.gather(W, 0, backend.xp.arange(n), walk.roots[:, 0] ** -2)
    return walk._replace(step=partial(backend.product, divided))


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

    return Walk(step, xp.sqrt(degrees))


def _tiles(points: Points) -> Iterator[tuple[slice, Array]]:
    step = max(1, TILE_ENTRIES // max(points.count, points.dims))
    for start in range(0, points.count, step):
        rows = slice(start, min(start + step, points.count))
        yield rows, points.rows(points.backend.xp.arange(rows.start, rows.stop))


def _fill_diagonal(tile: Array, first_row: int, value: float) -> None:
    each = libraries_of(tile)[0].arange(len(tile))
    tile[each, each + first_row] = value
