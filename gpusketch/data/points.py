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
from ..core.selection import smallest
from .convert import densified, is_sparse
from .matrix import Matrix

# A sample of points that lie on a disk or on Dask may take this much memory.
_SAMPLE_BYTES = 1 << 27

PerPoint: TypeAlias = Any
"""An array whose last axis runs over the points, and which lives where they do."""


class Assignment(NamedTuple):
    labels: PerPoint
    distances: PerPoint
    """The squared distance to the nearest centre."""
    inertia: Array

    def of_starts(self, starts: Array | slice | int) -> Assignment:
        return Assignment(*(part[starts] for part in self))


class PointsShape(NamedTuple):
    """All that a plan may know of the points."""

    rows: int
    dims: int
    entries: int | None
    """The number of stored entries, if the points are sparse."""

    def work_per_point(self, sparse_entry_work: float) -> float:
        """Return the multiply-adds of one distance, where a stored entry counts as so many."""
        return self.dims if self.entries is None else sparse_entry_work * self.entries / self.rows

    def __str__(self) -> str:
        stored = "" if self.entries is None else f" with {self.entries} entries"
        return f"{self.rows} x {self.dims}{stored}"


class Points:
    """The rows of a matrix. If they are `spherical`, they and their centres have length one."""

    def __init__(
        self,
        backend: Backend,
        data: Operand,
        weights: Array | None = None,
        *,
        spherical: bool = False,
    ) -> None:
        self.backend = backend
        self.data = data
        self.weights = weights
        self.spherical = spherical
        self.count, self.dims = data.shape
        self.dtype = data.dtype
        self.sparse = data.sparse if isinstance(data, RowChunks) else is_sparse(data)

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.backend, self.data, "X")

    @cached_property
    def total_weight(self) -> float:
        return (
            self.count if self.weights is None else float(self.backend.to_host(self.weights.sum()))
        )

    @cached_property
    def shape(self) -> PointsShape:
        entries = None
        if self.sparse:
            entries = (
                self.data.count_stored() if isinstance(self.data, RowChunks) else self.data.nnz
            )
        return PointsShape(self.count, self.dims, entries)

    @cached_property
    def most_to_hold(self) -> float:
        """The number of points that may be copied into a sample."""
        if not isinstance(self.data, RowChunks):
            return self.count
        # A sparse point takes a value and an index for each entry, and an offset.
        per_point = self.shape.work_per_point(2) + 1 if self.sparse else self.dims
        return _SAMPLE_BYTES / (per_point * self.dtype.itemsize)

    def each(
        self, function: Callable[..., Any], outputs: int, *given: PerPoint
    ) -> Sequence[PerPoint]:
        """Call the function on each chunk of the points, and join each of its `outputs` arrays.

        It gets the chunk as Points in memory, and the chunk's part of each `given` array.
        """
        if not isinstance(self.data, RowChunks):
            return function(self, *given)
        parts = self.data.map(
            lambda backend, rows, chunk: function(
                Points(backend, chunk), *(a[:, rows] for a in given)
            )
        )
        return [self.backend.xp.concatenate(side, axis=1) for side in zip(*parts, strict=True)]

    def sketched(self, data: Operand) -> Points:
        """Return the same points with other coordinates."""
        return type(self)(self.backend, data, self.weights)

    def subset(self, indices: Array, weights: Array | None = None) -> Points:
        """Return a copy in memory of the chosen points, with these weights."""
        ones = self.backend.xp.ones(len(indices), self.dtype)
        rows = self.backend.gather(self.data, 0, indices, ones)
        return Points(self.backend, rows, weights, spherical=self.spherical)

    def kept(self, mask: Array) -> Points:
        """Return the points that the mask marks, in the same place and with their weights."""
        indices = self.backend.xp.flatnonzero(mask)
        weights = None if self.weights is None else self.weights[indices]
        if isinstance(self.data, RowChunks):
            rows = self.data.kept(self.backend.to_host(mask))
            return type(self)(self.backend, rows, weights, spherical=self.spherical)
        return self.subset(indices, weights)

    def rows(self, indices: Array) -> Array:
        """Return the chosen points as dense rows, with the shape of `indices` plus one axis."""
        rows = self.subset(indices.ravel()).data
        return densified(rows).reshape(*indices.shape, self.dims)

    def total(self, costs: Array) -> Array:
        """Return the weighted sums over the last axis, in float64."""
        weighted = costs if self.weights is None else costs * self.weights
        return self.backend.row_sums(weighted.reshape(-1, self.count)).reshape(costs.shape[:-1])

    def assign(self, centres: Array) -> Assignment:
        """Return each point's nearest centre, for centres of shape (starts, k, dims)."""
        labels, distances = self.each(
            lambda own: own.backend.nearest_centres(own.data, own.backend.load(centres)), 2
        )
        return Assignment(labels, distances, self.total(distances))

    def sums(self, labels: Array, k: int, previous: Array | None = None) -> tuple[Array, Array]:
        """Return the clusters' sums and masses, or their change, as `Backend.centre_sums` does."""
        return self.backend.centre_sums(self.data, self.weights, labels, k, previous)

    def occupied(self, labels: Array, k: int) -> int:
        """Return the number of clusters that have a point."""
        xp = self.backend.xp
        used = xp.zeros(k, bool)
        used[labels.ravel()] = True
        return int(self.backend.to_host(used.sum()))

    def draw(self, costs: Array | None, uniforms: Array) -> Array:
        """Return the numbers of points that are drawn in proportion to weight times cost.

        Each row of costs has its own row of `uniforms`. Without costs, only the weights count.
        """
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
        totals = running[:, -1:].copy()
        rows = xp.arange(len(costs))[:, None]
        # Row s is moved to [s, s + 1], so that one search serves all.
        running /= xp.where(totals > 0, totals, 1.0)
        running += rows
        found = xp.searchsorted(running.ravel(), uniforms * (1 - 1e-12) + rows, "right")
        return xp.minimum(found - rows * self.count, self.count - 1)

    def lowered_costs(self, costs: PerPoint, candidates: Array) -> PerPoint:
        """Return the costs with each candidate added as a centre, as (starts, trials, count)."""
        after = self.backend.squared_distances(self.data, candidates.reshape(-1, self.dims))
        after = after.reshape(*candidates.shape[:2], -1)
        return after if costs is None else self.backend.xp.minimum(after, costs[:, None], out=after)

    def best_candidates(self, costs: Array | None, candidates: Array) -> tuple[Array, Array]:
        """Return each start's candidate centre that lowers the costs most, and the new costs."""
        after = self.lowered_costs(costs, candidates)
        each = self.backend.xp.arange(len(candidates))
        best = self.total(after).argmin(axis=1)
        return candidates[each, best], after[each, best]

    def distances(self, centres: Array) -> Operand:
        return self.backend.xp.sqrt(self.backend.squared_distances(self.data, centres)).T

    def farthest(self, costs: Array, count: int) -> tuple[Array, Array]:
        """Return the coordinates and the costs of the `count` costliest points.

        Of equal ones the first are taken, so that the choice does not depend on the chunks.
        """
        indices = smallest(self.backend.xp, -costs[None], count, stable=True)[0][0]
        return self.rows(indices), costs[indices]

    def apply(self, function: Callable[[Array], Array], costs: PerPoint) -> PerPoint:
        """Return the element-wise function of the costs, computed where they live."""
        return function(costs)

    def costs_at(self, costs: Array, indices: Array) -> Array:
        return costs[0][indices]

    def excess(self, costs: Array, level: float) -> float:
        """Return the weighted sum of what the costs have above `level`."""
        above = self.apply(lambda own: (own - level).clip(0), costs)
        return float(self.backend.to_host(self.total(above).sum()))

    def importance_sample(self, costs: Array, floor: float, uniforms: Array) -> Points:
        """Return points drawn in proportion to cost plus `floor`, and weighted to undo that."""
        indices = self.draw(self.apply(lambda own: own + floor, costs), uniforms[None])[0]
        return self.subset(
            indices, floor / (self.costs_at(costs, indices).astype(np.float64) + floor)
        )
