"""An approximate inverse of a graph's normalised Laplacian, by smoothed aggregation (Vanek, Mandel
and Brezina 1996). The levels are built on the host and applied on the back end, in float64."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends import graph_kernels
from ..backends.protocol import Backend
from ..backends.structures import Array, Graph, Sparse

_COARSEST, _LEAST_SHRINKING, _MOST_MERGED = 200, 3.5, 6
# Smoothing may widen the prolongator to this many entries a row. On an expander it would fill in.
_MOST_FILL = 5
_MEAN_WEIGHT, _DAMPING = 256, 4 / 3
# All visits to one level may cost this many times the finest level's one.
_MOST_WORK = 2


class _Level(NamedTuple):
    twice: bool
    """Whether each visit is repeated on what it leaves. Otherwise the levels' errors compound."""
    laplacian: Sparse
    steps: Array
    """A Jacobi step is this column times the residual."""
    prolong: Sparse
    restrict: Sparse


class Multigrid:
    def __init__(self, backend: Backend, W: Sparse) -> None:
        host = sp.csr_array(W, dtype=np.float64)
        degrees = host.sum(axis=1)
        roots = np.sqrt(np.where(degrees > 0, degrees, 1))
        scaled = host.data / (np.repeat(roots, np.diff(host.indptr)) * roots[host.indices])
        laplacian = sp.eye_array(len(roots), format="csr") - sp.csr_array(
            (scaled, host.indices, host.indptr), host.shape
        )
        self.backend, self.roots, self.laplacian = (
            backend,
            backend.load(roots[:, None]),
            backend.load(laplacian),
        )
        self._levels: list[_Level] = []
        weights = np.ceil(host.data * (_MEAN_WEIGHT / host.data.mean())).astype(np.int64)
        graph = Graph(host.indptr, host.indices, weights, np.ones(len(roots), np.int64))
        affordable = float(_MOST_WORK * laplacian.nnz)
        while len(roots) > _COARSEST:
            labels, graph = _aggregates(graph)
            steps = _jacobi_steps(laplacian)
            prolong, roots = _prolongator(laplacian, steps, labels, roots)
            restrict = prolong.T.tocsr()
            own = backend.load(laplacian) if self._levels else self.laplacian
            twice = bool(self._levels) and 2 * laplacian.nnz <= affordable
            affordable /= 1 + twice
            self._levels.append(
                _Level(twice, own, *map(backend.load, (steps[:, None], prolong, restrict)))
            )
            laplacian = restrict @ (laplacian @ prolong)
        values, vectors = np.linalg.eigh(laplacian.toarray())
        self._inverse = backend.load(vectors / np.maximum(values, 1e-15) @ vectors.T)

    def solve(self, residuals: Array, depth: int = 0) -> Array:
        """One symmetric cycle: a W-cycle, on the levels where that is affordable."""
        if depth == len(self._levels):
            return self.backend.xp.ascontiguousarray(self._inverse @ residuals)
        x = self._visit(residuals, depth)
        if (level := self._levels[depth]).twice:
            x += self._visit(residuals - self.backend.product(level.laplacian, x), depth)
        return x

    def _visit(self, residuals: Array, depth: int) -> Array:
        product, level = self.backend.product, self._levels[depth]
        x = level.steps * residuals
        left = product(level.laplacian, x, -1.0)
        left += residuals
        x += product(level.prolong, self.solve(product(level.restrict, left), depth + 1))
        left = product(level.laplacian, x, -1.0)
        left += residuals
        left *= level.steps
        x += left
        return x


def _aggregates(graph: Graph) -> tuple[Array, Graph]:
    """Each node's aggregate, and their graph. Nodes without edges share the first."""
    kernels, nodes = graph_kernels(graph), len(graph.sizes)
    labels, graph = np.arange(nodes), graph._replace(sizes=np.ones(nodes, np.int64))
    capacity = _MOST_MERGED
    while (count := len(graph.sizes)) * _LEAST_SHRINKING > nodes and count > 1:
        merged = kernels.propagate_labels(
            graph, np.arange(count, dtype=graph.indices.dtype), capacity, 2, count
        )
        merged[graph.indptr[1:] == graph.indptr[:-1]] = count
        used = np.zeros(count + 1, bool)
        used[merged] = True
        merged = (used.cumsum(dtype=merged.dtype) - 1)[merged]
        labels, graph = merged[labels], kernels.contract(graph, merged)
        capacity *= 1 if 2 * len(graph.sizes) < count else 2  # A hub's leaves need more room.
    return labels, graph


def _jacobi_steps(laplacian: Any) -> Array:
    """Damped by a bound on the spectrum, row by row."""
    diagonal = laplacian.diagonal()
    scales = np.where(diagonal > 1e-14, 1 / np.sqrt(np.maximum(diagonal, 1e-14)), 0)
    reach = abs(laplacian) @ scales * scales
    return _DAMPING * scales**2 / np.maximum(reach, 1.5)


def _prolongator(laplacian: Any, steps: Array, labels: Array, roots: Array) -> tuple[Any, Array]:
    """It maps the coarse roots of the degrees, which it returns, to the fine ones."""
    lengths, index = np.sqrt(np.bincount(labels, roots**2)), laplacian.indices.dtype
    rows = np.arange(len(roots) + 1, dtype=index)
    plain = sp.csr_array(
        (roots / lengths[labels], labels.astype(index), rows), (len(roots), len(lengths))
    )
    moved = laplacian @ plain
    if moved.nnz > _MOST_FILL * len(roots):
        return plain, lengths
    moved.data *= np.repeat(steps, np.diff(moved.indptr))
    return plain - moved, lengths
