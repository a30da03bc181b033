"""Greedy k-means++ and Lloyd's iteration. All starts advance together and share each pass."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..points import Assignment, Points
from ..progress import tracked

_BETWEEN_WEIGHT = 2
# Gains shrink about geometrically, but the quick fall of the first few says little.
_LEAST_RATE, _MOST_RATE = 0.8, 0.97


class Fit(NamedTuple):
    """One start's centres and the assignment to them, both still with an axis of starts."""

    centres: Array
    assignment: Assignment
    inertia: float
    between: float
    """The scatter between the clusters; with the inertia, the points' whole scatter."""
    n_iter: int
    converged: bool = True
    """False if only the limit on steps ended it."""


class Stop(NamedTuple):
    max_iter: int
    tol: float = 0.0
    """Stop after a step whose squared moves add up to at most this share of a column's variance."""
    gain: float = 0.0
    """Stop once all further steps promise less than this share of what is at stake."""
    first_gain: float = 0.0
    """Stop at once if the first step would gain less than this share of the inertia."""
    verbose: bool = False


def at_stake(inertia: Array | float, between: Array | float) -> Array:
    """What gains are measured against. In many dimensions the inertia is nearly all noise."""
    return np.minimum(inertia, _BETWEEN_WEIGHT * np.maximum(between, 0))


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


def lifted(points: Points, rough: Fit) -> tuple[Array, Array]:
    """The means and weights of the clusters that were found on a sketch of the points."""
    sums, masses = points.sums(rough.assignment.labels, rough.centres.shape[1])
    overall = (sums.sum(axis=1) / masses[..., 0].sum()).astype(points.dtype)
    return cluster_means(points, sums, masses, overall), masses[..., 0]


def lloyd(points: Points, centres: Array, stop: Stop) -> Fit:
    """The best result of Lloyd's iteration from centres of shape (starts, k, dims).

    A step costs one fused pass for the labels, reads again only the points that moved, and
    brings one small array back from a GPU. Starts drop out as they converge.
    """
    backend, xp, k = points.backend, points.backend.xp, centres.shape[1]
    fits: list[Fit] = []
    sums = masses = labels = None
    settled, last_gain = np.zeros(len(centres), bool), np.full(len(centres), np.inf)
    last_shift = np.zeros(len(centres))
    # Steps past max_iter only refill clusters that the last one emptied.
    for step in tracked(range(stop.max_iter + k + 1), "Lloyd steps", open_ended=True):
        found = points.assign(centres)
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
        if not step:
            scatter = inertia[0] - gain[0] + _between(points, means[0], masses[0, :, 0])
        between = scatter - inertia + gain
        promised = gain / (1 - np.clip(gain / last_gain, _LEAST_RATE, _MOST_RATE))
        stake, last_gain = at_stake(inertia, between), np.maximum(gain, 1e-300)
        converged = settled | (promised <= stop.gain * stake)
        converged |= gain <= stop.first_gain * inertia * (not step)
        done = converged | (step >= stop.max_iter)
        if stop.verbose:
            _report(step, inertia, shift[converged], last_shift[converged & settled])
        last_shift = shift
        settled = shift <= stop.tol * scatter / (points.total_weight * points.dims)
        for start in np.flatnonzero(fewest == 0).tolist() if step < stop.max_iter + k else ():
            if _refill(points, means[start], masses[start], found.of_starts(start)):
                done[start] = settled[start] = False
        for start in np.flatnonzero(done).tolist():
            one = slice(start, start + 1)
            fits.append(
                Fit(
                    centres[one],
                    found.of_starts(one),
                    float(inertia[start]),
                    float(between[start]),
                    # As scikit-learn counts: a step that moves nothing is one too.
                    min(max(step + (not shift[start]), 1), max(stop.max_iter, 1)),
                    bool(converged[start]),
                )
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
        centres, labels, settled, last_gain = means, found.labels, settled[~done], last_gain[~done]
        last_shift = last_shift[~done]
    return min(fits, key=lambda fit: fit.inertia)


def _report(step: int, inertias: Array, final_shifts: Array, tolerated: Array) -> None:
    """In scikit-learn's format, for whatever reads that."""
    if not step:
        print("Initialization complete")
    print(f"Iteration {step}, inertia {inertias.min()}.")
    if len(tolerated):
        print(f"Converged at iteration {step}: center shift {tolerated[0]} within tolerance.")
    elif len(final_shifts):
        how = "little left to gain" if final_shifts[0] else "strict convergence"
        print(f"Converged at iteration {step}: {how}.")


def _between(points: Points, means: Array, weights: Array) -> float:
    deviations = means - (weights[:, None] * means).sum(axis=0) / weights.sum()
    return float(points.backend.to_host(((deviations**2).sum(axis=1) * weights).sum()))


def _refill(points: Points, centres: Array, masses: Array, found: Assignment) -> bool:
    """Moves empty clusters' centres to the farthest points, unless all points lie on centres."""
    xp = points.backend.xp
    empty = xp.flatnonzero(masses[:, 1] == 0)
    places, costs = points.farthest(found.distances, len(empty))
    # Means of equal float64 points can be off by a rounding.
    apart = int(points.backend.to_host((costs > 1e-24 * (places * places).sum(axis=1)).sum()))
    centres[empty[:apart]] = places[:apart]
    return apart > 0
