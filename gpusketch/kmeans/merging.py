"""Merging the cheapest pairs of clusters, on the host but for the search among many."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends import host_backend
from ..backends.protocol import Backend
from ..backends.selection import smallest
from ..backends.structures import Array
from .tuning import TUNING


class Merged(NamedTuple):
    centres: Array
    weights: Array
    heaviest: Array
    """For each merged cluster, the number of the member that had the highest priority."""


class Limit(NamedTuple):
    """The clusters' numbers of points, and the most that a merged one may have."""

    sizes: Array
    most: float


def merged(
    backend: Backend,
    centres: Array,
    weights: Array,
    k: int,
    priorities: Array | None = None,
    limit: Limit | None = None,
) -> Merged:
    """Return k clusters made by merging these host arrays. `priorities` default to the weights.

    By Ward's rule, merging a and b costs |a - b|^2 w_a w_b / (w_a + w_b). Under a `limit`, more
    than k clusters may be left.
    """
    centres = centres.copy()
    priorities = weights if priorities is None else priorities
    weights = np.maximum(weights, 1e-300)
    heaviest = np.arange(len(centres))
    host = host_backend()
    while len(centres) > k:
        there = backend.costs.launches_dominate and len(centres) >= TUNING.least_to_merge_there
        firsts, seconds = _cheapest_pairs(
            backend if there else host, centres, weights, len(centres) - k, limit
        )
        if not len(firsts):
            break
        weights[firsts] += weights[seconds]
        shares = (weights[seconds] / weights[firsts])[:, None]
        centres[firsts] += shares * (centres[seconds] - centres[firsts])
        own, other = heaviest[firsts], heaviest[seconds]
        heaviest[firsts] = np.where(priorities[other] > priorities[own], other, own)
        left = np.ones(len(centres), bool)
        left[seconds] = False
        centres, weights, heaviest = centres[left], weights[left], heaviest[left]
        if limit:
            sizes = limit.sizes + np.bincount(firsts, limit.sizes[seconds], len(left))
            limit = limit._replace(sizes=sizes[left])
    return Merged(centres, weights, heaviest)


def _cheapest_pairs(
    backend: Backend, centres: Array, weights: Array, most: int, limit: Limit | None
) -> tuple[Array, Array]:
    """Return both members of the `most` cheapest merges, less those that overlap a cheaper one."""
    each = np.arange(len(centres))
    count = min(TUNING.merge_partners, len(each) - 1)
    near, squares = map(backend.to_host, backend.nearest_neighbours(backend.load(centres), count))
    costs = squares / (1 / weights[:, None] + 1 / weights[near])
    if limit:
        costs[limit.sizes[:, None] + limit.sizes[near] > limit.most] = np.inf
    best = costs.argmin(axis=1)
    partners = near[each, best]
    # Two clusters that choose each other make only one offer.
    offers = np.flatnonzero((partners[partners] != each) | (each < partners))
    if limit:
        offers = offers[np.isfinite(costs[offers, best[offers]])]
        if not len(offers):
            return offers, offers
    offers = offers[smallest(costs[offers, best[offers]][None], min(most, len(offers)))[0][0]]
    free = [True] * len(each)
    accepted = []
    for first, second in zip(offers.tolist(), partners[offers].tolist(), strict=True):
        if free[first] and free[second]:
            free[first] = free[second] = False
            accepted.append(first)
    firsts = np.array(accepted)
    return firsts, partners[firsts]
