"""Lloyd's iteration. Starts advance together and share each pass, where passes are full."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..backends.structures import Array
from ..core.progress import tracked
from ..data.points import Assignment, PerPoint, Points
from .labelling import Labeller, labeller_for

_BETWEEN_WEIGHT = 2
# A full pass costs as much as many steps among near centres, the more so the more centres.
_WORTH_ANOTHER_PASS, _WORTH_WIDENING = (5, 10), 3
# Gains shrink about geometrically, but the quick fall of the first few says little.
_LEAST_RATE, _MOST_RATE = 0.8, 0.9
_MOMENTUM = 0.7


class Fit(NamedTuple):
    """One start's centres and the assignment to them, both still with an axis of starts."""

    centres: Array
    assignment: Assignment
    inertia: float
    between: float
    """The scatter between the clusters; with the inertia, the points' whole scatter."""
    n_iter: int
    converged: bool
    """False if only the limit on steps ended it."""
    weights: Array
    """The clusters' pulls."""


class Stop(NamedTuple):
    max_iter: int
    tol: float = 0.0
    """Stop after a step whose squared moves add up to at most this share of a column's variance."""
    gain: float = 0.0
    """Stop once all further steps promise less than this share of what is at stake."""
    first_gain: float = 0.0
    """Stop at once if the first step would gain less than this share of the inertia."""
    verbose: bool = False
    confirm: bool = True
    """Whether the last labels must be exact, where the steps were not."""


def best_of(fits: Iterable[Fit]) -> Fit:
    """The first of equals, so that the order of a sum does not decide the clusters' numbers."""
    return reduce(lambda best, fit: fit if fit.inertia < best.inertia * (1 - 1e-10) else best, fits)


def at_stake(inertia: Array | float, between: Array | float) -> Array:
    """What gains are measured against. In many dimensions the inertia is nearly all noise."""
    return np.minimum(inertia, _BETWEEN_WEIGHT * np.maximum(between, 0))


def cluster_means(points: Points, sums: Array, masses: Array, fallback: Array) -> Array:
    xp, divisors = points.backend.xp, pulls_of(points, sums, masses)[..., None]
    occupied = (masses[..., 1:] > 0) & (divisors > 0)
    return xp.where(
        occupied, (sums / xp.where(occupied, divisors, 1.0)).astype(points.dtype), fallback
    )


def pulls_of(points: Points, sums: Array, masses: Array) -> Array:
    """What a cluster's sum is divided by to give its centre, and its squared move multiplied by to
    give the gain: its weight or, on a sphere, the sum's length."""
    return (
        points.backend.xp.sqrt((sums * sums).sum(axis=-1)) if points.spherical else masses[..., 0]
    )


def admissible(points: Points, centres: Array) -> Array:
    """Of length one, if the points lie on a sphere."""
    if not points.spherical:
        return centres
    lengths = points.backend.xp.sqrt((centres * centres).sum(axis=2, keepdims=True))
    return centres / points.backend.xp.where(lengths > 0, lengths, 1)


def lifted(points: Points, rough: Fit) -> tuple[Array, Array]:
    """The centres and pulls of the clusters that were found on a sketch of the points."""
    sums, masses = points.sums(rough.assignment.labels, rough.centres.shape[1])
    whole = sums.sum(axis=1, keepdims=True), masses.sum(axis=1, keepdims=True)
    overall = cluster_means(points, *whole, points.backend.xp.zeros(1, points.dtype))
    return cluster_means(points, sums, masses, overall), pulls_of(points, sums, masses)


def lloyd(points: Points, centres: Array, stop: Stop, labels: PerPoint = None) -> Fit:
    """The best result of Lloyd's iteration from centres of shape (starts, k, dims).

    `labels` are a guess, which may spare the first full pass. A stop by gain lets the steps be
    approximate, and only the last is confirmed.
    """
    kind = labeller_for(points, centres.shape[1], exact=not stop.gain, starts=len(centres))
    centres = admissible(points, centres)
    if kind is Labeller or (stop.verbose and not stop.gain):
        return _iterate(Labeller(points), centres, stop)
    fits = (
        _iterate(kind(points, labels if stop.gain else None), one[None], stop) for one in centres
    )
    return best_of(fits)


class _Step(NamedTuple):
    """An assignment and what follows from it. The figures are on the host, one for each start."""

    found: Assignment
    sums: Array
    masses: Array
    means: Array
    inertia: Array
    gain: Array
    shift: Array
    fewest: Array

    @classmethod
    def of(cls, points: Points, centres: Array, found: Assignment, last: _Step | None) -> _Step:
        """Reads again only the points that moved, and brings one small array back from a GPU."""
        sums, masses = points.sums(found.labels, centres.shape[1], last and last.found.labels)
        if last:
            sums, masses = sums + last.sums, masses + last.masses
        means = cluster_means(points, sums, masses, centres)
        shifts = ((means - centres) ** 2).sum(axis=2).astype(np.float64)
        gain = (shifts * pulls_of(points, sums, masses)).sum(axis=1)
        figures = found.inertia, gain, shifts.sum(axis=1), masses[..., 1].min(axis=1)
        return cls(
            found, sums, masses, means, *points.backend.to_host(points.backend.xp.stack(figures))
        )

    def of_starts(self, xp: Any, starts: Array) -> _Step:
        there = xp.asarray(starts)
        arrays = (*(part[there] for part in self[1:4]), *(part[starts] for part in self[4:]))
        return _Step(self.found.of_starts(there), *arrays)


def _iterate(labeller: Labeller, centres: Array, stop: Stop) -> Fit:
    """Starts drop out as they converge."""
    points, k, fits, now = labeller.points, centres.shape[1], list[Fit](), None
    (last_gain, last_shift), last_means = np.full((2, len(centres)), np.inf), None
    patience = float(np.clip(k / 100, *_WORTH_ANOTHER_PASS))
    # Steps past max_iter only refill clusters that the last one emptied.
    for step in tracked(range(stop.max_iter + k + 1), "Lloyd steps", open_ended=True):
        now = _Step.of(points, centres, labeller.assign(centres), now)
        if not step:
            scatter = now.inertia[0] - now.gain[0] + _between(points, now)
        settled = last_shift <= stop.tol * scatter / (points.total_weight * points.dims)
        converged = settled | _has_little_left(now, stop, scatter, last_gain, first=not step)
        if converged[0] and not labeller.exact and (wider := labeller.widened(centres, now.found)):
            now = _Step.of(points, centres, wider, now)
            converged = settled | _is_not_worth(_WORTH_WIDENING, now, stop, scatter)
        ending = stop.confirm and (converged[0] or step >= stop.max_iter)
        if not labeller.exact and (ending or not now.fewest[0]):
            now = _Step.of(points, centres, labeller.confirmed(centres, now.found), now)
            converged = settled | _is_not_worth(patience, now, stop, scatter)
        done = converged | (step >= stop.max_iter)
        if stop.verbose:
            _report(step, now.inertia, now.shift[converged], last_shift[settled])
        last_gain, last_shift = np.maximum(now.gain, 1e-300), now.shift.copy()
        for start in np.flatnonzero(now.fewest == 0).tolist() if step < stop.max_iter + k else ():
            if _refill(points, now.means[start], now.masses[start], now.found.of_starts(start)):
                done[start], last_shift[start], last_means = False, np.inf, None
                labeller.forget()
        for start in np.flatnonzero(done).tolist():
            one, inertia = slice(start, start + 1), float(now.inertia[start])
            # As scikit-learn counts: a step that moves nothing is one too.
            steps = max(min(step + (not now.shift[start]), stop.max_iter), 1)
            between = float(scatter - inertia + now.gain[start])
            found = now.found.of_starts(one)
            weights = pulls_of(points, now.sums[start], now.masses[start])
            fits.append(
                Fit(centres[one], found, inertia, between, steps, converged[start], weights)
            )
        if done.all():
            break
        # A run that its steps' number ends must end on means.
        hurried = stop.gain and last_means is not None and step + 1 < stop.max_iter
        centres = _overshot(points, centres, now.means, last_means) if hurried else now.means
        if done.any():
            going = np.flatnonzero(~done)
            now, centres = (
                now.of_starts(points.backend.xp, going),
                centres[points.backend.load(going)],
            )
        last_means, last_gain, last_shift = now.means, last_gain[~done], last_shift[~done]
    return best_of(fits)


def _overshot(points: Points, centres: Array, means: Array, last_means: Any) -> Array:
    """Centres creep for many steps in one direction, so each that still does is carried further.
    Nesterov's step gives the same inertia in about a third of the steps."""
    drifts = means - last_means
    steady = ((means - centres) * drifts).sum(axis=2, keepdims=True) > 0
    drifts *= (_MOMENTUM * steady).astype(points.dtype)
    return admissible(points, means + drifts)


def _has_little_left(
    now: _Step, stop: Stop, scatter: float, last_gain: Any, *, first: bool
) -> Array:
    promised = now.gain / (1 - np.clip(now.gain / last_gain, _LEAST_RATE, _MOST_RATE))
    stake = at_stake(now.inertia, scatter - now.inertia + now.gain)
    return (promised <= stop.gain * stake) | (now.gain <= stop.first_gain * now.inertia * first)


def _is_not_worth(steps: float, now: _Step, stop: Stop, scatter: float) -> Array:
    """Whether going on promises too little to pay for so many steps."""
    return _has_little_left(
        now, stop._replace(gain=steps * stop.gain), scatter, np.inf, first=False
    )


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


def _between(points: Points, step: _Step) -> float:
    means, pulls = step.means[0], pulls_of(points, step.sums[0], step.masses[0])
    whole = step.sums[0].sum(axis=0), step.masses[0].sum(axis=0)
    deviations = means - whole[0] / (pulls_of(points, *whole) + 1e-300)
    return float(points.backend.to_host(((deviations**2).sum(axis=1) * pulls).sum()))


def _refill(points: Points, centres: Array, masses: Array, found: Assignment) -> bool:
    """Moves empty clusters' centres to the farthest points, unless all points lie on centres."""
    xp = points.backend.xp
    empty = xp.flatnonzero(masses[:, 1] == 0)
    places, costs = points.farthest(found.distances, len(empty))
    # Means of equal float64 points can be off by a rounding.
    apart = int(points.backend.to_host((costs > 1e-24 * (places * places).sum(axis=1)).sum()))
    centres[empty[:apart]] = places[:apart]
    return apart > 0
