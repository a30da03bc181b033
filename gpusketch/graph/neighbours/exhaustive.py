"""Neighbours from all distances, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...backends.structures import Array
from ...data.convert import libraries_of
from ...data.points import Points

TILE_ENTRIES = 1 << 22
_GROUP = 32


class Neighbours(NamedTuple):
    indices: Array
    squares: Array
    """Squared distances, nearest first."""


def by_brute_force(points: Points, k: int, queries: Points | None = None) -> Neighbours:
    backend, count = points.backend, (queries or points).count
    if k and queries is None and not points.sparse:
        return Neighbours(*backend.nearest_neighbours(points.data, k))
    found = Neighbours(*(backend.xp.empty((count, k), kind) for kind in (np.int64, points.dtype)))
    for rows, targets in tiles_of(queries or points, points.count) if k else ():
        tile = backend.squared_distances(points.data, targets)
        if queries is None:
            fill_diagonal(tile, rows.start, np.inf)
        found.indices[rows], found.squares[rows] = smallest(tile, k)
    return found


def smallest(values: Array, k: int) -> tuple[Array, Array]:
    """The places and values of each row's k smallest entries, in order."""
    xp, (rows, width) = libraries_of(values)[0], values.shape
    if (groups := width // _GROUP) > 4 * k:
        # They lie in the k groups with the least minima, and a minimum is far cheaper than a sort.
        minima = values[:, : groups * _GROUP].reshape(rows, _GROUP, groups).min(axis=1)
        kept = (smallest(minima, k)[0][:, None] + groups * xp.arange(_GROUP)[:, None]).reshape(
            rows, -1
        )
        rest = xp.broadcast_to(xp.arange(groups * _GROUP, width), (rows, width % _GROUP))
        kept = xp.sort(xp.concatenate([kept, rest], axis=1), axis=1)
        places, found = smallest(xp.take_along_axis(values, kept, axis=1), k)
        return xp.take_along_axis(kept, places, axis=1), found
    places = xp.sort(xp.argpartition(values, k - 1, axis=1)[:, :k], axis=1)
    found = xp.take_along_axis(values, places, axis=1)
    order = xp.argsort(found, axis=1, kind="stable")
    return xp.take_along_axis(places, order, axis=1), xp.take_along_axis(found, order, axis=1)


def tiles_of(points: Points, others: int) -> Iterator[tuple[slice, Array]]:
    """Runs of points, dense, whose distances to so many others fill one tile."""
    step = max(1, TILE_ENTRIES // max(others, points.dims))
    for start in range(0, points.count, step):
        rows = slice(start, min(start + step, points.count))
        yield rows, points.rows(points.backend.xp.arange(rows.start, rows.stop))


def fill_diagonal(tile: Array, first_row: int, value: float) -> None:
    each = libraries_of(tile)[0].arange(len(tile))
    tile[each, each + first_row] = value
