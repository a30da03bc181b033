"""Placing chosen points in clusters of limited room, at nearly the least cost.

The points' lists of near centres are found where the points are. The rest happens on the host.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backends.auction import auction
from ..backends.chunked import RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, Operand, chunks
from ..data.points import Points
from .tuning import TUNING

_FLOAT32_MAX = float(np.finfo(np.float32).max)
# The points are copied for their search, about this many entries at a time.
_ENTRIES_AT_ONCE = 1 << 21


def placed(
    points: Points, rows: HostInts, centres: Array, room: HostInts, weights: Array | None
) -> tuple[Array, Array]:
    """Return a label for each of these rows, and its squared distance. All arrays are on the host.

    The rows must be in ascending order, and cluster j takes at most room[j] of them. They bid for
    their nearest clusters, and any that get none bid again for those that still have room.
    """
    room = room.copy()
    labels = np.empty(len(rows), np.int32)
    distances = np.empty(len(rows), centres.dtype)
    waiting = np.arange(len(rows))
    batch = len(rows)
    while len(waiting):
        bidders = waiting[:batch]
        vacant = np.flatnonzero(room)
        lists, squares = _nearest_centres(points, rows[bidders], centres[vacant])
        own_weights = None if weights is None else weights[rows[bidders]]
        costs, limits = _relative_costs(
            squares, own_weights, complete=lists.shape[1] == len(vacant)
        )
        patience = max(int(TUNING.bids_per_doubling * len(bidders)), TUNING.least_bids)
        choices = auction(lists, costs, limits, room[vacant], TUNING.bid_increment, patience)
        won = np.flatnonzero(choices >= 0)
        labels[bidders[won]] = vacant[lists[won, choices[won]]]
        distances[bidders[won]] = squares[won, choices[won]]
        room -= np.bincount(labels[bidders[won]], minlength=len(room))
        waiting = np.delete(waiting, won)
        # Equal points all list the same few clusters, so listing more than fit would be wasted.
        batch = 2 * len(won)
    return labels, distances


def _relative_costs(
    squares: Array, weights: Array | None, *, complete: bool
) -> tuple[Array, Array]:
    """Return the costs beyond each list's first, in units of the usual second, and their limits.

    A point withdraws at its limit, to try the clusters that it has not listed. If the lists are
    `complete` there are none, and the limit is out of reach.
    """
    with np.errstate(all="ignore"):  # A weightless row may be a huge filler.
        costs = np.nan_to_num(squares - squares[:, :1], posinf=0, copy=False)
        if weights is not None:
            costs *= (weights / weights.max())[:, None]
        margins = costs[:, min(costs.shape[1] - 1, 1)]
        margins = margins[margins > 0]
        unit = np.median(margins) if len(margins) else costs.max() or 1
        costs /= unit
        costs = np.minimum(costs, _FLOAT32_MAX, out=costs).astype(np.float32, copy=False)
    last = costs[:, -1].astype(np.float64)
    if complete:
        return costs, np.full(len(last), 2 * costs.shape[1] * (last.max() + 1))
    return costs, last + TUNING.withdrawal_price * (last.mean() + TUNING.bid_increment)


def _nearest_centres(points: Points, rows: HostInts, centres: Array) -> tuple[Array, Array]:
    """Return each row's nearest centres in ascending order, and their squared distances."""
    search = partial(_search_chunk, rows, centres, min(TUNING.bid_candidates, len(centres)))
    if not isinstance(points.data, RowChunks):
        return search(points.backend, slice(0, points.count), points.data)
    lists, squares = map(np.concatenate, zip(*points.data.around(rows).map(search), strict=True))
    return lists, squares


def _search_chunk(
    rows: HostInts, centres: Array, count: int, backend: Backend, span: slice, chunk: Operand
) -> tuple[Array, Array]:
    first, stop = np.searchsorted(rows, [span.start, span.stop])
    own = rows[first:stop] - span.start
    lists = np.empty((len(own), count), np.int32)
    squares = np.empty((len(own), count), centres.dtype)
    points = Points(backend, chunk)
    targets, numbers = backend.load(centres), backend.load(np.arange(len(centres)))
    for run in chunks(len(own), int(points.shape.work_per_point(2)) + 3 * count, _ENTRIES_AT_ONCE):
        queries = points.subset(backend.load(own[run]))
        shape = queries.count, count
        found = (
            backend.load(np.zeros(shape, int)),
            backend.load(np.full(shape, np.inf, chunk.dtype)),
        )
        each = backend.load(np.arange(queries.count))
        backend.shortlist(queries.data, each, targets, numbers, found)
        lists[run], squares[run] = map(backend.to_host, found)
    return lists, squares
