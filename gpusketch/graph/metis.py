"""Partitions from METIS, run on a graph that label propagation has shrunk.

METIS coarsens by matching, which at best halves a graph per level and barely shrinks a power-law
one. Merging whole neighbourhoods first (Meyerhenke, Sanders and Schulz 2014) is several times
faster and cuts about as few edges.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends import graph_kernels
from ..backends.chunked import extremes_of
from ..backends.cuda.runtime import to_host
from ..backends.graphs import adjacency_of
from ..backends.protocol import Backend
from ..backends.structures import Array, Graph, Sparse
from ..data.convert import libraries_of
from ..data.matrix import with_values

_SMALL_ENOUGH = 2000
_CLUSTERS_PER_PART = 20
# Blocks need not be equal, and some slack lets more edges stay inside them.
_IMBALANCE, _METIS_SLACK = 1.3, 60
_COARSENING_ROUNDS, _POLISHING_ROUNDS = 2, 2
_MEAN_WEIGHT = 16


def graph_of(backend: Backend, matrix: Sparse, *, symmetric: bool) -> Graph:
    """The undirected graph of a square CSR matrix, in the same memory."""
    if symmetric:
        weights = _edge_weights(backend, matrix)
        return Graph(matrix.indptr, matrix.indices, weights, _sizes(matrix.indptr))
    # Each node's edges out, and then in. A pair that is joined both ways is listed twice.
    xp, (out, back) = libraries_of(matrix)[0], _both_ways(backend, matrix)
    counts = xp.stack([xp.diff(out.indptr), xp.diff(back.indptr)], axis=1)
    leaving = xp.tile(xp.asarray([True, False]), len(counts)).repeat(counts.ravel())

    def interleaved(first: Array, second: Array) -> Array:
        both = xp.empty(len(leaving), first.dtype)
        both[leaving], both[~leaving] = first, second
        return both

    weights = None if out.weights is None else interleaved(out.weights, back.weights)
    indptr = out.indptr + back.indptr
    return Graph(indptr, interleaved(out.indices, back.indices), weights, _sizes(indptr))


def bipartite_graph_of(backend: Backend, matrix: Sparse) -> Graph:
    """The graph [[0, A], [A', 0]]: rows first, then columns."""
    xp, (out, back) = backend.xp, _both_ways(backend, matrix)
    indptr = xp.concatenate([out.indptr, back.indptr[1:] + matrix.nnz])
    indices = xp.concatenate([out.indices, back.indices])
    indices[: matrix.nnz] += matrix.shape[0]
    weights = None if out.weights is None else xp.concatenate([out.weights, back.weights])
    return Graph(indptr, indices, weights, _sizes(indptr))


class _Edges(NamedTuple):
    indptr: Array
    indices: Array
    weights: Any


def _both_ways(backend: Backend, matrix: Sparse) -> tuple[_Edges, _Edges]:
    """By row and by column, with indices that are wide enough for both together."""
    weights = _edge_weights(backend, matrix)
    # The transposing kernels take floats, which are exact here.
    links = matrix if weights is None else with_values(matrix, weights.astype(np.float64))
    index = np.int32 if max(2 * matrix.nnz, sum(matrix.shape)) < 2**31 else np.int64

    def edges(side: Sparse) -> _Edges:
        layout = side.indptr.astype(index, copy=False), side.indices.astype(index, copy=False)
        return _Edges(*layout, None if weights is None else side.data.astype(np.int64))

    return edges(links), edges(backend.transpose(links).tocsr())


def partition_graph(graph: Graph, parts: int, rng: np.random.Generator) -> Array:
    """A label below `parts` for each node: parts of about equal size, with few edges between."""
    xp, total = libraries_of(graph.sizes)[0], int(graph.sizes.sum())
    if parts == 1:
        return xp.zeros(len(graph.sizes), np.int32)
    kernels, salt = graph_kernels(graph), int(rng.integers(2**31))
    finer: list[tuple[Graph, Array]] = []
    while (nodes := len(graph.sizes)) > max(_SMALL_ENOUGH, 2 * _CLUSTERS_PER_PART * parts):
        singletons, used = xp.arange(nodes, dtype=graph.indices.dtype), xp.zeros(nodes, bool)
        capacity = total // (_CLUSTERS_PER_PART * parts)
        labels = kernels.propagate_labels(graph, singletons, capacity, _COARSENING_ROUNDS, salt)
        used[labels] = True
        numbers = used.cumsum(dtype=labels.dtype)
        # Nodes without edges never merge, and must not stop the others from doing so.
        linked = xp.count_nonzero(graph.indptr[1:] - graph.indptr[:-1])
        if nodes - numbers[-1] <= 0.2 * linked:
            break
        finer.append((graph, labels := (numbers - 1)[labels]))
        graph = kernels.contract(graph, labels)
    # Only the coarsest graph leaves a GPU.
    labels = xp.asarray(_metis(Graph(*map(to_host, graph)), parts, salt))
    while finer:
        graph, clusters = finer.pop()
        capacity = int(_IMBALANCE * total / parts)
        labels = kernels.propagate_labels(
            graph, labels[clusters], capacity, _POLISHING_ROUNDS, salt
        )
    return labels.astype(np.int32)


def _metis(graph: Graph, parts: int, seed: int) -> Array:
    import pymetis

    # METIS forbids loops, and its answer depends on the order of the edges.
    links, index = adjacency_of(graph), pymetis.zero_copy_dtype()
    found = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(links.indptr.astype(index), links.indices.astype(index)),
        vweights=graph.sizes.astype(index),
        eweights=links.data.astype(index) if links.nnz else None,
        recursive=True,
        options=pymetis.Options(
            seed=seed, ufactor=_METIS_SLACK, ncuts=8 if links.nnz < 5000 else 1
        ),
    )
    return np.asarray(found.vertex_part, dtype=graph.indices.dtype)


def _edge_weights(backend: Backend, matrix: Sparse) -> Array | None:
    """METIS takes positive integers, so magnitudes are rounded up to a fraction of their mean."""
    xp, values = libraries_of(matrix)[0], matrix.data
    if not np.ptp(extremes_of(values)):
        return None
    weights = xp.abs(values, dtype=np.float64)
    weights *= _MEAN_WEIGHT / (backend.row_sums(weights[None])[0] / len(weights))
    return xp.maximum(xp.ceil(weights, out=weights), 1, out=weights).astype(np.int64)


def _sizes(indptr: Array) -> Array:
    """Balancing entries, not nodes, spreads the energy over the blocks and so lowers the error."""
    return (indptr[1:] - indptr[:-1]).astype(np.int64) + 1
