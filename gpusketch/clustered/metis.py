"""Partitions from METIS, run on a graph that label propagation has shrunk.

METIS coarsens by matching, which at best halves a graph per level and barely shrinks a power-law
one. Merging whole neighbourhoods first (Meyerhenke, Sanders and Schulz 2014) is several times
faster and cuts about as few edges.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import graph_kernels, host_backend
from ..backends.graphs import adjacency_of
from ..backends.structures import Array, Graph, HostInts, Sparse

_SMALL_ENOUGH = 2000
_CLUSTERS_PER_PART = 20
# Blocks need not be equal, and some slack lets more edges stay inside them.
_IMBALANCE, _METIS_SLACK = 1.3, 60
_COARSENING_ROUNDS, _POLISHING_ROUNDS = 2, 2
_MEAN_WEIGHT = 16


def graph_of(matrix: Sparse, *, symmetric: bool) -> Graph:
    """The undirected graph of a square host CSR matrix."""
    if not symmetric:
        weights = _edge_weights(matrix)
        matrix = _with_values(matrix, weights) + _mirrored(matrix, weights)
    return Graph(matrix.indptr, matrix.indices, _edge_weights(matrix), _sizes(matrix.indptr))


def bipartite_graph_of(matrix: Sparse) -> Graph:
    """The graph [[0, A], [A', 0]]: rows first, then columns."""
    (m, n), weights = matrix.shape, _edge_weights(matrix)
    mirror = _mirrored(matrix, weights)
    index: Any = np.int32 if max(2 * matrix.nnz, m + n) < 2**31 else np.int64
    indptr = np.concatenate([matrix.indptr, mirror.indptr[1:]], dtype=index)
    indices = np.concatenate([matrix.indices, mirror.indices], dtype=index)
    indptr[m + 1 :] += matrix.nnz
    indices[: matrix.nnz] += m
    both = None if weights is None else np.concatenate([weights, mirror.data])
    return Graph(indptr, indices, both, _sizes(indptr))


def partition_graph(graph: Graph, parts: int, rng: np.random.Generator) -> Array:
    """A label below `parts` for each node: parts of about equal size, with few edges between."""
    total = int(graph.sizes.sum())
    if parts == 1:
        return np.zeros(len(graph.sizes), np.int32)
    kernels, salt = graph_kernels(), int(rng.integers(2**31))
    finer: list[tuple[Graph, Array]] = []
    while len(graph.sizes) > max(_SMALL_ENOUGH, 2 * _CLUSTERS_PER_PART * parts):
        singletons = np.arange(len(graph.sizes), dtype=graph.indices.dtype)
        capacity = total // (_CLUSTERS_PER_PART * parts)
        labels = kernels.propagate_labels(graph, singletons, capacity, _COARSENING_ROUNDS, salt)
        used = np.bincount(labels) > 0
        if used.sum() > 0.8 * len(labels):
            break
        labels = (np.cumsum(used, dtype=labels.dtype) - 1)[labels]
        finer.append((graph, labels))
        graph = kernels.contract(graph, labels)
    labels = _metis(graph, parts, salt)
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


def _edge_weights(matrix: Sparse) -> HostInts | None:
    """METIS takes positive integers, so magnitudes are rounded up to a fraction of their mean."""
    values = matrix.data
    if not len(values) or values.min() == values.max():
        return None
    weights = np.abs(values, dtype=np.float64)
    weights *= _MEAN_WEIGHT / weights.mean()
    return np.maximum(np.ceil(weights, out=weights), 1, out=weights).astype(np.int64)


def _with_values(matrix: Sparse, values: Array | None) -> Sparse:
    data = np.ones(matrix.nnz, np.int8) if values is None else values
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _mirrored(matrix: Sparse, weights: HostInts | None) -> Sparse:
    """The transpose of `_with_values`. The threaded kernel takes floats, which are exact here."""
    links = matrix if weights is None else _with_values(matrix, weights.astype(np.float64))
    mirror = host_backend().transpose(links).tocsr()
    return _with_values(mirror, None if weights is None else mirror.data.astype(np.int64))


def _sizes(indptr: Array) -> HostInts:
    """Balancing entries, not nodes, spreads the energy over the blocks and so lowers the error."""
    return np.diff(indptr).astype(np.int64) + 1
