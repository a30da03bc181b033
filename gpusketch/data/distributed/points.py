"""k-means' operations on all points, each run on every chunk and then combined."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from ...backends.cuda.runtime import to_host
from ...backends.means import Move, Moved, moved_by
from ...backends.protocol import Backend
from ...backends.selection import smallest
from ...backends.structures import Array
from ...core.concurrency import cached_property
from ..convert import libraries_of
from ..points import Points
from .rows import DaskRows, constant, kept, summed, task


class SpreadArray:
    """An array whose last axis runs over the points, in chunks on the workers."""

    def __init__(self, parts: list[Delayed]) -> None:
        self.parts = parts

    def __getitem__(self, leading: Any) -> SpreadArray:
        return SpreadArray(kept([task(_indexed, part, constant(leading)) for part in self.parts]))


def _indexed(part: Array, key: Any) -> Array:
    """Return part[key], with any index arrays first moved to where the part lives."""
    moved = libraries_of(part)[0].asarray
    keys = key if isinstance(key, tuple) else (key,)
    return part[tuple(moved(one) if isinstance(one, np.ndarray) else one for one in keys)]


class SpreadPoints(Points):
    """Points in chunks on Dask's workers, where their per-point arrays stay too."""

    data: DaskRows

    @cached_property
    def _weights(self) -> SpreadArray | None:
        return None if self.weights is None else SpreadArray(kept(self.data.split(self.weights)))

    def _each(self, function: Callable[..., Any], *per_point: Any) -> list[Delayed]:
        """Return tasks that call function(a chunk's Points, its rows, its part of each array)."""

        def run(backend: Backend, rows: slice, chunk: Any, weights: Any, *own: Any) -> Any:
            return function(Points(backend, chunk, weights), rows, *own)

        return self.data.tasks(run, self._weights, *per_point)

    def _gathered(self, function: Callable[..., Any], *per_point: Any) -> tuple[Any, ...]:
        """Run the tasks of `_each`, and return their results on the client."""
        return dask.compute(
            *(task(_on_host, part) for part in self._each(function, *per_point)),
            optimize_graph=False,
        )

    def gathered(self, values: Any) -> Array:
        parts = dask.compute(*(task(to_host, part) for part in values.parts), optimize_graph=False)
        return np.concatenate(parts, axis=-1)

    def spread(self, values: Array) -> SpreadArray:
        parts = (values[..., rows].copy() for rows in self.data.blocks.slices())
        return SpreadArray(kept([constant(part) for part in parts]))

    def apply(self, function: Callable[[Array], Array], costs: Any) -> SpreadArray:
        return SpreadArray([task(function, part) for part in costs.parts])

    def total(self, costs: Any) -> Array:
        weights = self.data.split(self._weights)
        return summed([task(_total, *pair) for pair in zip(costs.parts, weights, strict=True)])

    def each(self, function: Callable[..., Any], outputs: int, *given: Any) -> list[SpreadArray]:
        found = kept(self._each(lambda points, _, *own: function(points, *own), *given))
        return [
            SpreadArray([task(operator.getitem, own, n) for own in found]) for n in range(outputs)
        ]

    def sums(self, labels: Any, k: int, previous: Any = None) -> tuple[Array, Array]:
        both = summed(
            self._each(
                lambda points, _, now, before: np.concatenate(
                    [to_host(part) for part in points.sums(now, k, before)], axis=2
                ),
                labels,
                previous,
            )
        )
        return both[..., :-2], both[..., -2:]

    def moved(self, move: Move) -> Moved:
        previous = move.last.labels if move.last else None
        inertia = None if move.distances is None else self.total(move.distances)
        return moved_by(*self.sums(move.labels, move.centres.shape[1], previous), inertia, move)

    def occupied(self, labels: Any, k: int) -> int:
        counts = [
            task(lambda part: np.bincount(to_host(part).ravel(), minlength=k), part)
            for part in labels.parts
        ]
        return int(np.count_nonzero(summed(counts)))

    def draw(self, costs: Any, uniforms: Array) -> Array:
        if costs is None:
            return Points.draw(Points(self.backend, self.data, self.weights), None, uniforms)
        # A draw first finds its chunk, and then its place within that chunk's share.
        totals = np.stack(self._gathered(lambda points, _, own: points.total(own), costs), axis=1)
        ends = totals.cumsum(axis=1)
        starts = np.arange(len(totals))[:, None]
        targets = uniforms * (1 - 1e-12) * ends[:, -1:]
        chunks = np.minimum((ends[:, None] <= targets[..., None]).sum(axis=2), ends.shape[1] - 1)
        shares = totals[starts, chunks]
        within = np.clip(
            (targets - ends[starts, chunks] + shares) / np.where(shares > 0, shares, 1), 0, 1
        )
        drawn = self._gathered(
            lambda points, rows, own: points.draw(own, points.backend.load(within)) + rows.start,
            costs,
        )
        return np.take_along_axis(np.stack(drawn), chunks[None], axis=0)[0]

    def lowered_costs(self, costs: Any, candidates: Array) -> SpreadArray:
        return SpreadArray(
            kept(
                self._each(
                    lambda points, _, own: points.lowered_costs(
                        own, points.backend.load(candidates)
                    ),
                    costs,
                )
            )
        )

    def farthest(self, costs: Any, count: int) -> tuple[Array, Array]:
        parts = self._gathered(lambda points, _, own: points.farthest(own, count), costs)
        places, found = map(np.concatenate, zip(*parts, strict=True))
        best = smallest(-found[None], count, stable=True)[0][0]
        return places[best], found[best]

    def costs_at(self, costs: Any, indices: Array) -> Array:
        def own_costs(points: Points, rows: slice, own: Array) -> Array:
            mine = (rows.start <= indices) & (indices < rows.stop)
            return to_host(own)[0, np.where(mine, indices - rows.start, 0)] * mine

        return summed(self._each(own_costs, costs))

    def distances(self, centres: Array) -> DaskRows:
        return self.data.map_rows(
            lambda backend, _, chunk: Points(backend, chunk).distances(backend.load(centres)),
            width=len(centres),
        )


def _total(costs: Array, weights: Array | None) -> Array:
    weighted = costs if weights is None else costs * libraries_of(costs)[0].asarray(weights)
    return to_host(weighted.sum(axis=-1, dtype=np.float64))


def _on_host(result: Any) -> Any:
    return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)
