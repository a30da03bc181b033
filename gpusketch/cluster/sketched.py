"""k-means by way of a sketch: the papers' sketches, and the automatic choice."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.structures import Array, Sparse
from ..lowrank.operators import matrix_operator
from ..lowrank.randomized import svd_schedule, truncated_svd
from ..lowrank.subspace import power_iteration
from ..randomness import Streams
from ..sketch.projection import gaussian_projection
from ..sketch.sparsify import sparsified
from .lloyd import Fit, Stop, cluster_means, lloyd
from .points import Assignment, Points

# Below this many multiplications per step, a sketch saves less than it costs.
_LEAST_WORK = 4_000_000
# Centres fitted to s points each have an inertia about 1 / s above that of the true means.
_POINTS_TO_SEARCH, _POINTS_TO_SETTLE, _LEAST_SAMPLE = 64, 512, 2500
_POINTS_TO_SEED = 24
_SEARCH_GAIN, _SETTLE_GAIN, _POLISH_GAIN = 5e-4, 3e-4, 1e-3
_CHEAP_CENTRES = 120
# Points beyond _FAR times the mean cost that carry over _FAR_SHARE of it may be a missed cluster.
_FAR, _FAR_SHARE = 8.0, 0.004


@dataclass
class Search:
    streams: Streams
    k: int
    initial_centres: Callable[[Points, int], Array]
    starts: int
    stop: Stop
    polish: int | None
    _guarded: bool = False
    """Whether `_settle` will look for clusters that a sample missed."""

    def exact(self, points: Points) -> Fit:
        return lloyd(points, self.initial_centres(points, self.starts), self.stop)

    def through(self, points: Points, sketch: Array | Sparse) -> Fit:
        """Clusters the sketch, and carries the partition over to the original points."""
        rough = self.exact(points.sketched(sketch))
        centres, masses = self._lift(points, rough)
        if self.polish != 0:
            fit = lloyd(points, centres, self._polishing())
            return fit._replace(n_iter=rough.n_iter + fit.n_iter)
        # The partition's own cost: the points' scatter less that of its means.
        xp, everything = points.backend.xp, masses.sum()
        mean = (masses[..., None] * centres).sum(axis=1, keepdims=True) / everything
        mean = mean.astype(points.dtype)
        between = (masses * ((centres - mean).astype(np.float64) ** 2).sum(axis=2)).sum()
        inertia = xp.maximum(points.assign(mean).inertia - between, 0)
        labelled = Assignment(rough.assignment.labels, rough.assignment.distances, inertia)
        return Fit(centres, labelled, float(points.backend.to_host(inertia)[0]), rough.n_iter)

    def sketch(self, points: Points, name: str, density: float, dims: int | None) -> Array | Sparse:
        matrix = points.matrix
        if name == "sparsify":
            return sparsified(self.streams, matrix, density, "magnitude")
        if name == "projection":
            return gaussian_projection(
                self.streams, matrix, dims or min(max(4 * self.k, 64), points.dims)
            )
        rank, operator = min(dims or self.k, *matrix.shape), matrix_operator(matrix)
        svd = truncated_svd(
            points.backend,
            self.streams,
            operator,
            matrix.unscale,
            rank,
            None,
            svd_schedule(None, None),
        )
        return matrix.times(svd.Vt.T)

    def automatic(self, points: Points) -> tuple[Fit, str | None]:
        """Searches on a sample in its leading subspace, then settles on more and more points."""
        if points.count * _cost_per_point(points) * self.k < _LEAST_WORK:
            return self.exact(points), None
        sizes = [
            max(per_centre * self.k, _LEAST_SAMPLE)
            for per_centre in (_POINTS_TO_SEARCH, _POINTS_TO_SETTLE)
        ]
        levels = [points]
        for size in reversed(sizes):
            if levels[-1].count > 2 * size:
                levels.append(levels[-1].subset(levels[-1].draw(None, self._spread(points, size))))
        self._guarded = len(levels) > 1
        fit, reduced = self._search(levels[-1]), self._reduced_dims(points) is not None
        if reduced and not self._guarded:
            fit = lloyd(points, fit.centres, self._polishing())
        for level in reversed(levels[:-1]):
            stop = self._polishing()
            if level is not points:
                stop = self.stop._replace(gain=_SETTLE_GAIN)
            elif len(levels) == 3:  # The last sample was large, so a pass for the labels is enough.
                stop = Stop(self.polish or 0)
            fit = self._settle(level, fit, stop, sizes[1])
        return fit, "+".join(["sample"] * (len(levels) > 1) + ["svd"] * reduced) or None

    def _search(self, points: Points) -> Fit:
        """In a subspace, only the centres are carried back: the assignment is the sketch's."""
        dims, stop = self._reduced_dims(points), self.stop._replace(gain=_SEARCH_GAIN)
        # Judged on a sketch, the best start is less often the right one; few centres are cheap.
        starts = min(max(self.starts, _CHEAP_CENTRES // self.k), 2 * self.starts + 1)
        if dims is None:
            return lloyd(points, self._seeds(points, starts), stop)
        basis = power_iteration(
            points.backend, self.streams, matrix_operator(points.matrix), dims, 1
        )
        reduced = points.sketched(points.matrix.times(basis))
        rough = lloyd(reduced, self._seeds(reduced, starts), stop)
        return rough._replace(centres=self._lift(points, rough)[0])

    def _seeds(self, points: Points, starts: int) -> Array:
        size = _POINTS_TO_SEED * self.k
        if self._guarded and points.weights is None and points.count > 2 * size:
            points = points.subset(points.draw(None, self._spread(points, size)))
        return self.initial_centres(points, starts)

    def _settle(self, points: Points, fit: Fit, stop: Stop, size: int) -> Fit:
        """Lloyd on more points. A uniform sample can miss a small, distant cluster; that shows
        as a few very costly points, and the search is then repeated with those favoured."""
        fit = lloyd(points, fit.centres, stop)
        costs, mean = fit.assignment.distances, fit.inertia / points.total_weight
        if points.total_above(costs, _FAR * mean) <= _FAR_SHARE * fit.inertia:
            return fit
        sample = points.importance_sample(
            costs, mean, self._spread(points, min(size, points.count))
        )
        centres = points.backend.xp.concatenate([fit.centres, self._search(sample).centres])
        return lloyd(points, centres, self._polishing())

    def _reduced_dims(self, points: Points) -> int | None:
        dims = 16 * math.ceil((self.k + 6) / 16)
        return dims if 3 * dims <= _cost_per_point(points) else None

    def _spread(self, points: Points, size: int) -> Array:
        """One uniform number in each of `size` equal parts of [0, 1)."""
        jitter = self.streams.host_generator().random(size) * (1 - 1e-9)
        return points.backend.xp.asarray((np.arange(size) + jitter) / size)

    def _lift(self, points: Points, rough: Fit) -> tuple[Array, Array]:
        sums, masses = points.sums(rough.assignment.labels, self.k)
        first = points.rows(points.backend.xp.zeros(1, np.int64))
        return cluster_means(points, sums, masses, first), masses[..., 0]

    def _polishing(self) -> Stop:
        return self.stop._replace(gain=_POLISH_GAIN) if self.polish is None else Stop(self.polish)


def _cost_per_point(points: Points) -> int:
    """In dense dimensions; a sparse entry costs about three."""
    entries = points.entries
    return points.dims if entries is None else min(3 * entries // points.count + 1, points.dims)
