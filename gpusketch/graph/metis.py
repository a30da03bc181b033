"""Partitions from METIS, run on a graph that label propagation has shrunk.

METIS coarsens by matching, which at best halves a graph per level and barely shrinks a power-law
one. Merging whole neighbourhoods first is several times faster, and cuts about as few edges.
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
from .coarsening import coarsened
from .tuning import TUNING


def graph_of(backend: Backend, matrix: Sparse, *, symmetric: bool) -> Graph:
    """Return the undirected graph of a square CSR matrix, in the same memory."""
    if symmetric:
        weights = _edge_weights(backend, matrix)
        return Graph(matrix.indptr, matrix.indices, weights, _sizes(matrix.indptr))
    # A node lists its edges out, and then in. A pair that is joined both ways is listed twice.
    xp = libraries_of(matrix)[0]
    out, back = _both_ways(backend, matrix)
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
    """Return the graph [[0, A], [A', 0]], whose nodes are the rows and then the columns."""
    xp = backend.xp
    out, back = _both_ways(backend, matrix)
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
    """Return the edges by row and by column, with indices wide enough for both together."""
    weights = _edge_weights(backend, matrix)
    # The transposing kernels take floats, which are exact here.
    links = matrix if weights is None else with_values(matrix, weights.astype(np.float64))
    index = np.int32 if max(2 * matrix.nnz, sum(matrix.shape)) < 2**31 else np.int64

    def edges(side: Sparse) -> _Edges:
        layout = side.indptr.astype(index, copy=False), side.indices.astype(index, copy=False)
        return _Edges(*layout, None if weights is None else side.data.astype(np.int64))

    return edges(links), edges(backend.transpose(links).tocsr())


def partition_graph(graph: Graph, parts: int, rng: np.random.Generator) -> Array:
    """Return a label below `parts` for each node, for parts of like size with few edges between."""
    xp = libraries_of(graph.sizes)[0]
    if parts == 1:
        return xp.zeros(len(graph.sizes), np.int32)
    kernels = graph_kernels(graph)
    total = int(graph.sizes.sum())
    salt = int(rng.integers(2**31))
    least_nodes = TUNING.nodes_per_part * parts
    finer: list[tuple[Graph, Array]] = []
    while len(graph.sizes) > max(TUNING.metis_nodes, 2 * least_nodes):
        # Nodes without edges never merge, and must not stop the others from doing so.
        linked = xp.count_nonzero(graph.indptr[1:] - graph.indptr[:-1])
        least_merged = TUNING.least_merged * linked
        coarse = coarsened(graph, total // least_nodes, salt, least_merged=least_merged)
        if coarse is None:
            break
        finer.append((graph, coarse.labels))
        graph = coarse.graph
    # Only the coarsest graph leaves a GPU.
    labels = xp.asarray(_metis(Graph(*map(to_host, graph)), parts, salt))
    capacity = int(TUNING.imbalance * total / parts)
    while finer:
        graph, merged_into = finer.pop()
        labels = kernels.propagate_labels(
            graph, labels[merged_into], capacity, TUNING.propagation_rounds, salt
        )
    return labels.astype(np.int32)


def _metis(graph: Graph, parts: int, seed: int) -> Array:
    import pymetis

    # METIS forbids loops, and its answer depends on the order of the edges.
    links = adjacency_of(graph)
    index = pymetis.zero_copy_dtype()
    found = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(links.indptr.astype(index), links.indices.astype(index)),
        vweights=graph.sizes.astype(index),
        eweights=links.data.astype(index) if links.nnz else None,
        recursive=True,
        options=pymetis.Options(
            seed=seed, ufactor=TUNING.metis_slack, ncuts=8 if links.nnz < 5000 else 1
        ),
    )
    return np.asarray(found.vertex_part, dtype=graph.indices.dtype)


def _edge_weights(backend: Backend, matrix: Sparse) -> Array | None:
    """Return the entries' magnitudes as positive integers, or None if all entries are equal."""
    xp = libraries_of(matrix)[0]
    values = matrix.data
    if not np.ptp(extremes_of(values)):
        return None
    weights = xp.abs(values, dtype=np.float64)
    weights *= TUNING.mean_weight / (backend.row_sums(weights[None])[0] / len(weights))
    return xp.maximum(xp.ceil(weights, out=weights), 1, out=weights).astype(np.int64)


def _sizes(indptr: Array) -> Array:
    """Return each node's size, which counts its entries.

    Balancing entries, not nodes, spreads the energy over the blocks and so lowers the error.
    """
    return (indptr[1:] - indptr[:-1]).astype(np.int64) + 1
