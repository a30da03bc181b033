"""The CPU primitives that choose and move the centres of k-means."""

from __future__ import annotations

import numpy as np

from ..means import Move, Moved
from ..structures import Array, Operand
from .native import Native, csr_arrays

# The kernels take an array without rows for an argument that is left out.
_NO_WEIGHTS = np.empty(0)
_NO_LABELS = np.empty((0, 0), np.int32)


class CpuCentres(Native):
    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        sums = self._empty((len(labels), k, points.shape[1]), np.float64)
        masses = np.empty((len(labels), k, 2))
        rest = (
            _or_empty(weights),
            labels,
            _NO_LABELS if previous is None else previous,
            sums,
            masses,
            self._threads,
        )
        if not isinstance(points, np.ndarray):
            self._kernels.sparse_centre_sums(*csr_arrays(points), *rest)
        else:
            self._kernels.dense_centre_sums(points, *rest)
        return sums, masses

    def move_centres(self, points: Operand, weights: Array | None, move: Move) -> Moved:
        centres = np.ascontiguousarray(move.centres)
        starts, k, _ = shape = centres.shape
        previous = move.last.labels if move.last else None
        sums, masses = self.centre_sums(points, weights, move.labels, k, previous)
        last = map(np.ascontiguousarray, move.last[1:]) if move.last else (sums[:0], masses[:0])
        means = self._empty(shape, centres.dtype)
        last_means = ahead = means[:0]
        if move.last_means is not None:
            last_means, ahead = move.last_means, self._empty(shape, centres.dtype)
        figures = np.empty((starts, 1, 4))
        how = centres, last_means, move.momentum, move.spherical
        self._kernels.move_means(sums, masses, *last, *how, means, ahead, figures, self._threads)
        moved = sums, masses, means, ahead if len(ahead) else means
        if move.distances is None:
            return Moved(*moved, None)
        figures[:, 0, 0] = self._totals(move.distances, weights)
        return Moved(*moved, figures)

    def row_sums(self, matrix: Array) -> Array:
        if matrix.flags.c_contiguous and matrix.dtype.char in "fd":
            return self._totals(matrix, None)
        return super().row_sums(matrix)

    def draw_points(self, costs: Array | None, weights: Array | None, uniforms: Array) -> Array:
        if costs is None:
            assert weights is not None
            costs, weights = weights[None], None
        drawn = np.empty(uniforms.shape, np.int64)
        given = map(np.ascontiguousarray, (costs, _or_empty(weights), uniforms))
        self._kernels.draw_points(*given, drawn, self._threads)
        return drawn

    def greedy_seeds(self, points: Operand, weights: Array | None, uniforms: Array) -> Array:
        if not isinstance(points, np.ndarray):
            return super().greedy_seeds(points, weights, uniforms)
        seeds = np.empty((uniforms.shape[1], len(uniforms)), np.int64)
        self._kernels.greedy_seeds(points, _or_empty(weights), uniforms, seeds, self._threads)
        return seeds

    def _totals(self, costs: Array, weights: Array | None) -> Array:
        totals = np.empty(len(costs))
        costs = np.ascontiguousarray(costs)
        self._kernels.weighted_totals(costs, _or_empty(weights), totals, self._threads)
        return totals


def _or_empty(weights: Array | None) -> Array:
    """Return the weights, or the empty array that the kernels take for none."""
    return _NO_WEIGHTS if weights is None else weights
