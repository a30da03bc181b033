"""Three ways to label the points at each of Lloyd's steps, and the choice among them by cost."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..data.points import Assignment, PerPoint, Points

_NEIGHBOURS, _WIDE_NEIGHBOURS, _STEPS_PER_LIST = 18, 48, 3
# In multiplications: per point, fetching it out of order costs as many as this many centres, and
# sorting it this many; then a step's fixed cost.
_FETCH, _SORT, _STEP = 12, 400, 1e7
# On a GPU that fixed cost is some forty launches, in which it could multiply this much more.
_LAUNCHES = 300
_WORTH_WIDENING = 300
_ROUNDING = 1e-4


class Labeller:
    """Measures every distance, for all starts at once."""

    exact = True
    """Whether the last labels and distances are. If not, `confirmed` makes them so."""

    def __init__(self, points: Points, labels: PerPoint = None) -> None:
        self.points, self.labels = points, labels

    def assign(self, centres: Array) -> Assignment:
        return self.points.assign(centres)

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        return found

    def widened(self, centres: Array, found: Assignment) -> Assignment | None:
        """Most of what `confirmed` would gain, if that can be had for much less."""
        return None

    def forget(self) -> None:
        """After a centre has jumped."""
        self.labels = None

    def _result(self, labels: PerPoint, distances: PerPoint, *, exact: bool) -> Assignment:
        self.labels, self.exact = labels, exact
        return Assignment(labels, distances, self.points.total(distances))


class NearLabeller(Labeller):
    """A point looks only at the centres nearest to its last one, and may miss a better one."""

    _lists: Array
    _age = 0

    def assign(self, centres: Array) -> Assignment:
        if self.labels is None:
            self.labels, self.exact, self._age = (found := super().assign(centres)).labels, True, 0
            return found
        if self._age % _STEPS_PER_LIST == 0:
            self._lists = _Surroundings.of(self.points, centres[0], _NEIGHBOURS).lists
        self._age += 1
        step = partial(_among, centres[0], self._lists)
        return self._result(*self.points.each(step, 2, self.labels), exact=False)

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        around = _Surroundings.of(self.points, centres[0], _wide(self.points, centres))
        step = partial(_confirmed, around)
        return self._result(*self.points.each(step, 2, *found[:2]), exact=True)

    def widened(self, centres: Array, found: Assignment) -> Assignment | None:
        if centres.shape[1] < _WORTH_WIDENING:
            return None
        step = partial(_costliest_everywhere, centres[0])
        return self._result(*self.points.each(step, 2, *found[:2]), exact=False)


class BoundedLabeller(Labeller):
    """Exact labels, from bounds on each point's distance to its centre and to all others
    (Hamerly 2010). The centres that moved most are measured, so that they do not weaken the bound.
    """

    _centres: Array
    _bounds: list[PerPoint]

    def assign(self, centres: Array) -> Assignment:
        xp, points = self.points.backend.xp, self.points
        if self.labels is None:
            labels, *self._bounds = points.each(partial(_first_bounds, centres[0]), 3)
        else:
            drifts = xp.sqrt(((centres - self._centres)[0] ** 2).sum(axis=1)) * (1 + _ROUNDING)
            step = partial(
                _bounded, _Surroundings.of(points, centres[0], _wide(points, centres)), drifts
            )
            labels, *self._bounds = points.each(step, 3, self.labels, *self._bounds)
        exact, self._centres = self.labels is None, centres
        return self._result(labels, points.apply(lambda own: own**2, self._bounds[0]), exact=exact)

    def confirmed(self, centres: Array, found: Assignment) -> Assignment:
        own = self.points.backend.xp.arange(centres.shape[1], dtype=np.int32)[:, None]
        step = partial(_among, centres[0], own)
        return self._result(*self.points.each(step, 2, found.labels), exact=True)


def labeller_for(points: Points, k: int, *, exact: bool, starts: int = 1) -> type[Labeller]:
    """Sparse points gain nothing: their products need many centres side by side to fill vectors."""
    n, dims = points.count, points.dims + 4
    step = _STEP if points.backend.gpu is None else _LAUNCHES * _STEP
    if exact:
        cost = 2 * (n * (_FETCH * dims / 2 + 2 * _SORT) + 3 * step + 2 * k * k * dims)
        # Starts share a full pass, but where bounds fail each would fetch the points twice.
        cost += 2 * _FETCH * n * dims * (starts > 1)
    else:
        cost = 1.3 * (n * ((_NEIGHBOURS + _FETCH) * dims + _SORT) + step + k * k * dims)
    if points.sparse or k <= _NEIGHBOURS or cost > n * k * dims:
        return Labeller
    return BoundedLabeller if exact else NearLabeller


def relabelled(points: Points, labels: PerPoint, old: Array, new: Array) -> PerPoint:
    """A guess at the labels for new centres: each old cluster goes to the nearest."""
    heirs = points.backend.nearest_centres(old[0], new)[0][0]
    return points.each(lambda own, before: (own.backend.load(heirs)[before],), 1, labels)[0]


def _wide(points: Points, centres: Array) -> int:
    """Longer lists enclose more points, and cost their length squared to make."""
    k = centres.shape[1]
    return min(max(min(k, 2 * points.count // k) // 48 * 6, 6), _WIDE_NEIGHBOURS)


class _Surroundings(NamedTuple):
    centres: Array
    lists: Array
    """Each centre, and then its nearest others."""
    clearances: Array
    """The distance to its nearest other."""
    reaches: Array
    """The distance to the nearest that is not listed."""

    @classmethod
    def of(cls, points: Points, centres: Array, length: int) -> _Surroundings:
        xp, (others, squares) = (
            points.backend.xp,
            points.backend.nearest_neighbours(centres, length),
        )
        lists = xp.concatenate([xp.arange(len(centres))[:, None], others[:, :-1]], axis=1)
        nearest, beyond = (xp.sqrt(squares[:, place]) * (1 - _ROUNDING) for place in (0, -1))
        return cls(centres, lists.astype(np.int32), nearest, beyond)

    def on(self, points: Points) -> _Surroundings:
        return _Surroundings(*map(points.backend.load, self))


# These run on each chunk of the points, wherever that is.


def _among(centres: Array, lists: Array, points: Points, labels: Array) -> tuple[Array, ...]:
    load = points.backend.load
    found = points.backend.nearest_among(points.data, load(centres), load(lists), labels[0])
    return found[0][None], found[1][None]


def _everywhere(points: Points, centres: Array, rows: Array | None) -> tuple[Array, Array, Array]:
    xp, count = points.backend.xp, points.count if rows is None else len(rows)
    everyone, groups = xp.arange(len(centres), dtype=np.int32)[None], xp.zeros(count, np.int32)
    return points.backend.nearest_among(points.data, centres, everyone, groups, rows)


def _costliest_everywhere(centres: Array, points: Points, *found: Array) -> tuple[Array, ...]:
    """The costliest quarter of the points have two thirds or more of what near lists miss."""
    xp, (labels, squares) = points.backend.xp, (part.copy() for part in found)
    some = xp.sort(squares[0, :: points.count // 1000 + 1])
    rows = xp.flatnonzero(squares[0] > some[len(some) * 3 // 4])
    labels[0, rows], squares[0, rows], _ = _everywhere(points, points.backend.load(centres), rows)
    return labels, squares


def _first_bounds(centres: Array, points: Points) -> tuple[Array, ...]:
    labels, *squares = _everywhere(points, points.backend.load(centres), None)
    return labels[None], *(points.backend.xp.sqrt(part)[None] for part in squares)


def _search(points: Points, around: _Surroundings, rows: Array, *state: Array) -> None:
    """Makes the labels and both bounds of these rows exact, in place.

    A centre more than twice as far from a point's centre as the point is cannot be nearer to it.
    """
    xp, (labels, upper, lower) = points.backend.xp, state
    margins = around.reaches[labels[rows]] - upper[rows]
    enclosed = margins > upper[rows]
    near, far = rows[enclosed], rows[~enclosed]
    nearby = points.backend.nearest_among(points.data, *around[:2], labels[near], near)
    for own, found in ((near, nearby), (far, _everywhere(points, around.centres, far))):
        labels[own], upper[own], lower[own] = found[0], xp.sqrt(found[1]), xp.sqrt(found[2])
    lower[near] = xp.minimum(lower[near], margins[enclosed])


def _confirmed(around: _Surroundings, points: Points, *found: Array) -> tuple[Array, ...]:
    xp, around = points.backend.xp, around.on(points)
    labels, upper = found[0][0].copy(), xp.sqrt(found[1][0])
    rows = xp.flatnonzero(2 * upper >= around.clearances[labels])
    _search(points, around, rows, labels, upper, xp.empty_like(upper))
    return labels[None], upper[None] ** 2


def _bounded(
    around: _Surroundings, drifts: Array, points: Points, *state: Array
) -> tuple[Array, ...]:
    backend, xp, around = points.backend, points.backend.xp, around.on(points)
    drifts, labels, k = backend.load(drifts), state[0][0].copy(), len(drifts)
    fastest = xp.argsort(-drifts)[: max(k // 96 * 6, 6)].astype(np.int32)
    upper, lower = state[1][0] + drifts[labels], state[2][0] - drifts[fastest[0]]
    rows = xp.flatnonzero((upper > lower) & (2 * upper > around.clearances[labels]))

    # Each list is a centre and the fastest but one, or all the fastest if it is among them.
    lists, own = xp.tile(fastest, (k, 1)), xp.arange(k, dtype=np.int32)
    own[fastest] = fastest[-1]
    lists[:, -1] = own
    found = backend.nearest_among(points.data, around.centres, lists, labels[rows], rows)
    nearest = xp.sqrt(found[1])
    others = xp.minimum(xp.sqrt(found[2]), state[2][0][rows] - drifts[fastest[-1]])
    labels[rows], upper[rows], lower[rows] = found[0], nearest, others
    rows = rows[nearest > others]
    del found, nearest, others  # The search is the fit's peak of memory.
    _search(points, around, rows, labels, upper, lower)
    return labels[None], upper[None], lower[None]
