"""The graph that links nearest neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.components import joined
from ..backends.cpu import CpuBackend
from ..backends.cpu.native import instruction_sets
from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.selection import smallest
from ..backends.structures import Array, HostInts, Sparse
from ..core.log import info
from ..core.options import warn
from ..data.convert import as_floats, csr_of, is_sparse, rows_of
from ..data.points import Points
from .affinity import both_ways
from .neighbours import Neighbours, Recall, Search, nearest
from .neighbours.exhaustive import tile_entries
from .tuning import TUNING
from .walk import ones_like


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
    recall: Recall | None,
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
    limits = TUNING.crowded_list, TUNING.crowded_lists
    looks_first = adapt and n * (n - 1) > backend.costs.overhead(TUNING.copies_operations)
    if looks_first and (copies := _likeliest_copies(points)):
        shares = np.minimum((np.bincount(copies.kinds)[copies.kinds] - 1) / others, 1)
        if _are_crowded(shares, limits) and len(copies.firsts) >= max(k, 2):
            return _graph_of_kinds(points, copies, others, k, recall)
    found = nearest(points, others, recall=recall, search=search)
    crowded = n > 1 and bool(backend.to_host(_lists_are_crowded(found.squares, limits)))
    if adapt and crowded:
        copies = copies_among(points, found)
        if len(copies.firsts) >= max(k, 2):
            return _graph_of_kinds(points, copies, others, k, recall)
    if not adapt and k > 1 and (crowded or k * n_neighbors > 1.5 * n):
        cause = "Many rows are equal" if crowded else f"{n} points make only {k} small clusters"
        warn(f"{cause}, so {n_neighbors} neighbours say little; affinity='auto' adapts to that.")
    weights = _link_weights(points, found, k) if adapt else ones_like(found.squares)
    graph = _symmetric(n, None, found.indices, weights)
    return NeighbourGraph(graph, graph)


def copies_among(points: Points, found: Neighbours) -> Copies:
    """Return the kinds of rows, where neighbours at distance zero are of one kind."""
    indices, squares = map(points.backend.to_host, found[:2])
    own, rank = np.nonzero(squares == 0)
    return _copies_of(points.count, own, indices[own, rank])


def _copies_of(n: int, rows: HostInts, equals: HostInts) -> Copies:
    """Return the kinds of n rows, given pairs of equal rows on the host."""
    kinds = joined(n, rows, equals)
    return Copies(np.unique(kinds, return_index=True)[1], kinds)


def nearest_given(distances: Any, k: int) -> Neighbours:
    """Return the k nearest in each row of a host matrix of distances.

    A sparse matrix has only the distances that it stores, zeros included.
    """
    if not is_sparse(distances):
        indices, lengths = smallest(as_floats(distances, "X"), min(k, distances.shape[1]))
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
    targets, squares, _ = nearest_given(distances, n_neighbors)
    own = np.arange(distances.shape[0])
    weights = (targets != own[:, None]).astype(squares.dtype)
    return backend.load(_symmetric(len(own), None, targets, weights))


def _are_crowded(shares: Array, limits: tuple[float, float]) -> Any:
    """Return whether copies take too much of the lists, given their share of each.

    The limits are those for any one list, and for all together.
    """
    return (shares.max() >= limits[0]) | (shares.mean() >= limits[1])


@fused
def _lists_are_crowded(squares: Array, limits: tuple[float, float]) -> Any:
    return _are_crowded((squares == 0).mean(axis=1), limits)


def _likeliest_copies(points: Points) -> Copies | None:
    """Return the kinds of rows without the cost of a search, or None if no two seem equal.

    Each row is compared with its predecessor along two random directions.
    """
    backend = points.backend
    keys = backend.product(points.data, backend.gaussian(points.dims, 2, points.dtype, 0, 0))
    order = backend.xp.lexsort(copied(keys.T))
    places = np.flatnonzero(backend.to_host(_equal_to_next(keys, order)))
    if not len(places):
        return None
    pairs = backend.to_host(order)[np.stack([places, places + 1])]
    step = tile_entries(backend.costs) // points.dims + 1
    equal = [
        backend.to_host(_are_equal(points.rows(backend.load(pairs[:, top : top + step].copy()))))
        for top in range(0, len(places), step)
    ]
    return _copies_of(points.count, *pairs[:, np.concatenate(equal)])


@fused
def _equal_to_next(keys: Array, order: Array) -> Array:
    return (keys[order[:-1]] == keys[order[1:]]).all(axis=1)


@fused
def _are_equal(pairs: Array) -> Array:
    return (pairs[0] == pairs[1]).all(axis=1)


def _link_weights(points: Points, found: Neighbours, k: int) -> Array:
    """Return a weight of one for each link, unless the k clusters are too small to fill two lists.

    Then, beyond the typical distance within a cluster of average size, a weight falls with the
    sixth power of the distance. Among many points that would cut off the outliers.
    """
    length = found.squares.shape[1]
    if not 1 < points.count < 2 * k * (length + 1):
        return ones_like(found.squares)
    info("neighbours: %d points make small clusters, so long links are weakened", points.count)
    rank = min(points.count // k, length) // 2
    lengths = points.backend.xp.sort(copied(found.squares[:, max(rank - 1, 0)]))
    return _weakened(found.squares, lengths[points.count // 2])


@fused
def _weakened(squares: Array, typical: Array) -> Array:
    ratios = typical / np.where(squares > 0, squares, 1)
    return np.where(squares > typical, np.maximum(ratios, 1e-3) ** 3, 1).astype(squares.dtype)


def _graph_of_kinds(
    points: Points, copies: Copies, others: int, k: int, recall: Recall | None
) -> NeighbourGraph:
    """Return the graph in which equal rows count once.

    A row links to the first copies of its nearest other kinds, and as strongly to that of its own.
    """
    firsts, kinds = map(points.backend.load, copies)
    info("neighbours: equal rows crowd the lists, so they are merged into %d nodes", len(firsts))
    distinct = points.subset(firsts)
    found = nearest(distinct, others, recall=recall)
    links = found.indices, _link_weights(distinct, found, k)
    target_rows, target_kinds, weights = _links_of_rows(*links, firsts, kinds, others)
    return NeighbourGraph(
        _symmetric(points.count, None, target_rows, weights),
        _symmetric(distinct.count, kinds, target_kinds, weights),
        kinds,
    )


@fused
def _links_of_rows(
    targets: Array, weights: Array, firsts: Array, kinds: Array, others: int
) -> tuple[Array, Array, Array]:
    """Return the rows and the kinds that each row links to, and the weights, given the kinds'."""
    is_first = firsts[kinds] == np.arange(len(kinds), like=kinds)
    to_own = np.where(is_first, 0, others).astype(weights.dtype)
    targets = np.concatenate([targets[kinds], kinds[:, None]], axis=1)
    return firsts[targets], targets, np.concatenate([weights[kinds], to_own[:, None]], axis=1)


def _symmetric(n: int, sources: Array | None, targets: Array, weights: Array) -> Sparse:
    """Return (W + W') / 2, where W links each source, by default each node, to its targets."""
    index = np.dtype(np.int32 if n < 2**31 else np.int64)
    threaded = isinstance(targets, np.ndarray) and instruction_sets()
    if not threaded or 2 * targets.size >= 2**31:
        return csr_of(*_entries(sources, targets, weights, index), (n, n))
    backend = CpuBackend()
    starts = np.arange(len(targets) + 1, dtype=index) * index.type(targets.shape[1])
    entries = weights.ravel() / 2, targets.astype(index).ravel(), starts
    halves = sp.csr_array(entries, (len(targets), n))
    if sources is not None:  # In the transpose, the sources are columns and can be renamed.
        mirrored = backend.transpose(halves)
        columns = sources.astype(index).take(mirrored.indices)
        halves = sp.csr_array((mirrored.data, columns, mirrored.indptr), (n, n))
    return backend.plus_transpose(halves)


@fused
def _entries(
    sources: Array | None, targets: Array, weights: Array, index: np.dtype[Any]
) -> tuple[Array, Array, Array]:
    sources = np.arange(len(targets), like=targets) if sources is None else sources
    own = np.broadcast_to(sources[:, None], targets.shape).astype(index).ravel()
    return both_ways(weights.ravel(), own, targets.astype(index).ravel())
