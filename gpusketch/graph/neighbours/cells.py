"""Neighbours from within k-means cells.

A query first searches its own cell, which gives it a radius. It then searches each cell whose
border, the plane between the two centres, lies within a share of that radius: the reach. A reach of
one is exact. The reach that is needed is found on a sample, and checked on another.
"""

from __future__ import annotations

import math

import numpy as np

from ...backends.protocol import partition_of
from ...backends.structures import Array, Partition
from ...core.progress import tracked
from ...data.points import Points
from ...kmeans.lloyd import Stop, lloyd
from ...kmeans.seeding import random_centres, uniform_sample
from .exhaustive import TILE_ENTRIES, Neighbours, by_brute_force, tiles_of

# At a recall of 0.94 the clusters of image patches have cuts 5 to 10% above the exact graph's.
_SAMPLE, _AIMED_RECALL, _LEAST_RECALL = 256, 0.985, 0.9
# Past this share of all pairs, brute force is cheaper: it meets each pair once, and in order.
_MOST_PAIRS = 0.25
_EXACT = 1.001


def by_cells(
    points: Points, k: int, queries: Points | None, rng: np.random.Generator, *, exact: bool
) -> Neighbours | None:
    """None if the cells would spare too little."""
    search = _Search(points, k, queries, rng)
    host = points.backend.to_host
    drawn, check = (
        points.backend.load(rng.integers(search.queries.count, size=_SAMPLE)) for _ in range(2)
    )
    borders = search.borders(drawn)
    needed = np.take_along_axis(borders, host(search.cells.labels[search.truth(drawn).indices]), 1)
    reach = _EXACT if exact else min(float(np.quantile(needed, _AIMED_RECALL)), _EXACT)
    if ((borders <= reach) @ search.cells.blocks.sizes).mean() > _MOST_PAIRS * points.count:
        return None
    search.widen(None, reach)
    limits = search.truth(check).squares[:, -1:] * _EXACT if reach < _EXACT else np.inf
    while reach < _EXACT and host((search.found.squares[check] <= limits).mean()) < _LEAST_RECALL:
        searched, reach = reach, min(1.3 * reach + 0.02, _EXACT)
        search.widen(searched, reach)
    return search.found


class _Search:
    def __init__(
        self, points: Points, k: int, queries: Points | None, rng: np.random.Generator
    ) -> None:
        backend, xp, count = points.backend, points.backend.xp, math.ceil(1.5 * points.count**0.5)
        self.points, self.queries, self.k = points, queries or points, k
        # Few steps from random points, so that dense regions keep many cells.
        sample = uniform_sample(points, 16 * count, rng)
        stop = Stop(2, gain=0.1, confirm=False)
        self._centres = lloyd(sample, random_centres(sample, count, 1, rng), stop).centres[0]
        self._gaps = xp.sqrt(backend.squared_distances(self._centres, self._centres))
        self.cells, self._own_squares = self._partition(points)
        self._homes = self.cells
        if queries is not None:
            self._homes, self._own_squares = self._partition(queries)
        shape = self.queries.count, k
        self.found = Neighbours(xp.zeros(shape, np.int64), xp.full(shape, np.inf, points.dtype))
        self._search_own_cells()
        # Finite and positive, so that it can be multiplied and divided by.
        limits = np.finfo(points.dtype)
        self._diameters = 2 * xp.sqrt(self.found.squares[:, -1].clip(limits.tiny, limits.max / 64))

    def truth(self, chosen: Array) -> Neighbours:
        own = int(self.queries is self.points)
        found = by_brute_force(self.points, self.k + own, self.queries.subset(chosen))
        return Neighbours(found.indices[:, own:], found.squares[:, own:])

    def borders(self, chosen: Array) -> Array:
        """On the host, the reach at which each of these queries would search each cell."""
        backend = self.points.backend
        squares = backend.squared_distances(self.queries.subset(chosen).data, self._centres).T
        excess = backend.to_host(squares - self._own_squares[chosen, None]).clip(0)
        gaps = backend.to_host(self._gaps[self._homes.labels[chosen]]).astype(np.float64)
        return excess / np.where(
            gaps > 0, gaps * backend.to_host(self._diameters[chosen, None]), np.inf
        )

    def widen(self, searched: float | None, reach: float) -> None:
        """Searches the cells that lie beyond one reach and within the other."""
        backend, xp, labels = (
            self.points.backend,
            self.points.backend.xp,
            self._homes.labels.astype(np.intp),
        )
        reaches = reach * self._diameters
        members, step = self.cells.blocks.slices(), max(4 * TILE_ENTRIES // self.queries.count, 12)
        for top in tracked(range(0, len(members), step), "neighbours"):
            tile = backend.squared_distances(self.queries.data, self._centres[top : top + step])
            for cell, squares in enumerate(tile, top):
                limits = self._gaps[cell].take(labels)
                limits *= reaches
                limits += self._own_squares
                asking = xp.flatnonzero(squares <= limits)
                fresh = labels[asking] != cell
                if searched is not None:
                    before = self._gaps[cell][labels[asking]] * (searched * self._diameters[asking])
                    fresh &= squares[asking] > before + self._own_squares[asking]
                self._offer(asking[fresh], self.cells.order[members[cell]])

    def _partition(self, points: Points) -> tuple[Partition, Array]:
        found = points.assign(self._centres[None])
        return partition_of(points.backend, found.labels[0], len(self._centres)), found.distances[0]

    def _search_own_cells(self) -> None:
        for held, homed in zip(
            self.cells.blocks.slices(), self._homes.blocks.slices(), strict=True
        ):
            self._offer(self._homes.order[homed], self.cells.order[held])

    def _offer(self, asking: Array, members: Array) -> None:
        if not (len(asking) and len(members)):
            return
        alone = self.queries is self.points
        for rows, targets in tiles_of(self.points.subset(members), 1):
            self.points.backend.shortlist(
                self.queries.data, asking, targets, members[rows], self.found, skip_own=alone
            )
