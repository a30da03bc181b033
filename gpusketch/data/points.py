"""Points with positive weights, and every operation of k-means that touches all of them.

Several starts run side by side, so per-point arrays have one row per start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand
from ..core.concurrency import cached_property
from .convert import densified, is_sparse
from .matrix import Matrix

_SAMPLE_BYTES = 1 << 27
PerPoint: TypeAlias = Any
"""An array whose last axis runs over the points, and which lives where they do."""


class Assignment(NamedTuple):
    labels: PerPoint
    distances: PerPoint
    """Squared, to the nearest centre."""
    inertia: Array

    def of_starts(self, starts: Array | slice | int) -> Assignment:
        return Assignment(*(part[starts] for part in self))


class Points:
    def __init__(
        self,
        backend: Backend,
        data: Operand,
        weights: Array | None = None,
        *,
        spherical: bool = False,
    ) -> None:
        """`spherical` points have length one, and so have their centres."""
        self.backend, self.data, self.weights = backend, data, weights
        self.count, self.dims = data.shape
        self.dtype, self.spherical = data.dtype, spherical
        self.sparse = data.sparse if isinstance(data, RowChunks) else is_sparse(data)

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.backend, self.data, "X")

    @cached_property
    def total_weight(self) -> float:
        return (
            self.count if self.weights is None else float(self.backend.to_host(self.weights.sum()))
        )

    @property
    def entries(self) -> int | None:
        """How many are stored, if the points are sparse."""
        if not self.sparse:
            return None
        return self.data.count_stored() if isinstance(self.data, RowChunks) else self.data.nnz

    @cached_property
    def most_to_hold(self) -> float:
        """How many may be copied into a sample."""
        if not isinstance(self.data, RowChunks):
            return self.count
        per_point = self.dims if self.entries is None else 2 * self.entries / self.count + 1
        return _SAMPLE_BYTES / (per_point * self.dtype.itemsize)

    def each(
        self, function: Callable[..., Any], outputs: int, *given: PerPoint
    ) -> Sequence[PerPoint]:
        """The arrays of function(some Points in memory, their part of each given array), joined."""
        if not isinstance(self.data, RowChunks):
            return function(self, *given)
        parts = self.data.map(
            lambda backend, rows, chunk: function(
                Points(backend, chunk), *(a[:, rows] for a in given)
            )
        )
        return [self.backend.xp.concatenate(side, axis=1) for side in zip(*parts, strict=True)]

    def sketched(self, data: Operand) -> Points:
        """The same points, with other coordinates."""
        return type(self)(self.backend, data, self.weights)

    def subset(self, indices: Array, weights: Array | None = None) -> Points:
        ones = self.backend.xp.ones(len(indices), self.dtype)
        rows = self.backend.gather(self.data, 0, indices, ones)
        return Points(self.backend, rows, weights, spherical=self.spherical)

    def kept(self, mask: Array) -> Points:
        """The points that the mask marks, in the same place and with their weights."""
        indices = self.backend.xp.flatnonzero(mask)
        weights = None if self.weights is None else self.weights[indices]
        if isinstance(self.data, RowChunks):
            rows = self.data.kept(self.backend.to_host(mask))
            return type(self)(self.backend, rows, weights, spherical=self.spherical)
        return self.subset(indices, weights)

    def rows(self, indices: Array) -> Array:
        """Dense, with the shape of `indices` plus one axis."""
        rows = self.subset(indices.ravel()).data
        return densified(rows).reshape(*indices.shape, self.dims)

    def total(self, costs: Array) -> Array:
        """Weighted sums over the last axis, in float64."""
        weighted = costs if self.weights is None else costs * self.weights
        return self.backend.row_sums(weighted.reshape(-1, self.count)).reshape(costs.shape[:-1])

    def assign(self, centres: Array) -> Assignment:
        labels, distances = self.each(
            lambda own: own.backend.nearest_centres(own.data, own.backend.load(centres)), 2
        )
        return Assignment(labels, distances, self.total(distances))

    def sums(self, labels: Array, k: int, previous: Array | None = None) -> tuple[Array, Array]:
        return self.backend.centre_sums(self.data, self.weights, labels, k, previous)

    def occupied(self, labels: Array, k: int) -> int:
        xp = self.backend.xp
        used = xp.zeros(k, bool)
        used[labels.ravel()] = True
        return int(self.backend.to_host(used.sum()))

    def draw(self, costs: Array | None, uniforms: Array) -> Array:
        """Points drawn in proportion to weight times cost: a row of `uniforms` per row of costs."""
        xp = self.backend.xp
        if costs is None and self.weights is None:
            return (uniforms * self.count).astype(np.int64)
        if costs is None:
            return self.draw(xp.ones((1, self.count), self.dtype), uniforms.reshape(1, -1)).reshape(
                uniforms.shape
            )
        running = (costs if self.weights is None else costs * self.weights).cumsum(
            axis=1, dtype=np.float64
        )
        totals, rows = running[:, -1:].copy(), xp.arange(len(costs))[:, None]
        # Row s is moved to [s, s + 1], so that one search serves all.
        running /= xp.where(totals > 0, totals, 1.0)
        running += rows
        found = xp.searchsorted(running.ravel(), uniforms * (1 - 1e-12) + rows, "right")
        return xp.minimum(found - rows * self.count, self.count - 1)

    def lowered_costs(self, costs: PerPoint, candidates: Array) -> PerPoint:
        """The costs if each of each start's candidates were a centre: (starts, trials, count)."""
        after = self.backend.squared_distances(self.data, candidates.reshape(-1, self.dims))
        after = after.reshape(*candidates.shape[:2], -1)
        return after if costs is None else self.backend.xp.minimum(after, costs[:, None], out=after)

    def best_candidates(self, costs: Array | None, candidates: Array) -> tuple[Array, Array]:
        """For each start, the candidate centre that lowers the costs most, and the new costs."""
        after = self.lowered_costs(costs, candidates)
        each, best = self.backend.xp.arange(len(candidates)), self.total(after).argmin(axis=1)
        return candidates[each, best], after[each, best]

    def distances(self, centres: Array) -> Operand:
        return self.backend.xp.sqrt(self.backend.squared_distances(self.data, centres)).T

    def farthest(self, costs: Array, count: int) -> tuple[Array, Array]:
        """The coordinates and costs of the costliest points."""
        indices = self.backend.xp.argsort(-costs, kind="stable")[:count]
        return self.rows(indices), costs[indices]

    def apply(self, function: Callable[[Array], Array], costs: PerPoint) -> PerPoint:
        return function(costs)

    def costs_at(self, costs: Array, indices: Array) -> Array:
        return costs[0][indices]

    def excess(self, costs: Array, level: float) -> float:
        """The weighted sum of what the costs have above `level`."""
        above = self.apply(lambda own: (own - level) * (own > level), costs)
        return float(self.backend.to_host(self.total(above).sum()))

    def importance_sample(self, costs: Array, floor: float, uniforms: Array) -> Points:
        """Points drawn in proportion to cost plus `floor`, and weighted to undo that."""
        indices = self.draw(self.apply(lambda own: own + floor, costs), uniforms[None])[0]
        return self.subset(
            indices, floor / (self.costs_at(costs, indices).astype(np.float64) + floor)
        )
