"""The graph that links nearest neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, Sparse
from ..core.log import info
from ..core.options import warn
from ..core.selection import smallest
from ..data.convert import as_floats, csr_of, is_sparse, libraries_of, rows_of
from ..data.points import Points
from .components import joined
from .neighbours import Neighbours, Search, nearest
from .neighbours.exhaustive import TILE_ENTRIES
from .tuning import TUNING


class Copies(NamedTuple):
    """The kinds of rows, on the host. Equal rows are of one kind."""

    firsts: HostInts
    """One row of each kind."""
    kinds: HostInts
    """Each row's place in `firsts`."""


class NeighbourGraph(NamedTuple):
    matrix: Sparse
    """The graph with a node for each row."""
    merged: Sparse
    """The graph to cluster, in which equal rows may share a node."""
    nodes: Array | None = None
    """Each row's node in `merged`, if they do."""


def neighbour_graph(
    points: Points,
    n_neighbors: int,
    k: int,
    search: Search | None,
    rng: np.random.Generator | None,
    *,
    adapt: bool,
) -> NeighbourGraph:
    """Return the graph with weight 1 between mutual neighbours, and 1/2 between other neighbours.

    As in scikit-learn, a point counts as one of its own neighbours. That graph fails where copies
    of a row fill its list, or where a list must reach beyond one of the k clusters. To `adapt` is
    to count equal rows once, and to weaken the links that reach far.
    """
    backend = points.backend
    n = points.count
    others = n_neighbors - 1
    if adapt and n > TUNING.most_to_search_twice:
        copies = copies_among(points, _likeliest_copies(points))
        shares = np.minimum((np.bincount(copies.kinds)[copies.kinds] - 1) / others, 1)
        if _are_crowded(shares) and len(copies.firsts) >= max(k, 2):
            return _graph_of_kinds(points, copies, others, k, rng)
    found = nearest(points, others, rng=rng, search=search)
    crowded = n > 1 and bool(backend.to_host(_are_crowded((found.squares == 0).mean(axis=1))))
    if adapt and crowded:
        copies = copies_among(points, found)
        if len(copies.firsts) >= max(k, 2):
            return _graph_of_kinds(points, copies, others, k, rng)
    if not adapt and k > 1 and (crowded or k * n_neighbors > 1.5 * n):
        cause = "Many rows are equal" if crowded else f"{n} points make only {k} small clusters"
        warn(f"{cause}, so {n_neighbors} neighbours say little; affinity='auto' adapts to that.")
    weights = _link_weights(points, found, k) if adapt else backend.xp.ones_like(found.squares)
    graph = _symmetric(n, backend.xp.arange(n), found.indices, weights)
    return NeighbourGraph(graph, graph)


def copies_among(points: Points, found: Neighbours) -> Copies:
    """Return the kinds of rows, where neighbours at distance zero are of one kind."""
    indices, squares = map(points.backend.to_host, found)
    own, rank = np.nonzero(squares == 0)
    kinds = joined(points.count, own, indices[own, rank])
    return Copies(np.unique(kinds, return_index=True)[1], kinds)


def nearest_given(distances: Any, k: int) -> Neighbours:
    """Return the k nearest in each row of a host matrix of distances.

    A sparse matrix has only the distances that it stores, zeros included.
    """
    if not is_sparse(distances):
        indices, lengths = smallest(np, as_floats(distances, "X"), min(k, distances.shape[1]))
    else:
        rows = distances.tocsr()
        fewest = np.diff(rows.indptr).min()
        if fewest < k:
            raise ValueError(f"n_neighbors={k}, but a row of X stores only {fewest} distances.")
        chosen = np.lexsort((rows.data, rows_of(rows)))[rows.indptr[:-1, None] + np.arange(k)]
        indices, lengths = rows.indices[chosen], as_floats(rows.data[chosen], "X")
    if lengths.min() < 0:
        raise ValueError("Negative values in data: X must hold distances.")
    return Neighbours(indices, lengths**2)


def graph_of_distances(backend: Backend, distances: Any, n_neighbors: int) -> Sparse:
    """Return the graph that links each row of a host matrix of distances to its nearest."""
    if distances.shape[0] != distances.shape[1]:
        raise ValueError(f"A matrix of distances must be square; got shape {distances.shape}.")
    targets, squares = nearest_given(distances, n_neighbors)
    own = np.arange(distances.shape[0])
    weights = (targets != own[:, None]).astype(squares.dtype)
    return backend.load(_symmetric(len(own), own, targets, weights))


def _are_crowded(shares: Array) -> Any:
    """Return whether copies take too much of the lists, given their share of each."""
    return (shares.max() >= TUNING.crowded_list) | (shares.mean() >= TUNING.crowded_lists)


def _likeliest_copies(points: Points) -> Neighbours:
    """Return each row's predecessor along two random directions, without the cost of a search.

    In place of a distance there is zero if the two rows are equal, and otherwise one.
    """
    backend = points.backend
    xp = backend.xp
    keys = backend.product(points.data, backend.gaussian(points.dims, 2, points.dtype, 0, 0))
    order = xp.lexsort(keys.T)
    before = xp.empty_like(order)
    before[order] = xp.roll(order, 1)
    alike = xp.flatnonzero((keys == keys[before]).all(axis=1))
    differ = xp.ones(points.count, bool)
    step = TILE_ENTRIES // points.dims + 1
    for top in range(0, len(alike), step):
        rows = alike[top : top + step]
        differ[rows] = (points.rows(rows) != points.rows(before[rows])).any(axis=1)
    return Neighbours(before[:, None], differ[:, None])


def _link_weights(points: Points, found: Neighbours, k: int) -> Array:
    """Return a weight of one for each link, unless the k clusters are too small to fill two lists.

    Then, beyond the typical distance within a cluster of average size, a weight falls with the
    sixth power of the distance. Among many points that would cut off the outliers.
    """
    xp = points.backend.xp
    length = found.squares.shape[1]
    if not 1 < points.count < 2 * k * (length + 1):
        return xp.ones_like(found.squares)
    info("neighbours: %d points make small clusters, so long links are weakened", points.count)
    rank = min(points.count // k, length) // 2
    typical = xp.sort(found.squares[:, max(rank - 1, 0)])[points.count // 2]
    ratios = typical / xp.where(found.squares > 0, found.squares, 1)
    return xp.where(found.squares > typical, xp.maximum(ratios, 1e-3) ** 3, 1).astype(points.dtype)


def _graph_of_kinds(
    points: Points, copies: Copies, others: int, k: int, rng: np.random.Generator | None
) -> NeighbourGraph:
    """Return the graph in which equal rows count once.

    A row links to the first copies of its nearest other kinds, and as strongly to that of its own.
    """
    xp = points.backend.xp
    firsts, kinds = map(points.backend.load, copies)
    info("neighbours: equal rows crowd the lists, so they are merged into %d nodes", len(firsts))
    distinct = points.subset(firsts)
    each = xp.arange(points.count)
    found = nearest(distinct, others, rng=rng)
    to_own = xp.where(firsts[kinds] == each, 0, others).astype(points.dtype)
    weights = xp.concatenate([_link_weights(distinct, found, k)[kinds], to_own[:, None]], axis=1)
    targets = xp.concatenate([found.indices[kinds], kinds[:, None]], axis=1)
    return NeighbourGraph(
        _symmetric(points.count, each, firsts[targets], weights),
        _symmetric(distinct.count, kinds, targets, weights),
        kinds,
    )


def _symmetric(n: int, sources: Array, targets: Array, weights: Array) -> Sparse:
    """Return (W + W') / 2, where W links each source to its row of targets."""
    xp = libraries_of(weights)[0]
    index = np.int32 if n < 2**31 else np.int64
    own = xp.broadcast_to(sources[:, None], targets.shape).astype(index).ravel()
    others = targets.astype(index).ravel()
    halves = weights.ravel() / 2
    ends = xp.concatenate([own, others]), xp.concatenate([others, own])
    return csr_of(xp.concatenate([halves, halves]), *ends, (n, n))
