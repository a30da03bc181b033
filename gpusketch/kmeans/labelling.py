"""Three ways to label the points at each of Lloyd's steps, and the choice among them by cost."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backends.costs import Costs
from ..backends.indexing import taken
from ..backends.structures import Array
from ..data.points import Assignment, PerPoint, Points, PointsShape
from . import surroundings
from .surroundings import Surroundings
from .tuning import TUNING


class Labeller:
    """The labeller that measures every distance, for all starts at once."""

    method = "all distances"
    exact = True
    """Whether the last labels and distances were exact. If not, `confirmed` makes them so."""

    def __init__(self, points: Points, labels: PerPoint = None) -> None:
        self.points = points
        self.labels = labels

    def assign(self, centres: Array) -> Assignment:
        return self.points.assign(centres)

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        """Return the exact assignment, given the one that `assign` has just returned."""
        return found

    def widened(self, centres: Array, found: Assignment) -> Assignment | None:
        """Return an assignment with most of what `confirmed` would gain, if that is far cheaper."""
        return None

    def forget(self) -> None:
        """Forget the last labels, which are no guide once a centre has jumped."""
        self.labels = None

    def _result(self, labels: PerPoint, distances: PerPoint, *, exact: bool) -> Assignment:
        self.labels = labels
        self.exact = exact
        return Assignment(labels, distances)


class NearLabeller(Labeller):
    """The labeller that compares a point only with the centres nearest to its last one.

    It may miss a better centre, and serves one start.
    """

    method = "near centres"
    _lists: Array
    _steps = 0

    def assign(self, centres: Array) -> Assignment:
        if self.labels is None:
            found = super().assign(centres)
            self.labels = found.labels
            self.exact = True
            self._steps = 0
            return found
        if self._steps % TUNING.steps_per_list == 0:
            self._lists = Surroundings.of(self.points, centres[0], TUNING.near_centres).lists
        self._steps += 1
        step = partial(surroundings.among, centres[0], self._lists)
        return self._result(*self.points.each(step, 2, self.labels), exact=False)

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        if _full_pass_confirms(self.points.shape, centres.shape[1], self.points.backend.costs):
            return self._result(*super().assign(centres), exact=True)
        step = partial(surroundings.confirmed, Surroundings.for_bounds(self.points, centres[0]))
        return self._result(*self.points.each(step, 2, *found[:2]), exact=True)

    def widened(self, centres: Array, found: Assignment) -> Assignment | None:
        if centres.shape[1] < TUNING.widening_centres:
            return None
        step = partial(surroundings.costliest_everywhere, centres[0])
        return self._result(*self.points.each(step, 2, *found[:2]), exact=False)


class BoundedLabeller(Labeller):
    """The labeller that skips the distances that bounds rule out (Hamerly 2010).

    Each point has an upper bound on the distance to its centre, and a lower bound on that to all
    others. The labels are exact, but the distances are the upper bounds. It serves one start.
    """

    method = "bounds"
    _centres: Array
    _bounds: list[PerPoint]

    def assign(self, centres: Array) -> Assignment:
        points = self.points
        first = self.labels is None
        if first:
            labels, *self._bounds = points.each(partial(surroundings.first_bounds, centres[0]), 3)
        else:
            moves = surroundings.distances_moved(centres[0], self._centres[0])
            step = partial(surroundings.bounded, Surroundings.for_bounds(points, centres[0]), moves)
            labels, *self._bounds = points.each(step, 3, self.labels, *self._bounds)
        self._centres = centres
        return self._result(
            labels, points.apply(surroundings.squared, self._bounds[0]), exact=first
        )

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        own = self.points.backend.load(np.arange(centres.shape[1], dtype=np.int32)[:, None])
        step = partial(surroundings.among, centres[0], own)
        return self._result(*self.points.each(step, 2, found.labels), exact=True)


def cheapest_labeller(
    shape: PointsShape, k: int, costs: Costs, *, exact: bool, starts: int = 1
) -> type[Labeller]:
    """Return the kind of labeller whose step is estimated to take the fewest multiply-adds.

    Sparse points always get the full pass, as their products need many centres to fill a vector.
    """
    if shape.entries is not None or k <= TUNING.near_centres:
        return Labeller
    distance = shape.dims + 4
    fetching = shape.rows * costs.fetch * distance
    sorting = shape.rows * TUNING.sort_work
    listing = k * k * distance
    slow = costs.launches_dominate
    overhead = costs.overhead(TUNING.slow_step_operations if slow else TUNING.step_operations)
    if exact:
        work = fetching + 4 * sorting + 4 * listing + 6 * overhead
        if starts > 1:  # Starts share a full pass, but with bounds each fetches its own points.
            work += 2 * fetching
    else:
        measuring = shape.rows * TUNING.near_centres * distance
        work = 1.3 * (measuring + fetching + sorting + listing + overhead)
    if work > shape.rows * k * distance:
        return Labeller
    return BoundedLabeller if exact else NearLabeller


def _full_pass_confirms(shape: PointsShape, k: int, costs: Costs) -> bool:
    """Return whether measuring every distance costs less than finding the labels in doubt."""
    distance = shape.dims + 4
    searching = TUNING.confirming_steps * (TUNING.near_centres + costs.fetch) * distance
    return k * distance <= searching + TUNING.doubt_work


def relabelled(points: Points, labels: PerPoint, old: Array, new: Array) -> PerPoint:
    """Return a guess at the labels for new centres: each old cluster goes to the nearest."""
    nearest = points.backend.nearest_centres(old[0], new)[0][0]
    return points.each(lambda own, before: (taken(own.backend.load(nearest), before),), 1, labels)[
        0
    ]
