"""An approximate inverse of a graph's normalised Laplacian.

The method is smoothed aggregation (Vanek, Mandel and Brezina 1996). The levels are built on the
host and applied on the back end, in float64.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Graph, Sparse
from ..graph.coarsening import Coarsening, coarsened
from ..linalg.small import times
from .tuning import TUNING

# Coarsening takes integer weights. With this mean, rounding them up keeps weak links weak.
_MEAN_WEIGHT = 256
# The method's own damping of a Jacobi step, over the largest eigenvalue.
_DAMPING = 4 / 3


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
        host = sp.csr_array(backend.to_host(W), dtype=np.float64)
        laplacian, roots = _normalised_laplacian(host)
        self.backend = backend
        self.roots = backend.load(roots[:, None])
        self.laplacian = backend.load(laplacian)
        self._levels: list[_Level] = []
        weights = np.ceil(host.data * (_MEAN_WEIGHT / host.data.mean())).astype(np.int64)
        graph = Graph(host.indptr, host.indices, weights, np.ones(len(roots), np.int64))
        # The entries that one visit to the level above may spend on this one.
        affordable = float(TUNING.most_level_work * laplacian.nnz)
        last_repeated = TUNING.repeated_levels if backend.costs.launches_dominate else np.inf
        while len(roots) > TUNING.coarsest_nodes:
            labels, graph = _aggregates(graph)
            steps = _jacobi_steps(laplacian)
            prolong, roots = _prolongator(laplacian, steps, labels, roots)
            restrict = prolong.T.tocsr()
            loaded = backend.load(laplacian) if self._levels else self.laplacian
            twice = 0 < len(self._levels) <= last_repeated and 2 * laplacian.nnz <= affordable
            if twice:
                affordable /= 2
            self._levels.append(
                _Level(twice, loaded, *map(backend.load, (steps[:, None], prolong, restrict)))
            )
            laplacian = restrict @ (laplacian @ prolong)
        values, vectors = np.linalg.eigh(laplacian.toarray())
        self._inverse = backend.load(vectors / np.maximum(values, 1e-15) @ vectors.T)

    def solve(self, residuals: Array, depth: int = 0) -> Array:
        """Return the result of one symmetric cycle, a W-cycle on the levels that can afford it."""
        if depth == len(self._levels):
            return copied(times(self._inverse, residuals))
        level = self._levels[depth]
        x = self._visit(residuals, depth)
        if level.twice:
            left = self._left(level, x, residuals)
            _add(x, self._visit(left, depth))
        return x

    def _visit(self, residuals: Array, depth: int) -> Array:
        """Return the result of a Jacobi step, a correction from the next level, and a last step."""
        product = self.backend.product
        level = self._levels[depth]
        x = _scaled(level.steps, residuals)
        coarse = product(level.restrict, self._left(level, x, residuals))
        _add(x, product(level.prolong, self.solve(coarse, depth + 1)))
        _relax(x, product(level.laplacian, x, -1.0), residuals, level.steps)
        return x

    def _left(self, level: _Level, x: Array, residuals: Array) -> Array:
        """Return the residuals that x leaves."""
        left = self.backend.product(level.laplacian, x, -1.0)
        _add(left, residuals)
        return left


@fused
def _scaled(steps: Array, residuals: Array) -> Array:
    return steps * residuals


@fused
def _add(total: Array, term: Array) -> None:
    total += term


@fused
def _relax(x: Array, minus_image: Array, residuals: Array, steps: Array) -> None:
    """Add a Jacobi step to x. Its image under the Laplacian comes negated, and is used up."""
    minus_image += residuals
    minus_image *= steps
    x += minus_image


def _normalised_laplacian(W: Any) -> tuple[Any, Array]:
    """Return I - D^-1/2 W D^-1/2, and the square roots of the degrees."""
    degrees = W.sum(axis=1)
    roots = np.sqrt(np.where(degrees > 0, degrees, 1))
    scaled = W.data / (np.repeat(roots, np.diff(W.indptr)) * roots[W.indices])
    normalised = sp.csr_array((scaled, W.indices, W.indptr), W.shape)
    return sp.eye_array(len(roots), format="csr") - normalised, roots


def _aggregates(graph: Graph) -> Coarsening:
    """Coarsen the graph until it has shrunk enough for one level."""
    nodes = count = len(graph.sizes)
    labels = np.arange(nodes)
    graph = graph._replace(sizes=np.ones(nodes, np.int64))
    capacity = TUNING.aggregate_nodes
    while count > 1 and count * TUNING.least_shrinking > nodes:
        coarse = coarsened(graph, capacity, salt=count, pool_isolated=True)
        assert coarse is not None
        labels = coarse.labels[labels]
        graph = coarse.graph
        if 2 * len(graph.sizes) >= count:  # A hub's leaves need more room.
            capacity *= 2
        count = len(graph.sizes)
    return Coarsening(labels, graph)


def _jacobi_steps(laplacian: Any) -> Array:
    """Return each row's step length, damped by that row's bound on the spectrum."""
    diagonal = laplacian.diagonal()
    scales = np.where(diagonal > 1e-14, 1 / np.sqrt(np.maximum(diagonal, 1e-14)), 0)
    # SciPy's own `abs` would first sort every row.
    magnitudes = sp.csr_array(
        (np.abs(laplacian.data), laplacian.indices, laplacian.indptr), laplacian.shape
    )
    bounds = magnitudes @ scales * scales
    return _DAMPING * scales**2 / np.maximum(bounds, 1.5)


def _prolongator(laplacian: Any, steps: Array, labels: Array, roots: Array) -> tuple[Any, Array]:
    """Return the map from the aggregates to the nodes, and the aggregates' roots of degrees.

    It takes those roots to the nodes' own, so every level shares the Laplacian's null space.
    """
    coarse_roots = np.sqrt(np.bincount(labels, roots**2))
    index = laplacian.indices.dtype
    rows = np.arange(len(roots) + 1, dtype=index)
    shape = len(roots), len(coarse_roots)
    plain = sp.csr_array((roots / coarse_roots[labels], labels.astype(index), rows), shape)
    smoothing = laplacian @ plain
    if smoothing.nnz > TUNING.most_fill * len(roots):
        return plain, coarse_roots
    smoothing.data *= np.repeat(steps, np.diff(smoothing.indptr))
    return plain - smoothing, coarse_roots
