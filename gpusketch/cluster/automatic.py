"""The default k-means: search on a sample, and check on more points that the sample told true."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..backends.structures import Array
from ..lowrank.operators import Operator, matrix_operator
from ..lowrank.randomized import svd_schedule, truncated_svd
from ..lowrank.subspace import power_iteration
from ..points import Points
from .lloyd import Fit, Stop, lifted, lloyd
from .regroup import regrouped
from .sketched import Search

# Below this many multiplications per step, a sketch saves less than it costs.
_LEAST_WORK = 4_000_000
_POINTS_TO_SEED, _POINTS_TO_SEARCH, _LEAST_SAMPLE = 24, 64, 2500
# Gains are shares of what is at stake, as `at_stake` defines it.
_LEFT_TO_GAIN, _SAMPLING_LOSS = 1.5e-3, 2e-3
# A search can trust a sample whose noise is at most the first of these shares of the scatter
# between clusters, and final centres one at the second.
_MOST_NOISE, _SETTLED_NOISE = 0.04, 0.02


@dataclass
class AutomaticSearch(Search):
    used: set[str] = field(default_factory=set)
    """Which of "sample" and "svd" the result came through."""
    _faint: bool = False
    """Whether a sample has proved too noisy."""

    def run(self, points: Points) -> Fit:
        if points.count * _cost_per_point(points) * self.k < _LEAST_WORK:
            fit = lloyd(points, self.initial_centres(points, self.starts), self._steps)
            return lloyd(points, self._regrouped(points, fit).centres, self.stop)
        sample, fit = self._trusted_search(points, max(_POINTS_TO_SEARCH * self.k, _LEAST_SAMPLE))
        while sample is not points:
            # Means of m points each cost 1 / m more than those of all points. Unlike a wrong
            # cluster, such noise moves few labels, so more of it can be borne.
            noise = self.k / sample.count
            allowed = min(_SAMPLING_LOSS, _SETTLED_NOISE * fit.between / max(fit.inertia, 1e-300))
            enough = noise <= allowed or self.k == 1
            larger = points if enough else self._sample(points, 1.2 * self.k / max(allowed, 1e-300))
            stop = self._steps._replace(first_gain=1.5 * max(allowed, noise) * enough)
            if larger is points and self.polish is not None:
                stop = Stop(self.polish)
            carried = self._carried(sample, fit, larger, stop)
            if self._held_up(sample, fit, larger, carried):
                sample, fit = larger, carried
            else:
                self._faint = True
                sample, fit = self._trusted_search(points, 4 * sample.count)
        return lloyd(points, fit.centres, self.stop) if self.strict and self.polish is None else fit

    def _trusted_search(self, points: Points, size: float) -> tuple[Points, Fit]:
        """The search on the first sample that is large enough to show the clusters above noise."""
        while True:
            sample = self._sample(points, size)
            fit = self._search(sample)
            needed = self.k * fit.inertia / max(fit.between * _MOST_NOISE, 1e-300)
            if sample is points or self.k == 1 or sample.count >= needed:
                return sample, self._regrouped(sample, fit)
            # Fitted to noise, the clusters look more distinct than they are.
            size, self._faint = 2 * needed, True

    def _held_up(self, sample: Points, fit: Fit, points: Points, carried: Fit) -> bool:
        """Clusters that were partly noise fade on new points, or move away from the sample."""
        # Distinct clusters do not fade, but their shares of a sample vary.
        faded = fit.between - carried.between / points.total_weight * sample.total_weight
        faded *= fit.inertia / max(fit.inertia + fit.between, 1e-300)
        moved = sample.backend.to_host(sample.assign(carried.centres).inertia)[0] - fit.inertia
        return self.k == 1 or bool(max(faded, moved) <= _MOST_NOISE * fit.between)

    def _search(self, points: Points) -> Fit:
        """The best of all starts, found in the leading subspace where that is much cheaper."""
        dims = 16 * math.ceil((self.k + 6) / 16)
        if 3 * dims > _cost_per_point(points):
            return lloyd(points, self._seeds(points), self._steps)
        self.used.add("svd")
        operator = matrix_operator(points.matrix, center=True)
        basis = self._subspace(points, operator, dims)
        reduced = points.sketched(operator.times(basis / operator.scale))
        rough = self._regrouped(reduced, lloyd(reduced, self._seeds(reduced), self._steps))
        return lloyd(points, lifted(points, rough)[0], self._steps)

    def _subspace(self, points: Points, centred: Operator, dims: int) -> Array:
        """Faint clusters barely stand out of the spectrum, and spare dimensions only add noise."""
        backend, streams = points.backend, self.streams
        if not self._faint or points.count < self.k:
            return power_iteration(backend, streams, centred, dims, 2)
        schedule, unscale = svd_schedule(0.01, None), points.matrix.unscale
        svd = truncated_svd(backend, streams, centred, unscale, self.k, None, schedule)
        return backend.xp.ascontiguousarray(svd.Vt.T)

    def _carried(self, sample: Points, fit: Fit, points: Points, stop: Stop) -> Fit:
        """Lloyd on more points. A small, distant cluster that the sample missed shows as costs
        beyond its own, and the search is then repeated with costly points favoured."""
        seen = float(points.backend.to_host(sample.farthest(fit.assignment.distances[0], 4)[1][-1]))
        fit = lloyd(points, fit.centres, stop)
        if points.excess(fit.assignment.distances, seen) <= _SAMPLING_LOSS * fit.inertia:
            return fit
        favoured = points.importance_sample(
            fit.assignment.distances,
            fit.inertia / points.total_weight,
            self._spread(points, sample.count),
        )
        centres = points.backend.xp.concatenate([fit.centres, self._search(favoured).centres])
        found = self._regrouped(favoured, lloyd(favoured, centres, self._steps))
        rival = lloyd(points, found.centres, self._steps)
        if rival.inertia >= (1 - _SAMPLING_LOSS) * fit.inertia:
            return min(fit, rival, key=lambda one: one.inertia)
        # Single points sway the answer, so no sample can be trusted with it.
        return self._regrouped(points, rival)

    @property
    def _steps(self) -> Stop:
        return self.stop._replace(tol=0, gain=_LEFT_TO_GAIN)

    def _regrouped(self, points: Points, fit: Fit) -> Fit:
        return regrouped(points, fit, self._steps, self.streams.host_generator())

    def _seeds(self, points: Points) -> Array:
        """What a few points miss, regrouping finds."""
        size = _POINTS_TO_SEED * self.k
        return self.initial_centres(self._drawn(points, size), self.starts)

    def _sample(self, points: Points, size: float) -> Points:
        if (sample := self._drawn(points, size)) is not points:
            self.used.add("sample")
        return sample

    def _drawn(self, points: Points, size: float) -> Points:
        if points.count <= 2 * size:
            return points
        return points.subset(points.draw(None, self._spread(points, math.ceil(size))))

    def _spread(self, points: Points, size: int) -> Array:
        """One uniform number in each of `size` equal parts of [0, 1)."""
        jitter = self.streams.host_generator().random(size) * (1 - 1e-9)
        return points.backend.xp.asarray((np.arange(size) + jitter) / size)


def _cost_per_point(points: Points) -> int:
    """In dense dimensions; a sparse entry costs about three."""
    entries = points.entries
    return points.dims if entries is None else min(3 * entries // points.count + 1, points.dims)
