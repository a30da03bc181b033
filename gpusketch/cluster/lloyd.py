"""Greedy k-means++ and Lloyd's iteration. All starts advance together and share each pass."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..progress import tracked
from .points import Assignment, Points


class Fit(NamedTuple):
    """One start's centres and the assignment to them, both still with an axis of starts."""

    centres: Array
    assignment: Assignment
    inertia: float
    n_iter: int


class Stop(NamedTuple):
    max_iter: int
    shift: float = 0.0
    """Stop after a step that moved the centres by less than this squared distance in all."""
    gain: float = 0.0
    """Stop before a step whose new centres would lower the inertia by less than this share."""


def seed_centres(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """Each centre is the best of 2 + ln k points drawn by squared distance to those before it."""
    xp = points.backend.xp
    uniforms = xp.asarray(rng.random((k, starts, 2 + int(math.log(k)))))
    centres, costs = [], None
    for step in tracked(range(k), "seeding"):
        draws = uniforms[step] if step else uniforms[0, :, :1]
        centre, costs = points.best_candidates(costs, points.rows(points.draw(costs, draws)))
        centres.append(centre)
    return xp.stack(centres, axis=1)


def random_centres(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """A point drawn twice leaves a cluster empty, which the first step refills."""
    return points.rows(points.draw(None, points.backend.xp.asarray(rng.random((starts, k)))))


def cluster_means(points: Points, sums: Array, masses: Array, fallback: Array) -> Array:
    xp, occupied = points.backend.xp, masses[..., 1:] > 0
    means = (sums / xp.where(occupied, masses[..., :1], 1.0)).astype(points.dtype)
    return xp.where(occupied, means, fallback)


def lloyd(points: Points, centres: Array, stop: Stop) -> Fit:
    """The best result of Lloyd's iteration from centres of shape (starts, k, dims).

    A step costs one fused pass for the labels, reads again only the points that moved, and
    brings one small array back from a GPU. Starts drop out as they converge.
    """
    backend, xp, k = points.backend, points.backend.xp, centres.shape[1]
    fits: list[Fit] = []
    sums = masses = labels = None
    settled = np.zeros(len(centres), bool)
    # Steps past max_iter only refill clusters that the last one emptied.
    for step in tracked(range(stop.max_iter + k + 1), "Lloyd steps", open_ended=True):
        found = points.assign(centres)
        if step >= stop.max_iter and len(centres) == 1 and points.occupied(found.labels, k) == k:
            fits.append(Fit(centres, found, float(backend.to_host(found.inertia)[0]), max(step, 1)))
            break
        changes = points.sums(found.labels, k, labels)
        sums, masses = changes if sums is None else (sums + changes[0], masses + changes[1])
        assert masses is not None
        means = cluster_means(points, sums, masses, centres)
        shifts = ((means - centres) ** 2).sum(axis=2).astype(np.float64)
        inertia, gain, shift, fewest = backend.to_host(
            xp.stack(
                [
                    found.inertia,
                    (shifts * masses[..., 0]).sum(axis=1),
                    shifts.sum(axis=1),
                    masses[..., 1].min(axis=1),
                ]
            )
        )
        done = settled | (gain <= stop.gain * inertia) | (step >= stop.max_iter)
        settled = shift <= stop.shift
        for start in np.flatnonzero(fewest == 0).tolist() if step < stop.max_iter + k else ():
            if _refill(points, means[start], masses[start], found.of_starts(start)):
                done[start] = settled[start] = False
        for start in np.flatnonzero(done).tolist():
            one = slice(start, start + 1)
            fits.append(
                Fit(centres[one], found.of_starts(one), float(inertia[start]), max(step, 1))
            )
        if done.all():
            break
        if done.any():
            going = xp.asarray(np.flatnonzero(~done))
            means, sums, masses, found = (
                means[going],
                sums[going],
                masses[going],
                found.of_starts(going),
            )
        centres, labels, settled = means, found.labels, settled[~done]
    return min(fits, key=lambda fit: fit.inertia)


def _refill(points: Points, centres: Array, masses: Array, found: Assignment) -> bool:
    """Moves empty clusters' centres to the farthest points, unless all points lie on centres."""
    xp = points.backend.xp
    empty = xp.flatnonzero(masses[:, 1] == 0)
    places, costs = points.farthest(found.distances, len(empty))
    # Means of equal float64 points can be off by a rounding.
    apart = int(points.backend.to_host((costs > 1e-24 * (places * places).sum(axis=1)).sum()))
    centres[empty[:apart]] = places[:apart]
    return apart > 0
