"""The graph that links nearest neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, Sparse
from ..core.options import warn
from ..data.convert import as_floats, csr_of, is_sparse, libraries_of, rows_of
from ..data.points import Points
from .components import joined
from .neighbours import Neighbours
from .neighbours.exhaustive import TILE_ENTRIES, smallest

Search = Callable[[Points, int], Neighbours]
_MOST_TO_SEARCH_TWICE = 5000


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


def copies_among(points: Points, found: Neighbours) -> Copies:
    indices, squares = map(points.backend.to_host, found)
    own, rank = np.nonzero(squares == 0)
    kinds = joined(points.count, own, indices[own, rank])
    return Copies(np.unique(kinds, return_index=True)[1], kinds)


def neighbour_graph(
    nearest: Search, points: Points, n_neighbors: int, k: int, *, adapt: bool
) -> NeighbourGraph:
    """1 between mutual neighbours and 1/2 otherwise. As in scikit-learn, a point counts as one of
    its own neighbours.

    That graph fails where copies of a row fill its list, or where a list must reach beyond a
    cluster. To `adapt` is to count equal rows once, and to weaken the links that reach far.
    """
    backend, n = points.backend, points.count
    if adapt and n > _MOST_TO_SEARCH_TWICE:
        copies = copies_among(points, _likeliest_copies(points))
        shares = np.minimum((np.bincount(copies.kinds)[copies.kinds] - 1) / (n_neighbors - 1), 1)
        if _are_crowded(shares) and len(copies.firsts) >= max(k, 2):
            return _graph_of_kinds(nearest, points, copies, n_neighbors - 1, k)
    found = nearest(points, n_neighbors - 1)
    repeated = n > 1 and bool(backend.to_host(_are_crowded((found.squares == 0).mean(axis=1))))
    if not adapt and k > 1 and (repeated or k * n_neighbors > 1.5 * n):
        cause = "Many rows are equal" if repeated else f"{n} points make only {k} small clusters"
        warn(f"{cause}, so {n_neighbors} neighbours say little; affinity='auto' adapts to that.")
    if adapt and repeated and len((copies := copies_among(points, found)).firsts) >= max(k, 2):
        return _graph_of_kinds(nearest, points, copies, n_neighbors - 1, k)
    weights = _weakened(points, found, k) if adapt else backend.xp.ones_like(found.squares)
    graph = _symmetric(n, backend.xp.arange(n), found.indices, weights)
    return NeighbourGraph(graph, graph)


def nearest_given(distances: Any, k: int) -> Neighbours:
    """From a host matrix of distances. A sparse one has those that it stores, zeros too."""
    if not is_sparse(distances):
        indices, lengths = smallest(as_floats(distances, "X"), min(k, distances.shape[1]))
    else:
        rows = distances.tocsr()
        if (fewest := np.diff(rows.indptr).min()) < k:
            raise ValueError(f"n_neighbors={k}, but a row of X stores only {fewest} distances.")
        chosen = np.lexsort((rows.data, rows_of(rows)))[rows.indptr[:-1, None] + np.arange(k)]
        indices, lengths = rows.indices[chosen], as_floats(rows.data[chosen], "X")
    if lengths.min() < 0:
        raise ValueError("Negative values in data: X must hold distances.")
    return Neighbours(indices, lengths**2)


def graph_of_distances(backend: Backend, distances: Any, n_neighbors: int) -> Sparse:
    if distances.shape[0] != distances.shape[1]:
        raise ValueError(f"A matrix of distances must be square; got shape {distances.shape}.")
    (targets, squares), own = nearest_given(distances, n_neighbors), np.arange(distances.shape[0])
    weights = (targets != own[:, None]).astype(squares.dtype)
    return backend.load(_symmetric(len(own), own, targets, weights))


def _are_crowded(shares: Array) -> Any:
    """Whether copies take half of some list, or a fiftieth of all."""
    return (shares.max() >= 0.5) | (shares.mean() >= 0.02)


def _likeliest_copies(points: Points) -> Neighbours:
    """Each row's predecessor along two random directions, without the cost of a search.

    The distance is only told apart from zero.
    """
    backend, xp = points.backend, points.backend.xp
    keys = backend.product(points.data, backend.gaussian(points.dims, 2, points.dtype, 0, 0))
    order = xp.lexsort(keys.T)
    before, apart = xp.empty_like(order), xp.ones(points.count, bool)
    before[order] = xp.roll(order, 1)
    alike, step = (
        xp.flatnonzero((keys == keys[before]).all(axis=1)),
        TILE_ENTRIES // points.dims + 1,
    )
    for rows in (alike[top : top + step] for top in range(0, len(alike), step)):
        apart[rows] = (points.rows(rows) != points.rows(before[rows])).any(axis=1)
    return Neighbours(before[:, None], apart[:, None])


def _weakened(points: Points, found: Neighbours, k: int) -> Array:
    """1 up to the typical distance within a cluster of average size, and then distance^-6.

    That is for clusters too small to fill a list. Among many points it would cut off the outliers.
    """
    if not 1 < points.count < 2 * k * (found.squares.shape[1] + 1):
        return points.backend.xp.ones_like(found.squares)
    xp, rank = points.backend.xp, min(points.count // k, found.squares.shape[1]) // 2
    reach = xp.sort(found.squares[:, max(rank - 1, 0)])[points.count // 2]
    ratios = reach / xp.where(found.squares > 0, found.squares, 1)
    return xp.where(found.squares > reach, xp.maximum(ratios, 1e-3) ** 3, 1).astype(points.dtype)


def _graph_of_kinds(
    nearest: Search, points: Points, copies: Copies, others: int, k: int
) -> NeighbourGraph:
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
