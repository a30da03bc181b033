"""Leaving a local optimum of k-means: split every cluster, then merge the cheapest pairs.

Lloyd's iteration cannot move a centre from a cluster that has two to a pair that shares one. In
many dimensions that mistake costs next to no inertia, yet mislabels whole clusters.
"""

from __future__ import annotations

import numpy as np

from ..backends import host_backend
from ..backends.structures import Array
from ..points import Points
from .lloyd import Fit, Stop, at_stake, cluster_means, lloyd

_NUDGE, _STEPS_APART, _PARTNERS = 0.1, 4, 8


def regrouped(points: Points, fit: Fit, stop: Stop, rng: np.random.Generator) -> Fit:
    """Splits and merges for as long as that gains more than `stop` lets Lloyd leave."""
    backend, k = points.backend, fit.centres.shape[1]
    while k > 1 and fit.inertia > 0:
        centres, weights = _settled(points, _split(points, fit, rng))
        if len(centres) <= k:
            break
        rival = lloyd(points, backend.load(merged(centres, weights, k)[None]), stop)
        gain, fit = fit.inertia - rival.inertia, min(fit, rival, key=lambda one: one.inertia)
        if gain <= stop.gain * at_stake(fit.inertia, fit.between):
            break
    return fit


def _split(points: Points, fit: Fit, rng: np.random.Generator) -> Array:
    """Two centres for each, either side of it along a costly member, and a few costly points."""
    backend, centres, k = points.backend, fit.centres[0], fit.centres.shape[1]
    uniforms = backend.load(rng.random((1, 4 * k)))
    costly = points.rows(points.draw(fit.assignment.distances, uniforms)[0])
    owners = backend.to_host(backend.nearest_centres(costly, fit.centres)[0][0])
    members = np.arange(k)  # Any direction will do for a cluster of which none was drawn.
    members[owners] = np.arange(len(owners))
    nudges = _NUDGE * (costly[backend.load(members)] - centres)
    return backend.xp.concatenate([centres + nudges, centres - nudges, costly[: 2 + k // 8]])[None]


def _settled(points: Points, centres: Array) -> tuple[Array, Array]:
    """On the host, the means and weights of the clusters that have points after a few steps."""
    labels, shape = None, centres.shape
    sums, masses = (points.backend.xp.zeros((*shape[:2], width)) for width in (shape[2], 2))
    for _ in range(_STEPS_APART):
        labels, previous = points.assign(centres).labels, labels
        changes = points.sums(labels, centres.shape[1], previous)
        sums, masses = sums + changes[0], masses + changes[1]
        centres = cluster_means(points, sums, masses, centres)
    centres, (weights, counts) = (
        points.backend.to_host(part[0]) for part in (centres, masses.swapaxes(1, 2))
    )
    return centres[counts > 0], weights[counts > 0]


def merged(centres: Array, weights: Array, k: int) -> Array:
    """k centres, by Ward's rule: merging a and b costs |a - b|^2 w_a w_b / (w_a + w_b).

    A round makes as many of the cheapest merges as are still needed, less those that overlap.
    """
    backend, centres, weights = host_backend(), centres.copy(), np.maximum(weights, 1e-300)
    while (count := len(centres)) > k:
        near, squares = backend.nearest_neighbours(centres, min(_PARTNERS, count - 1))
        costs, each = squares / (1 / weights[:, None] + 1 / weights[near]), np.arange(count)
        partners, costs = near[each, costs.argmin(axis=1)], costs.min(axis=1)
        offers = np.flatnonzero((partners[partners] != each) | (each < partners))
        offers = offers[np.argsort(costs[offers], kind="stable")[: count - k]]
        taken: set[int] = set()
        firsts = []
        for pair in zip(offers.tolist(), partners[offers].tolist(), strict=True):
            if taken.isdisjoint(pair):
                taken.update(pair)
                firsts.append(pair[0])
        seconds = partners[firsts]
        weights[firsts] += weights[seconds]
        shares = (weights[seconds] / weights[firsts])[:, None]
        centres[firsts] += shares * (centres[seconds] - centres[firsts])
        centres, weights = np.delete(centres, seconds, axis=0), np.delete(weights, seconds)
    return centres
