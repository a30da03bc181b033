"""Lloyd's iteration. Several starts advance together, and share each pass over the points."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.means import Clusters, Move, Moved, cluster_weights
from ..backends.structures import Array
from ..core.log import info
from ..core.progress import tracked
from ..data.points import Assignment, PerPoint, Points
from .labelling import Labeller, cheapest_labeller
from .means import on_sphere, scatter_between
from .tuning import TUNING


class Fit(NamedTuple):
    """One start's centres and the assignment to them, both still with an axis of starts."""

    centres: Array
    assignment: Assignment
    inertia: float
    between: float
    """The scatter between the clusters. With the inertia, it makes the points' whole scatter."""
    n_iter: int
    converged: bool
    """This is False if only the limit on steps ended the run."""
    weights: Array
    """The clusters' weights, as `cluster_weights` defines them."""
    exact: bool
    """Whether the labels are known to be the nearest centres."""


class Stop(NamedTuple):
    """When a run of Lloyd's iteration ends. The first rule that holds ends it."""

    max_iter: int
    tol: float = 0.0
    """Stop after a step whose squared moves add up to at most this share of a column's variance."""
    gain: float = 0.0
    """Stop once all further steps promise less than this share of the `objective_scale`.

    With this rule the steps may be approximate, and may overshoot.
    """
    first_gain: float = 0.0
    """Stop at once if the first step would gain less than this share of the inertia."""
    confirm: bool = True
    """Whether the last labels must be exact, if the steps were approximate."""
    widen: bool = True
    """Whether approximate steps end by comparing the costliest points with all centres."""
    log_steps: bool = False


def lloyd(points: Points, centres: Array, stop: Stop, labels: PerPoint = None) -> Fit:
    """Return the best result of Lloyd's iteration from centres of shape (starts, k, dims).

    `labels` are a guess, which may spare approximate steps their first full pass.
    """
    starts, k = centres.shape[:2]
    exact = not stop.gain
    kind = cheapest_labeller(points.shape, k, points.backend.costs, exact=exact, starts=starts)
    centres = on_sphere(points, centres)
    if kind is Labeller:
        return _iterate(Labeller(points), centres, stop)
    guess = None if exact else labels
    return best_of(_iterate(kind(points, guess), one[None], stop) for one in centres)


def best_of(fits: Iterable[Fit]) -> Fit:
    """Return the fit with the least inertia.

    Of equal ones it is the first, so that the order of a sum does not decide the clusters' numbers.
    """
    return reduce(lambda best, fit: fit if fit.inertia < best.inertia * (1 - 1e-10) else best, fits)


def objective_scale(inertia: float, between: float) -> float:
    """Return what gains are measured against.

    In many dimensions the inertia is nearly all noise, so it is capped by the scatter between the
    clusters.
    """
    return min(inertia, TUNING.between_weight * max(between, 0))


def _iterate(labeller: Labeller, centres: Array, stop: Stop) -> Fit:
    """Step until every start has stopped, and return the best. Starts drop out as they stop."""
    run = _Run(labeller, centres, stop)
    fits: list[Fit] = []
    # Steps past max_iter only refill clusters that the last one emptied.
    last_step = stop.max_iter + centres.shape[1]
    for step in tracked(range(last_step + 1), "Lloyd steps", open_ended=True):
        converged = run.assign_points(step)
        refilled = run.refill_empty_clusters() if step < last_step else []
        going = []
        for start, has_converged in enumerate(converged):
            if (has_converged or step >= stop.max_iter) and start not in refilled:
                fits.append(run.result(start, step, has_converged))
            else:
                going.append(start)
        if not going:
            break
        run.move_centres(going)
    return best_of(fits)


class _Figures(NamedTuple):
    """What one start's assignment shows. Plain numbers make a step's decisions cheap."""

    inertia: float
    gain: float
    """The fall in inertia from moving the centres to the means."""
    shift: float
    """The sum of the squared lengths of those moves."""
    empty: float
    """The number of empty clusters."""


_BEFORE_ANY_STEP = _Figures(math.inf, math.inf, math.inf, 0)


class _Run:
    """The state of the starts that are still going."""

    _found: Assignment
    _moved: Moved
    _now: list[_Figures]
    _scatter: float
    """The points' whole scatter about their mean."""

    def __init__(self, labeller: Labeller, centres: Array, stop: Stop) -> None:
        self._labeller = labeller
        self._points = labeller.points
        self._stop = stop
        self._centres = centres
        self._clusters: Clusters | None = None
        self._last_means: Array | None = None
        self._last = [_BEFORE_ANY_STEP] * len(centres)

    def assign_points(self, step: int) -> list[bool]:
        """Label the points and find the means, and return whether each start has converged."""
        labeller = self._labeller
        stop = self._stop
        # The last step must not overshoot, since the returned centres must be the clusters' means.
        if not stop.gain or step + 1 >= stop.max_iter:
            self._last_means = None
        self._take(labeller.assign(self._centres))
        if not step:
            self._scatter = self._whole_scatter()
        variance = self._scatter / (self._points.total_weight * self._points.dims)
        within_tol = [last.shift <= stop.tol * variance for last in self._last]
        converged = [
            within
            or self._promises_less_than(now, stop.gain, last.gain)
            or (not step and now.gain <= stop.first_gain * now.inertia)
            for within, now, last in zip(within_tol, self._now, self._last, strict=True)
        ]

        # Inexact labels belong to a single start. Before it stops, they are improved and tested
        # again, and it then goes on only for a gain that pays for another such pass.
        def retested(found: Assignment, steps: float) -> list[bool]:
            self._take(found)
            return [within_tol[0] or self._promises_less_than(self._now[0], steps * stop.gain)]

        # A run that starts converged is there only to confirm its labels.
        if converged[0] and not labeller.exact and stop.widen and (step or not stop.confirm):
            wider = labeller.widened(self._centres, self._found)
            if wider:
                converged = retested(wider, TUNING.widening_steps)
        ending = stop.confirm and (converged[0] or step >= stop.max_iter)
        if not labeller.exact and (ending or self._now[0].empty):
            exact = labeller.confirmed(self._centres, self._found)
            converged = retested(exact, self._full_pass_steps)

        if stop.log_steps:
            self._log(step, converged, within_tol)
        self._last = self._now.copy()
        return converged

    def refill_empty_clusters(self) -> list[int]:
        """Move empty clusters' means to the farthest points, and return the starts that changed."""
        refilled = [s for s, now in enumerate(self._now) if now.empty and self._refill(s)]
        for start in refilled:
            self._last[start] = self._last[start]._replace(shift=math.inf)
        if refilled:
            self._moved = self._moved._replace(ahead=self._moved.means)
            self._labeller.forget()
        return refilled

    def move_centres(self, going: list[int]) -> None:
        """Move the centres to the means or beyond them, and keep only the starts that are going.

        Centres creep one way for many steps. With Nesterov's step beyond the means, they reach the
        same inertia in far fewer.
        """
        moved = self._moved
        state = [moved.ahead, moved.means, self._found.labels, moved.sums, moved.masses]
        if len(going) < len(self._last):
            state = _of_starts(state, self._points.backend.load(np.array(going)))
            self._last = [self._last[start] for start in going]
        self._centres, self._last_means = state[:2]
        self._clusters = Clusters(*state[2:])

    def result(self, start: int, step: int, converged: bool) -> Fit:
        sums, masses = self._moved.sums[start], self._moved.masses[start]
        now = self._now[start]
        # As in scikit-learn, a last step counts if it showed that there was nothing left to do.
        if self._stop.gain or not now.shift:
            step += 1
        return Fit(
            centres=self._centres[start : start + 1],
            assignment=self._found.of_start(start),
            inertia=now.inertia,
            between=self._scatter - now.inertia + now.gain,
            n_iter=max(min(step, self._stop.max_iter), 1),
            converged=converged,
            weights=cluster_weights(sums, masses, True) if self._points.spherical else masses[:, 0],
            exact=self._labeller.exact,
        )

    def _take(self, found: Assignment) -> None:
        """Find the means of a new assignment, and bring its figures to the host in one array."""
        points = self._points
        earlier = self._clusters, self._last_means
        move = Move(*found, self._centres, points.spherical, *earlier, TUNING.momentum)
        moved = points.moved(move)
        self._found, self._moved = found, moved
        self._clusters = Clusters(found.labels, moved.sums, moved.masses)
        self._now = list(map(_Figures._make, points.backend.to_host(moved.figures).sum(1).tolist()))

    def _refill(self, start: int) -> bool:
        """Move one start's empty clusters to the farthest points, and return whether any moved.

        None does if all points lie on centres.
        """
        backend = self._points.backend
        empty = np.flatnonzero(backend.to_host(self._moved.masses[start])[:, 1] == 0)
        places, costs = self._points.farthest(self._found.distances[start], len(empty))
        apart = int(backend.to_host(_count_apart(places, costs)))
        if apart:
            _put(self._moved.means[start], backend.load(empty[:apart]), places[:apart])
        return apart > 0

    def _promises_less_than(self, now: _Figures, share: float, last_gain: float = math.inf) -> bool:
        """Return whether all further steps promise less than this share of the objective's scale.

        Their gains are taken to shrink geometrically, at the rate that the last two showed.
        """
        rate = min(max(now.gain / max(last_gain, 1e-300), TUNING.least_rate), TUNING.most_rate)
        between = self._scatter - now.inertia + now.gain
        return now.gain / (1 - rate) <= share * objective_scale(now.inertia, between)

    @property
    def _full_pass_steps(self) -> float:
        """The number of approximate steps that cost as much as one full pass."""
        steps = self._centres.shape[1] / TUNING.centres_per_pass_step
        return min(max(steps, TUNING.least_pass_steps), 2 * TUNING.least_pass_steps)

    def _whole_scatter(self) -> float:
        """Return the points' scatter: that within the first start's clusters, and that between."""
        points = self._points
        if points.scatter is None:
            sums, masses, means = self._moved[:3]
            between = scatter_between(sums[0], masses[0], means[0], points.spherical)
            within = self._now[0].inertia - self._now[0].gain
            points.scatter = within + float(points.backend.to_host(between))
        return points.scatter

    def _log(self, step: int, converged: list[bool], within_tol: list[bool]) -> None:
        """Log the step in scikit-learn's words, for the programs that read those."""
        if not step:
            info("Initialization complete")
        bound = "" if self._labeller.exact else "at most "
        info("Iteration %d, inertia %s%s.", step, bound, min(now.inertia for now in self._now))
        if any(within_tol):
            shift = self._last[within_tol.index(True)].shift
            info("Converged at iteration %d: center shift %s within tolerance.", step, shift)
        elif any(converged):
            shift = self._now[converged.index(True)].shift
            how = "little left to gain" if shift else "strict convergence"
            info("Converged at iteration %d: %s.", step, how)


@fused
def _of_starts(arrays: list[PerPoint], starts: Array) -> list[PerPoint]:
    return [array[starts] for array in arrays]


@fused
def _count_apart(places: Array, costs: Array) -> Array:
    """Return how many points are off their centres. Equal points' mean may be, by a rounding."""
    return (costs > 1e-24 * (places * places).sum(axis=1)).sum()


@fused
def _put(means: Array, clusters: Array, places: Array) -> None:
    means[clusters] = places
