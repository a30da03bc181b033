"""Nearest neighbours, and the graph that links them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, Sparse
from ..inputs.convert import csr_of, is_sparse, libraries_of, working_dtype
from ..inputs.options import warn
from ..points import Points
from .components import joined

TILE_ENTRIES = 1 << 22


class Neighbours(NamedTuple):
    indices: Array
    squares: Array
    """Squared distances, nearest first."""


class Copies(NamedTuple):
    """Equal rows, on the host."""

    firsts: HostInts
    """One row of each kind."""
    kinds: HostInts
    """Each row's place in `firsts`."""


class NeighbourGraph(NamedTuple):
    matrix: Sparse
    merged: Sparse
    """With a node for each kind of row, if there are `copies`; else `matrix`."""
    copies: Copies | None = None


def nearest(points: Points, k: int) -> Neighbours:
    """Each point's k nearest others, or all of them."""
    backend, xp, k = points.backend, points.backend.xp, min(k, points.count - 1)
    if k and not is_sparse(points.data):
        return Neighbours(*backend.nearest_neighbours(points.data, k))
    found = Neighbours(*(xp.empty((points.count, k), kind) for kind in (np.int64, points.dtype)))
    for rows, targets in tiles_of(points) if k else ():
        tile = backend.squared_distances(points.data, targets)
        fill_diagonal(tile, rows.start, np.inf)
        found.indices[rows], found.squares[rows] = smallest(tile, k)
    return found


def copies_among(points: Points, found: Neighbours) -> Copies:
    indices, squares = map(points.backend.to_host, found)
    own, rank = np.nonzero(squares == 0)
    kinds = joined(points.count, own, indices[own, rank])
    return Copies(np.unique(kinds, return_index=True)[1], kinds)


def neighbour_graph(points: Points, n_neighbors: int, k: int, *, adapt: bool) -> NeighbourGraph:
    """1 between mutual neighbours and 1/2 otherwise. As in scikit-learn, a point counts as one of
    its own neighbours.

    That graph fails where copies of a row fill its list, or where a list must reach beyond a
    cluster. To `adapt` is to count equal rows once, and to weaken the links that reach far.
    """
    backend, n, found = points.backend, points.count, nearest(points, n_neighbors - 1)
    repeated = n > 1 and _are_crowded(points, found)
    if not adapt and k > 1 and (repeated or k * n_neighbors > 1.5 * n):
        cause = "Many rows are equal" if repeated else f"{n} points make only {k} small clusters"
        warn(f"{cause}, so {n_neighbors} neighbours say little; affinity='auto' adapts to that.")
    if adapt and repeated and len((copies := copies_among(points, found)).firsts) >= max(k, 2):
        return _graph_of_kinds(points, copies, n_neighbors - 1, k)
    few = adapt and 1 < n < 2 * k * n_neighbors
    weights = _weakened(points, found, k) if few else backend.xp.ones_like(found.squares)
    graph = _symmetric(n, backend.xp.arange(n), found.indices, weights)
    return NeighbourGraph(graph, graph)


def graph_of_distances(backend: Backend, distances: Any, n_neighbors: int) -> Sparse:
    """The same graph from given distances. A sparse matrix has those that it stores, zeros too."""
    from sklearn.neighbors import NearestNeighbors, sort_graph_by_row_values

    if is_sparse(distances):
        distances = sort_graph_by_row_values(distances.tocsr(), True, warn_when_not_sorted=False)
    search = NearestNeighbors(n_neighbors=n_neighbors, metric="precomputed").fit(distances)
    targets, own = (
        search.kneighbors(distances, return_distance=False),
        np.arange(distances.shape[0]),
    )
    weights = (targets != own[:, None]).astype(working_dtype(distances.dtype, "X"))
    return backend.load(_symmetric(len(own), own, targets, weights))


def _are_crowded(points: Points, found: Neighbours) -> bool:
    """Whether copies take half of some list, or a fiftieth of all."""
    shares = (found.squares == 0).mean(axis=1)
    return bool(points.backend.to_host((shares.max() >= 0.5) | (shares.mean() >= 0.02)))


def _weakened(points: Points, found: Neighbours, k: int) -> Array:
    """1 up to the typical distance within a cluster of average size, and then distance^-6."""
    xp, rank = points.backend.xp, min(points.count // k, found.squares.shape[1]) // 2
    reach = xp.sort(found.squares[:, max(rank - 1, 0)])[points.count // 2]
    ratios = reach / xp.where(found.squares > 0, found.squares, 1)
    return xp.where(found.squares > reach, xp.maximum(ratios, 1e-3) ** 3, 1).astype(points.dtype)


def _graph_of_kinds(points: Points, copies: Copies, others: int, k: int) -> NeighbourGraph:
    """A row links to the first copies of its nearest other kinds, and as much to its own."""
    xp, (firsts, kinds) = points.backend.xp, map(points.backend.load, copies)
    distinct, each = points.subset(firsts), xp.arange(points.count)
    found = nearest(distinct, others)
    own = (others * (firsts[kinds] != each)).astype(points.dtype)
    weights = xp.concatenate([_weakened(distinct, found, k)[kinds], own[:, None]], axis=1)
    targets = xp.concatenate([found.indices[kinds], kinds[:, None]], axis=1)
    return NeighbourGraph(
        _symmetric(points.count, each, firsts[targets], weights),
        _symmetric(distinct.count, kinds, targets, weights),
        copies,
    )


def _symmetric(n: int, sources: Array, targets: Array, weights: Array) -> Sparse:
    """(W + W') / 2, where W links each source to its row of targets."""
    xp, index = libraries_of(weights)[0], np.int32 if n < 2**31 else np.int64
    own = xp.broadcast_to(sources[:, None], targets.shape).astype(index).ravel()
    others, halves = targets.astype(index).ravel(), weights.ravel() / 2
    ends = xp.concatenate([own, others]), xp.concatenate([others, own])
    return csr_of(xp.concatenate([halves, halves]), *ends, (n, n))


def smallest(values: Array, k: int) -> tuple[Array, Array]:
    """The places and values of each row's k smallest entries, in order."""
    xp = libraries_of(values)[0]
    places = xp.sort(xp.argpartition(values, k - 1, axis=1)[:, :k], axis=1)
    found = xp.take_along_axis(values, places, axis=1)
    order = xp.argsort(found, axis=1, kind="stable")
    return xp.take_along_axis(places, order, axis=1), xp.take_along_axis(found, order, axis=1)


def tiles_of(points: Points) -> Iterator[tuple[slice, Array]]:
    """Runs of points, dense, whose distances to all others fill one tile."""
    step = max(1, TILE_ENTRIES // max(points.count, points.dims))
    for start in range(0, points.count, step):
        rows = slice(start, min(start + step, points.count))
        yield rows, points.rows(points.backend.xp.arange(rows.start, rows.stop))


def fill_diagonal(tile: Array, first_row: int, value: float) -> None:
    each = libraries_of(tile)[0].arange(len(tile))
    tile[each, each + first_row] = value
