"""The default k-means: search on a sample, and check on more points that the sample told true."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..backends.structures import Array
from ..lowrank.operators import Operator, matrix_operator
from ..lowrank.randomized import svd_schedule, truncated_svd
from ..lowrank.subspace import power_iteration
from ..points import Points
from .labelling import labeller_for, relabelled
from .lloyd import Fit, Stop, lifted, lloyd
from .regroup import regrouped
from .seeding import spread_uniforms, uniform_sample
from .sketched import Search

# Below this many multiplications per step, a sketch saves less than it costs.
_LEAST_WORK = 4_000_000
_SAMPLING_LOSS, _MOST_SWAY = 2e-3, 1e-2
_LEAST_DIMS, _LEAST_HELD = 32, 0.7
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
            fit = self._best_start(points, seed_on_all=True)
            return lloyd(points, self._regrouped(points, fit).centres, self.stop)
        sample, fit = self._trusted_search(points, self._sample_size)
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
            fit = self._search(sample, sampled=sample is not points)
            needed = self.k * fit.inertia / max(fit.between * _MOST_NOISE, 1e-300)
            if sample is points or self.k == 1 or sample.count >= needed:
                return sample, fit
            # Fitted to noise, the clusters look more distinct than they are.
            size, self._faint = 2 * needed, True

    def _held_up(self, sample: Points, fit: Fit, points: Points, carried: Fit) -> bool:
        """Clusters that were partly noise fade on new points, or move away from the sample."""
        # Distinct clusters do not fade, but their shares of a sample vary.
        faded = fit.between - carried.between / points.total_weight * sample.total_weight
        faded *= fit.inertia / max(fit.inertia + fit.between, 1e-300)
        guess = relabelled(sample, fit.assignment.labels, fit.centres, carried.centres)
        labeller = labeller_for(sample, self.k, exact=False)(sample, guess)
        moved = sample.backend.to_host(labeller.assign(carried.centres).inertia)[0] - fit.inertia
        return self.k == 1 or bool(max(faded, moved) <= _MOST_NOISE * fit.between)

    def _search(self, points: Points, *, sampled: bool) -> Fit:
        """The best of all starts, regrouped, and found in a subspace where that is much cheaper."""
        if (reduced := self._reduced(points)) is None:
            return self._regrouped(points, self._best_start(points), sampled=sampled)
        self.used.add("svd")
        rough = self._regrouped(reduced, self._best_start(reduced), sampled=sampled)
        stop = self._steps._replace(confirm=not sampled)
        fit = lloyd(points, lifted(points, rough)[0], stop, rough.assignment.labels)
        return self._regrouped(points, fit, sampled=sampled)

    def _reduced(self, points: Points) -> Points | None:
        """k centres span k dimensions. Fewer serve too, if they hold most of the scatter."""
        spanned, cheap = 16 * math.ceil((self.k + 6) / 16), _cost_per_point(points) // 3
        dims = spanned if spanned <= cheap else cheap * 3 // 64 * 16
        if dims < min(spanned, _LEAST_DIMS) or points.count <= dims < spanned:
            return None
        operator = matrix_operator(points.matrix, center=True)
        reduced = points.sketched(
            operator.times(self._subspace(points, operator, dims) / operator.scale)
        )
        held = reduced.matrix.norm * operator.scale if dims < spanned else math.inf
        return reduced if held >= _LEAST_HELD**0.5 * (operator.norm or 0) else None

    def _subspace(self, points: Points, centred: Operator, dims: int) -> Array:
        """Faint clusters barely stand out of the spectrum, and spare dimensions only add noise."""
        backend, streams = points.backend, self.streams
        if not self._faint or min(points.count, dims) < self.k:
            return power_iteration(backend, streams, centred, dims, 1 + (dims > self.k))
        schedule, unscale = svd_schedule(0.01, None), points.matrix.unscale
        svd = truncated_svd(backend, streams, centred, unscale, self.k, None, schedule)
        return backend.xp.ascontiguousarray(svd.Vt.T)

    def _carried(self, sample: Points, fit: Fit, points: Points, stop: Stop) -> Fit:
        """Lloyd on more points. A small, distant cluster that the sample missed shows as costs
        beyond its own, and regrouping is then repeated with costly points favoured."""
        seen = float(points.backend.to_host(sample.farthest(fit.assignment.distances[0], 4)[1][-1]))
        fit = lloyd(points, fit.centres, stop)
        if points.excess(fit.assignment.distances, seen) <= _SAMPLING_LOSS * fit.inertia:
            return fit
        favoured = points.importance_sample(
            fit.assignment.distances,
            fit.inertia / points.total_weight,
            spread_uniforms(points, sample.count, self.streams.host_generator()),
        )
        found = self._regrouped(favoured, lloyd(favoured, fit.centres, self._steps), sampled=True)
        rival = lloyd(points, found.centres, self._steps)
        if rival.inertia >= (1 - _MOST_SWAY) * fit.inertia:
            return min(fit, rival, key=lambda one: one.inertia)
        # Single points sway the answer, so no sample can be trusted with it.
        return self._regrouped(points, rival)

    def _regrouped(self, points: Points, fit: Fit, *, sampled: bool = False) -> Fit:
        """On a sample, gains within its noise are not real, and labels need not be exact."""
        stop, noise = self._steps._replace(confirm=not sampled), sampled * self.k / points.count
        return regrouped(points, fit, stop, self.streams.host_generator(), noise / 2)

    def _sample(self, points: Points, size: float) -> Points:
        if (sample := uniform_sample(points, size, self.streams.host_generator())) is not points:
            self.used.add("sample")
        return sample


def _cost_per_point(points: Points) -> int:
    """In dense dimensions; a sparse entry costs about three."""
    entries = points.entries
    return points.dims if entries is None else min(3 * entries // points.count + 1, points.dims)
