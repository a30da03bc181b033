"""Splitting every cluster and then merging the cheapest pairs, to keep their number or raise it.

Lloyd's iteration cannot move a centre from a cluster that has two to a pair that shares one. In
many dimensions that mistake costs next to no inertia, yet mislabels whole clusters.
"""

from __future__ import annotations

import math

import numpy as np

from ..backends import host_backend
from ..backends.structures import Array
from ..data.points import Points
from .labelling import Labeller, NearLabeller, labeller_for, relabelled
from .lloyd import Fit, Stop, admissible, at_stake, best_of, cluster_means, lloyd

_NUDGE, _STEPS_APART, _PARTNERS = 0.1, 4, 8
_GROWTH, _GROWING_GAIN = 1.6, 0.05


def regrouped(
    points: Points, fit: Fit, stop: Stop, rng: np.random.Generator, noise: float = 0.0
) -> Fit:
    """Splits and merges for as long as that gains more than `stop` lets Lloyd leave, or `noise`."""
    k = fit.centres.shape[1]
    if stop.max_iter < _STEPS_APART:  # One round would take more steps than the caller allows.
        return fit
    while k > 1 and (rival := _reshaped(points, fit, k, stop, rng)):
        gain, fit = fit.inertia - rival.inertia, best_of([fit, rival])
        if gain <= max(stop.gain, noise) * at_stake(fit.inertia, fit.between):
            break
    return fit


def grown(points: Points, fit: Fit, k: int, stop: Stop, rng: np.random.Generator) -> Fit:
    """k clusters from fewer. Each round keeps the splits that gain most."""
    stop = stop._replace(gain=_GROWING_GAIN, confirm=False)
    while (count := fit.centres.shape[1]) < k:
        rounds = math.ceil(math.log(k / count, _GROWTH))
        size = min(math.ceil(count * (k / count) ** (1 / rounds)), k)
        larger = _reshaped(points, fit, size, stop, rng)
        if larger is None:  # Nothing splits, so the rest are copies, or Lloyd refills them.
            return lloyd(points, fit.centres[:, points.backend.xp.arange(k) % count], stop)
        fit = larger
    return fit


def _reshaped(points: Points, fit: Fit, k: int, stop: Stop, rng: np.random.Generator) -> Fit | None:
    """At most k clusters; None if no cluster can be split."""
    if not fit.inertia:
        return None
    backend, split = points.backend, admissible(points, _split(points, fit, rng))
    labeller = labeller_for(points, split.shape[1], exact=False)(points, fit.assignment.labels)
    split, masses = _settled(labeller, split)
    centres, (weights, counts) = backend.to_host(split[0]), backend.to_host(masses[0]).T
    if np.count_nonzero(counts) <= fit.centres.shape[1]:
        return None
    centres = backend.load(merged(centres[counts > 0], weights[counts > 0], k)[0][None])
    if not isinstance(labeller, NearLabeller):
        return lloyd(points, centres, stop)
    return lloyd(points, centres, stop, relabelled(points, labeller.labels, split, centres))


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


def _settled(labeller: Labeller, centres: Array) -> tuple[Array, Array]:
    """The centres after a few steps, and their clusters' weights and counts."""
    points, labels, shape = labeller.points, None, centres.shape
    sums, masses = (points.backend.xp.zeros((*shape[:2], width)) for width in (shape[2], 2))
    for _ in range(_STEPS_APART):
        labels, previous = labeller.assign(centres).labels, labels
        changes = points.sums(labels, centres.shape[1], previous)
        sums, masses = sums + changes[0], masses + changes[1]
        centres = cluster_means(points, sums, masses, centres)
    return centres, masses


def merged(centres: Array, weights: Array, k: int) -> tuple[Array, Array, Array]:
    """Return k centres, their weights, and the place among them of each given centre.

    By Ward's rule, merging a and b costs |a - b|^2 w_a w_b / (w_a + w_b).
    A round makes as many of the cheapest merges as are still needed, less those that overlap.
    """
    backend, centres, weights = host_backend(), centres.copy(), np.maximum(weights, 1e-300)
    places = np.arange(len(centres))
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
        left = np.ones(count, bool)
        left[seconds] = False
        centres, weights = centres[left], weights[left]
        moved_to = left.cumsum() - 1
        moved_to[seconds] = moved_to[firsts]
        places = moved_to[places]
    return centres, weights, places
