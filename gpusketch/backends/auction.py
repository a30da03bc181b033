"""Assigning bidders to clusters of limited room at the least cost, on the host.

This is the auction of Bertsekas and Castanon (1989) for the transport problem. A bidder takes the
cluster whose cost plus price is least, and bids as much as would still leave it the best, plus an
increment. A full cluster's price is its lowest bid, whose bidder must leave for a higher one. In
the end each bidder is within an increment of its best choice, and so is the mean cost.
"""

from __future__ import annotations

import heapq
import math
from collections import deque

import numpy as np

from .cpu.native import instruction_sets, load_kernels
from .structures import Array


def auction(
    candidates: Array, costs: Array, limits: Array, room: Array, increment: float, patience: int
) -> Array:
    """Return the int32 place in its list of each bidder's cluster, or -1 if it withdrew.

    The int32 `candidates` and their float32 `costs` are (bidders, t). A bidder withdraws once none
    is cheaper than its finite float64 limit. Cluster j takes at most room[j] bidders. Once all have
    bid, the increment doubles after every `patience` bids, which bounds the time of a price war.
    """
    built = instruction_sets()
    if not built:
        return reference_auction(candidates, costs, limits, room, increment, patience)
    choices = np.empty(len(candidates), np.int32)
    load_kernels(built[-1]).auction(candidates, costs, limits, room, increment, patience, choices)
    return choices


def reference_auction(
    candidates: Array, costs: Array, limits: Array, room: Array, increment: float, patience: int
) -> Array:
    """Return what `auction` does, without the C++ kernels."""
    count = len(candidates)
    choices = np.empty(count, np.int32)
    prices = np.where(room > 0, 0, math.inf)
    holders: list[list[tuple[float, int]]] = [[] for _ in room]
    waiting = deque(range(count))
    turn = 0
    while waiting:
        turn += 1
        if turn > count and (turn - count) % patience == 0:
            increment *= 2
        bidder = waiting.popleft()
        totals = np.append(limits[bidder], costs[bidder] + prices[candidates[bidder]])
        choices[bidder] = choice = totals.argmin() - 1
        if choice < 0:
            continue
        cluster = candidates[bidder, choice]
        heap = holders[cluster]
        if len(heap) == room[cluster]:
            waiting.append(heapq.heappop(heap)[1])
        best, second = np.sort(totals)[:2]
        heapq.heappush(heap, (prices[cluster] + (second - best) + increment, bidder))
        if len(heap) == room[cluster]:
            prices[cluster] = heap[0][0]
    return choices
