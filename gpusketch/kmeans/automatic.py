"""The default k-means: search on a sample, and check on more points that the sample told true."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..backends.structures import Array
from ..data.points import PerPoint, Points
from .labelling import labeller_for, relabelled
from .lloyd import Fit, Stop, best_of, lifted, lloyd
from .regroup import regrouped
from .seeding import spread_uniforms, uniform_sample
from .sketched import Search
from .subspaces import Reduced, cost_per_point, reduced_for

# Below this many multiplications per step, a sketch saves less than it costs.
_LEAST_WORK = 4_000_000
_SAMPLING_LOSS, _MOST_SWAY = 2e-3, 1e-2
# A search can trust a sample whose noise is at most the first of these shares of the scatter
# between clusters, and final centres one at the second.
_MOST_NOISE, _SETTLED_NOISE = 0.04, 0.02
_FAINT, _MANY_PER_DIM, _SPARE = 3, 4, 1.2


@dataclass
class AutomaticSearch(Search):
    used: set[str] = field(default_factory=set)
    """Which of "sample" and "svd" the result came through."""
    _faint: bool = False
    """Whether a sample has proved far too noisy."""

    def run(self, points: Points) -> Fit:
        if points.count * cost_per_point(points) * self.k < _LEAST_WORK:
            fit = self._best_start(points, seed_on_all=True)
            return lloyd(points, self._regrouped(points, fit).centres, self.stop)
        sample, fit = self._trusted_search(points, self._sample_size)
        while sample is not points:
            # Means of m points each cost 1 / m more than those of all points. Unlike a wrong
            # cluster, such noise moves few labels, so more of it can be borne.
            noise = self.k / sample.count
            allowed = min(_SAMPLING_LOSS, _SETTLED_NOISE * fit.between / max(fit.inertia, 1e-300))
            enough = noise <= 1.5 * allowed or self.k == 1
            larger = (
                points if enough else self._sample(points, _SPARE * self.k / max(allowed, 1e-300))
            )
            stop = self._steps._replace(first_gain=1.5 * max(allowed, noise) * enough)
            if larger is points and self.polish is not None:
                stop = Stop(self.polish)
            carried = self._carried(sample, fit, larger, stop)
            doubt = self._doubt(sample, fit, larger, carried)
            if doubt > _MOST_NOISE:
                self._faint = True
                sample, fit = self._trusted_search(points, 4 * sample.count, fit.centres)
            elif doubt > _SETTLED_NOISE and stop.first_gain:  # Overlapping clusters amplify noise.
                labels = carried.assignment.labels
                sample, fit = larger, lloyd(larger, carried.centres, self._steps, labels)
            else:
                sample, fit = larger, carried
        return lloyd(points, fit.centres, self.stop) if self.strict and self.polish is None else fit

    def _trusted_search(
        self, points: Points, size: float, centres: Array | None = None
    ) -> tuple[Points, Fit]:
        """The search on the first sample that is large enough to show the clusters above noise.

        The starts compete on the first sample, and each later one goes on from the centres before.
        """
        reduced: Reduced | None = None
        while True:
            sample = self._sample(points, size)
            sampled = sample is not points
            reduced = reduced_for(sample, self.k, self.streams, reduced, faint=self._faint)
            if reduced:
                self.used.add("svd")
                fit = self._search(reduced.points, reduced.projected(centres), final=False)
                centres = lifted(sample, fit)[0]
            else:
                fit = self._search(sample, centres, final=not sampled)
                centres = fit.centres
            if not (sampled and (size := self._next_size(points, sample, reduced, fit))):
                break
        if reduced:
            fit = self._in_all_dims(sample, centres, fit.assignment.labels, final=not sampled)
        return sample, fit

    def _next_size(
        self, points: Points, sample: Points, reduced: Reduced | None, fit: Fit
    ) -> float:
        """Zero if the sample will do."""
        within = fit.inertia + (reduced.lost * sample.total_weight if reduced else 0)
        needed = self.k * within / max(fit.between * _MOST_NOISE, 1e-300) * (self.k > 1)
        self._faint |= needed > _FAINT * sample.count
        # Fitted to noise, the clusters look more distinct than they are.
        size = 2 * needed * (needed > sample.count)
        last = min(_SPARE * self.k / _SAMPLING_LOSS, points.count)
        # With so many centres that passes are dear, even the last sample is best reduced.
        dear = reduced and self.k >= _MANY_PER_DIM * reduced.points.dims
        return max(size, last) if dear and 2 * sample.count < last <= points.most_to_hold else size

    def _search(self, points: Points, centres: Array | None, *, final: bool) -> Fit:
        if centres is None:
            return self._regrouped(points, self._best_start(points), final=final)
        fit = lloyd(points, centres, self._steps._replace(confirm=final))
        return self._regrouped(points, fit, final=final)

    def _in_all_dims(self, points: Points, centres: Array, labels: PerPoint, *, final: bool) -> Fit:
        """A small cluster that lies outside the subspace shows as costs far above the mean."""
        fit = lloyd(points, centres, self._steps._replace(confirm=final), labels)
        beyond = points.excess(fit.assignment.distances, 2 * fit.inertia / points.total_weight)
        suspect = beyond > _SAMPLING_LOSS * fit.inertia
        return self._regrouped(points, fit, final=final) if suspect else fit

    def _doubt(self, sample: Points, fit: Fit, points: Points, carried: Fit) -> float:
        """Clusters that were partly noise fade on new points, or move away from the sample:
        by this share of the scatter between them."""
        # Distinct clusters do not fade, but their shares of a sample vary.
        faded = fit.between - carried.between / points.total_weight * sample.total_weight
        faded *= fit.inertia / max(fit.inertia + fit.between, 1e-300)
        guess = relabelled(sample, fit.assignment.labels, fit.centres, carried.centres)
        labeller = labeller_for(sample, self.k, exact=False)(sample, guess)
        moved = sample.backend.to_host(labeller.assign(carried.centres).inertia)[0] - fit.inertia
        return float(max(faded, moved) / max(fit.between, 1e-300)) if self.k > 1 else 0.0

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
        found = self._regrouped(favoured, lloyd(favoured, fit.centres, self._steps), final=False)
        rival = lloyd(points, found.centres, self._steps)
        if rival.inertia >= (1 - _MOST_SWAY) * fit.inertia:
            return best_of([fit, rival])
        # Single points sway the answer, so no sample can be trusted with it.
        return self._regrouped(points, rival)

    def _regrouped(self, points: Points, fit: Fit, *, final: bool = True) -> Fit:
        """Until the last stage, gains within the noise are not real, and labels may be rough."""
        stop, noise = self._steps._replace(confirm=final), (not final) * self.k / points.count
        return regrouped(points, fit, stop, self.streams.host_generator(), noise / 2)

    def _sample(self, points: Points, size: float) -> Points:
        if (sample := uniform_sample(points, size, self.streams.host_generator())) is not points:
            self.used.add("sample")
        return sample
