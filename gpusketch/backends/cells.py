"""Which cells a query should search: the arrays and the formula of `Backend.cells_in_reach`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .structures import Array, Operand


class Reach(NamedTuple):
    """How far each query looks, with an entry for each.

    A cell is in reach if the squared distance to its centre exceeds that to the home cell's by no
    more than the distance between the two centres times `limits`.
    """

    homes: Array
    """The int32 number of the cell with the nearest centre."""
    own_squares: Array
    limits: Array
    searched: Array | None = None
    """The smaller limits of an earlier search, whose cells are left out."""


def cells_by_distances(
    backend: Any, queries: Operand, centres: Array, first: int, gaps: Array, reach: Reach
) -> list[Array]:
    """Return the result of `cells_in_reach`, by way of the back end's other primitives."""
    homes = reach.homes.astype(np.intp)
    lists = []
    for j, squares in enumerate(backend.squared_distances(queries, centres)):
        limits = gaps[j].take(homes)
        limits *= reach.limits
        limits += reach.own_squares
        asking = backend.xp.flatnonzero(squares <= limits)
        fresh = homes[asking] != first + j
        if reach.searched is not None:
            before = gaps[j][homes[asking]] * reach.searched[asking]
            fresh &= squares[asking] > before + reach.own_squares[asking]
        lists.append(asking[fresh])
    return lists
