"""Neighbours from all distances, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...backends.costs import Costs
from ...backends.fused import fused
from ...backends.selection import smallest
from ...backends.structures import Array
from ...data.points import Points
from ..tuning import TUNING

# A tile of distances has about this many entries, which bounds the memory.
TILE_ENTRIES = 1 << 22


class Neighbours(NamedTuple):
    indices: Array
    squares: Array
    """The squared distances, nearest first."""
    recall: float = 1.0
    """The share of the true neighbours that a sample shows to have been found."""


def tile_entries(costs: Costs) -> int:
    """Return the number of entries in a tile on a back end with these costs."""
    return TILE_ENTRIES * (TUNING.large_tile if costs.launches_dominate else 1)


def by_brute_force(points: Points, k: int, queries: Points | None = None) -> Neighbours:
    backend = points.backend
    if k and queries is None and not points.sparse:
        return Neighbours(*backend.nearest_neighbours(points.data, k))
    shape = (queries or points).count, k
    found = Neighbours(backend.xp.empty(shape, np.int64), backend.xp.empty(shape, points.dtype))
    if not k:
        return found
    if backend.costs.launches_dominate and shape[0] >= min(points.count, TUNING.listed_queries):
        _by_shortlists(points, queries, found)
        return found
    for rows, targets in tiles_of(queries or points, points.count):
        tile = backend.squared_distances(points.data, targets)
        if queries is None:
            fill_diagonal(tile, rows.start, np.inf)
        found.indices[rows], found.squares[rows] = smallest(tile, k)
    return found


def _by_shortlists(points: Points, queries: Points | None, found: Neighbours) -> None:
    """Fill in `found` by offering each tile of points to all the queries, in one primitive."""
    backend = points.backend
    asking, numbers = _emptied(found.indices, found.squares, points.count)
    for rows, targets in tiles_of(points, len(asking)):
        data = (queries or points).data
        backend.shortlist(data, asking, targets, numbers[rows], found[:2], skip_own=queries is None)


@fused
def _emptied(indices: Array, squares: Array, points: int) -> tuple[Array, Array]:
    """Empty the lists, and return the numbers of the queries and of the points."""
    indices[:] = 0
    squares[:] = np.inf
    return np.arange(len(indices), like=indices), np.arange(points, like=indices)


def tiles_of(points: Points, others: int) -> Iterator[tuple[slice, Array]]:
    """Yield runs of points, as dense rows, whose distances to so many others fill one tile."""
    step = max(1, tile_entries(points.backend.costs) // max(others, points.dims))
    for start in range(0, points.count, step):
        rows = slice(start, min(start + step, points.count))
        yield rows, points.rows(points.backend.load(np.arange(rows.start, rows.stop)))


@fused
def fill_diagonal(tile: Array, first_row: int, value: float) -> None:
    """Set each row's own entry, in a tile whose rows begin at `first_row`."""
    each = np.arange(len(tile), like=tile)
    tile[each, each + first_row] = value
