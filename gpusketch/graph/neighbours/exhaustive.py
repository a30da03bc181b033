"""Neighbours from all distances, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...backends.structures import Array
from ...core.selection import smallest
from ...data.convert import libraries_of
from ...data.points import Points

# A tile of distances has about this many entries, which bounds the memory.
TILE_ENTRIES = 1 << 22


class Neighbours(NamedTuple):
    indices: Array
    squares: Array
    """The squared distances, nearest first."""


def by_brute_force(points: Points, k: int, queries: Points | None = None) -> Neighbours:
    backend = points.backend
    if k and queries is None and not points.sparse:
        return Neighbours(*backend.nearest_neighbours(points.data, k))
    shape = (queries or points).count, k
    found = Neighbours(backend.xp.empty(shape, np.int64), backend.xp.empty(shape, points.dtype))
    if not k:
        return found
    for rows, targets in tiles_of(queries or points, points.count):
        tile = backend.squared_distances(points.data, targets)
        if queries is None:
            fill_diagonal(tile, rows.start, np.inf)
        found.indices[rows], found.squares[rows] = smallest(backend.xp, tile, k)
    return found


def tiles_of(points: Points, others: int) -> Iterator[tuple[slice, Array]]:
    """Yield runs of points, as dense rows, whose distances to so many others fill one tile."""
    step = max(1, TILE_ENTRIES // max(others, points.dims))
    for start in range(0, points.count, step):
        rows = slice(start, min(start + step, points.count))
        yield rows, points.rows(points.backend.xp.arange(rows.start, rows.stop))


def fill_diagonal(tile: Array, first_row: int, value: float) -> None:
    """Set each row's own entry, in a tile whose rows begin at `first_row`."""
    each = libraries_of(tile)[0].arange(len(tile))
    tile[each, each + first_row] = value
