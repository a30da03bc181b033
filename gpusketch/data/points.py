"""Points with positive weights, and every operation of k-means that touches all of them.

Several starts run side by side, so per-point arrays have one row per start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.fused import fused
from ..backends.indexing import taken
from ..backends.means import Move, Moved, weighted
from ..backends.protocol import Backend
from ..backends.selection import first_smallest
from ..backends.structures import Array, Operand
from ..core.concurrency import cached_property
from .convert import densified, is_sparse
from .matrix import Matrix

PerPoint: TypeAlias = Any
"""An array whose last axis runs over the points, and which lives where they do."""


class Assignment(NamedTuple):
    labels: PerPoint
    distances: PerPoint
    """The squared distance to the nearest centre."""

    def of_start(self, start: int) -> Assignment:
        """Return one start's assignment, still with an axis of starts."""
        return Assignment(*(part[start : start + 1] for part in self))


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
        self.scatter: float | None = None
        """The weighted scatter about the points' mean, once a run of k-means has found it."""

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.backend, self.data, "X")

    @cached_property
    def total_weight(self) -> float:
        return (
            self.count if self.weights is None else float(self.backend.to_host(_sum(self.weights)))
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
        """The number of points that a sample may have."""
        if not isinstance(self.data, RowChunks) or self._is_packed:
            return self.count
        return self._most_as_floats

    @property
    def _most_as_floats(self) -> float:
        # A sparse point takes a value and an index for each entry, and an offset.
        per_point = self.shape.work_per_point(2) + 1 if self.sparse else self.dims
        return self.data.sample_bytes / (per_point * self.dtype.itemsize)

    @property
    def _is_packed(self) -> bool:
        return isinstance(self.data, RowChunks) and self.data.packed_subset is not None

    def may_sketch(self, dims: int) -> bool:
        """Return whether these many floats for each point would be small beside packed points."""
        return not self._is_packed or self.count * dims <= self._most_as_floats * self.dims

    def each(
        self, function: Callable[..., Any], outputs: int, *given: PerPoint
    ) -> Sequence[PerPoint]:
        """Call the function on each chunk of the points, and join each of its `outputs` arrays.

        It gets the chunk as Points in memory, and the chunk's part of each `given` array.
        """
        if not isinstance(self.data, RowChunks):
            return function(self, *given)
        wholes: list[Array] = []

        def fill(backend: Backend, rows: slice, chunk: Operand) -> None:
            parts = function(Points(backend, chunk), *(array[:, rows] for array in given))
            if not wholes:
                wholes.extend(backend.xp.empty((len(p), self.count), p.dtype) for p in parts)
            _copy_into([whole[:, rows] for whole in wholes], list(parts))

        for _ in self.data.map(fill):
            pass
        return wholes

    def gathered(self, values: PerPoint) -> Array:
        """Return a per-point array on the host."""
        return self.backend.to_host(values)

    def spread(self, values: Array) -> PerPoint:
        """Return a host array, whose last axis runs over the points, where the points are."""
        return self.backend.load(values)

    def sketched(self, data: Operand) -> Points:
        """Return the same points with other coordinates."""
        return type(self)(self.backend, data, self.weights)

    def subset(self, indices: Array, weights: Array | None = None) -> Points:
        """Return the chosen points with these weights. Many packed points stay packed."""
        if self._is_packed and len(indices) > self._most_as_floats:
            rows = self.data.packed_subset(self.backend.to_host(indices))
        else:
            rows = self._gather(indices)
        return Points(self.backend, rows, weights, spherical=self.spherical)

    def _gather(self, indices: Array) -> Operand:
        ones = self.backend.load(np.ones(len(indices), self.dtype))
        return self.backend.gather(self.data, 0, indices, ones)

    def kept(self, mask: Array) -> Points:
        """Return the points that the mask marks, in the same place and with their weights."""
        mask = self.backend.to_host(mask)
        indices = self.backend.load(np.flatnonzero(mask))
        weights = None if self.weights is None else taken(self.weights, indices)
        if isinstance(self.data, RowChunks):
            return type(self)(self.backend, self.data.kept(mask), weights, spherical=self.spherical)
        return self.subset(indices, weights)

    def rows(self, indices: Array) -> Array:
        """Return the chosen points as dense rows, with the shape of `indices` plus one axis."""
        return densified(self._gather(indices.ravel())).reshape(*indices.shape, self.dims)

    def total(self, costs: Array) -> Array:
        """Return the weighted sums over the last axis, in float64."""
        terms = weighted(costs, self.weights).reshape(-1, self.count)
        return self.backend.row_sums(terms).reshape(costs.shape[:-1])

    def inertia(self, found: Assignment) -> float:
        """Return the inertia of one start's assignment."""
        return float(self.backend.to_host(self.total(found.distances))[0])

    def assign(self, centres: Array) -> Assignment:
        """Return each point's nearest centre, for centres of shape (starts, k, dims)."""
        labels, distances = self.each(
            lambda own: own.backend.nearest_centres(own.data, own.backend.load(centres)), 2
        )
        return Assignment(labels, distances)

    def sums(self, labels: Array, k: int, previous: Array | None = None) -> tuple[Array, Array]:
        """Return the clusters' sums and masses, or their change, as `Backend.centre_sums` does."""
        return self.backend.centre_sums(self.data, self.weights, labels, k, previous)

    def moved(self, move: Move) -> Moved:
        """Return the clusters of an assignment and their means, as `Backend.move_centres` does."""
        return self.backend.move_centres(self.data, self.weights, move)

    def occupied(self, labels: Array, k: int) -> int:
        """Return the number of clusters that have a point."""
        used = self.backend.xp.zeros(k, bool)
        _mark(used, labels)
        return int(self.backend.to_host(used).sum())

    def draw(self, costs: Array | None, uniforms: Array) -> Array:
        """Return the numbers of points that are drawn in proportion to weight times cost.

        Each row of costs has its own row of `uniforms`. Without costs, only the weights count.
        """
        if costs is None and self.weights is None:
            return _evenly_drawn(uniforms, self.count)
        rows = uniforms.reshape(1, -1) if costs is None else uniforms
        return self.backend.draw_points(costs, self.weights, rows).reshape(uniforms.shape)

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
        return _roots(self.backend.squared_distances(self.data, centres)).T

    def farthest(self, costs: Array, count: int) -> tuple[Array, Array]:
        """Return the coordinates and the costs of the `count` costliest points.

        Of equal ones the first are taken, so that the choice does not depend on the chunks.
        """
        indices = first_smallest(_negated(costs), count)
        return self.rows(indices), taken(costs, indices)

    def apply(self, function: Callable[[Array], Array], costs: PerPoint) -> PerPoint:
        """Return the element-wise function of the costs, computed where they live."""
        return function(costs)

    def costs_at(self, costs: Array, indices: Array) -> Array:
        return taken(costs[0], indices)

    def excess(self, costs: Array, level: float) -> float:
        """Return the weighted sum of what the costs have above `level`."""
        above = self.apply(partial(_above, level), costs)
        return float(self.backend.to_host(self.total(above)).sum())

    def importance_sample(self, costs: Array, floor: float, uniforms: Array) -> Points:
        """Return points drawn in proportion to cost plus `floor`, and weighted to undo that."""
        indices = self.draw(self.apply(partial(_raised, floor), costs), uniforms[None])[0]
        return self.subset(indices, _inverse_chances(floor, self.costs_at(costs, indices)))


@fused
def _sum(values: Array) -> Array:
    return values.sum()


@fused
def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    return np.concatenate(parts, axis=axis)


@fused
def _copy_into(targets: list[Array], parts: list[Array]) -> None:
    for target, part in zip(targets, parts, strict=True):
        target[...] = part


@fused
def _mark(used: Array, labels: Array) -> None:
    used[labels] = True


@fused
def _evenly_drawn(uniforms: Array, count: int) -> Array:
    return (uniforms * count).astype(np.int64)


@fused
def _roots(squares: Array) -> Array:
    return np.sqrt(squares)


@fused
def _negated(costs: Array) -> Array:
    return -costs


@fused
def _above(level: float, costs: Array) -> Array:
    return (costs - level).clip(0)


@fused
def _raised(floor: float, costs: Array) -> Array:
    return costs + floor


@fused
def _inverse_chances(floor: float, costs: Array) -> Array:
    return floor / (costs.astype(np.float64) + floor)
