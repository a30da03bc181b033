"""Neighbours from within k-means cells.

A query first searches its own cell, which gives it a radius. It then searches each cell whose
border, the plane between the two centres, lies within a share of that radius: the reach. A reach of
one is exact. The reach that is needed is found on a sample, and checked on another.
"""

from __future__ import annotations

import math

import numpy as np

from ...backends.cells import Reach
from ...backends.partitions import partition_of
from ...backends.structures import Array, Partition, chunks
from ...core.log import info
from ...core.progress import tracked
from ...data.points import Points
from ...kmeans.lloyd import Stop, lloyd
from ...kmeans.sampling import uniform_sample
from ...kmeans.seeding import random_centres
from ..tuning import TUNING
from .exhaustive import TILE_ENTRIES, Neighbours, by_brute_force, tile_entries

# A factor of one, with a margin for rounding. As a reach, it finds every neighbour.
_EXACT = 1.001


def by_cells(
    points: Points, k: int, queries: Points | None, rng: np.random.Generator, *, exact: bool
) -> Neighbours | None:
    """Return the neighbours, or None if the cells would spare too few of the distances."""
    backend = points.backend
    search = _Search(points, k, queries, rng)
    trial, check = (
        backend.load(rng.integers(search.queries.count, size=TUNING.recall_sample))
        for _ in range(2)
    )
    borders = search.borders(trial)
    reach = _EXACT if exact else search.reach_for_recall(trial, borders)
    share = ((borders <= reach) @ search.cells.blocks.sizes).mean() / points.count
    if share > TUNING.most_pairs:
        info("neighbours: cells would leave %.0f%% of the pairs, so brute force runs", 100 * share)
        return None
    search.widen(None, reach)
    if reach == _EXACT:
        return search.found
    radii = search.true_neighbours(check).squares[:, -1:] * _EXACT
    while reach < _EXACT:
        recall = float(backend.to_host((search.found.squares[check] <= radii).mean()))
        if recall >= TUNING.least_recall:
            break
        info("neighbours: the recall is only %.2f, so the search widens", recall)
        searched = reach
        reach = min(1.3 * reach + 0.02, _EXACT)
        search.widen(searched, reach)
    return search.found


class _Search:
    """The cells, and the nearest neighbours found so far. It begins with each query's own cell."""

    def __init__(
        self, points: Points, k: int, queries: Points | None, rng: np.random.Generator
    ) -> None:
        backend = points.backend
        xp = backend.xp
        self.points = points
        self.queries = queries or points
        self.k = k
        count = math.ceil(TUNING.cells_per_root * points.count**0.5)
        # Only two steps are taken from random points, so that dense regions keep many cells.
        sample = uniform_sample(points, TUNING.points_per_cell * count, rng)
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
        # The diameters are kept finite and positive, so that they can multiply and divide.
        limits = np.finfo(points.dtype)
        self._diameters = 2 * xp.sqrt(self.found.squares[:, -1].clip(limits.tiny, limits.max / 64))

    def true_neighbours(self, chosen: Array) -> Neighbours:
        """Return the exact neighbours of the chosen queries."""
        own = 1 if self.queries is self.points else 0
        found = by_brute_force(self.points, self.k + own, self.queries.subset(chosen))
        return Neighbours(found.indices[:, own:], found.squares[:, own:])

    def borders(self, chosen: Array) -> Array:
        """Return, on the host, the reach at which each chosen query would search each cell."""
        backend = self.points.backend
        squares = backend.squared_distances(self.queries.subset(chosen).data, self._centres).T
        excess = backend.to_host(squares - self._own_squares[chosen, None]).clip(0)
        gaps = backend.to_host(self._gaps[self._homes.labels[chosen]]).astype(np.float64)
        diameters = backend.to_host(self._diameters[chosen, None])
        return excess / np.where(gaps > 0, gaps * diameters, np.inf)

    def reach_for_recall(self, chosen: Array, borders: Array) -> float:
        """Return the reach at which the chosen queries would find the aimed share of neighbours."""
        cells = self.points.backend.to_host(self.cells.labels[self.true_neighbours(chosen).indices])
        needed = np.take_along_axis(borders, cells, 1)
        return min(float(np.quantile(needed, TUNING.aimed_recall)), _EXACT)

    def widen(self, searched: float | None, reach: float) -> None:
        """Search the cells that lie beyond the reach `searched`, if any, and within `reach`."""
        backend = self.points.backend
        limits = reach * self._diameters, None if searched is None else searched * self._diameters
        rule = Reach(self._homes.labels, self._own_squares, *limits)
        members = self.cells.blocks.slices()
        step = max(4 * TILE_ENTRIES // self.queries.count, 12)
        for top in tracked(range(0, len(members), step), "neighbours"):
            centres, gaps = self._centres[top : top + step], self._gaps[top : top + step]
            lists = backend.cells_in_reach(self.queries.data, centres, top, gaps, rule)
            for cell, asking in enumerate(lists, top):
                self._offer(asking, self.cells.order[members[cell]])

    def _partition(self, points: Points) -> tuple[Partition, Array]:
        """Return the points grouped by cell, and their squared distances to its centre."""
        found = points.assign(self._centres[None])
        return partition_of(points.backend, found.labels[0], len(self._centres)), found.distances[0]

    def _search_own_cells(self) -> None:
        cells = zip(self.cells.blocks.slices(), self._homes.blocks.slices(), strict=True)
        for members, asking in cells:
            self._offer(self._homes.order[asking], self.cells.order[members])

    def _offer(self, asking: Array, members: Array) -> None:
        """Enter a cell's members into the lists of the queries that are asking."""
        if not (len(asking) and len(members)):
            return
        among_themselves = self.queries is self.points
        backend = self.points.backend
        for rows in chunks(len(members), self.points.dims, tile_entries(backend.costs)):
            numbers = members[rows]
            offered = self.points.rows(numbers), numbers
            backend.shortlist(
                self.queries.data, asking, *offered, self.found, skip_own=among_themselves
            )
