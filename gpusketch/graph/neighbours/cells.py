"""Neighbours from within k-means cells.

A query first searches its own cell, which gives it a radius. It then searches each cell whose
border, the plane between the two centres, lies within a share of that radius: the reach. A reach of
one is exact. approximate.py chooses a smaller one.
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
from .exhaustive import TILE_ENTRIES, Neighbours, tile_entries

# A factor of one, with a margin for rounding. As a reach, it finds every neighbour.
EXACT = 1.001


def by_cells(points: Points, k: int, queries: Points | None) -> Neighbours | None:
    """Return the exact neighbours, or None if the cells would spare too few of the distances."""
    rng = np.random.default_rng(0)
    search = CellSearch(points, k, queries, rng)
    borders = search.borders(rng.integers(search.queries.count, size=TUNING.recall_sample))
    if not search.repays(search.share_of_pairs(borders, EXACT)):
        return None
    search.widen(None, EXACT)
    return search.found


class CellSearch:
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

    def borders(self, rows: Array) -> Array:
        """Return, on the host, the reach at which each of these queries would search each cell."""
        backend = self.points.backend
        chosen = backend.load(rows)
        squares = backend.squared_distances(self.queries.subset(chosen).data, self._centres).T
        excess = backend.to_host(squares - self._own_squares[chosen, None]).clip(0)
        gaps = backend.to_host(self._gaps[self._homes.labels[chosen]]).astype(np.float64)
        diameters = backend.to_host(self._diameters[chosen, None])
        return excess / np.where(gaps > 0, gaps * diameters, np.inf)

    def share_of_pairs(self, borders: Array, reach: float) -> float:
        """Return the share of all points that queries with these borders meet at this reach."""
        return float(((borders <= reach) @ self.cells.blocks.sizes).mean()) / self.points.count

    def repays(self, share: float) -> bool:
        """Return whether meeting this share of the pairs is cheaper than brute force."""
        if share > TUNING.most_pairs:
            info(
                "neighbours: cells would leave %.0f%% of the pairs, which is too many", 100 * share
            )
        return share <= TUNING.most_pairs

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
                self.queries.data, asking, *offered, self.found[:2], skip_own=among_themselves
            )
