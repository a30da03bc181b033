"""k-means from its starts: on all points, or by way of the papers' sketches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.structures import Array, Operand
from ..core.seeds import Streams
from ..data.points import Assignment, Points
from ..linalg.operators import matrix_operator
from ..sketch.projection import gaussian_projection
from ..sketch.sparsify import sparsified
from ..svd.randomized import svd_schedule, truncated_svd
from .lloyd import Fit, Stop, best_of, lifted, lloyd
from .regroup import grown
from .seeding import seed_centres, spread_uniforms, uniform_sample

# k-means++ takes a pass for each centre. More centres than this are grown by splitting.
_MOST_SEEDS = 64
_POINTS_TO_SEED, _POINTS_TO_SEARCH, _LEAST_SAMPLE = 24, 64, 2500
# Gains are shares of what is at stake, as `at_stake` defines it.
_LEFT_TO_GAIN, _POLISH_GAIN, _GROWN_GAIN = 1.5e-3, 3e-3, 5e-3


@dataclass
class Search:
    streams: Streams
    k: int
    given: Callable[[Points], Array] | None
    """Makes all starts' initial centres, unless they are to be seeded here."""
    starts: int
    stop: Stop
    polish: int | None
    strict: bool
    """Whether `stop` is the caller's own, and so must end the work on all of the data."""

    def exact(self, points: Points) -> Fit:
        """Seeding passes over a sample only, in which remote points are favoured."""
        if self.given:
            return lloyd(points, self.given(points), self.stop)
        rng, size = self.streams.host_generator(), self._sample_size
        sample = uniform_sample(points, 2 * size, rng)
        if sample is not points:
            pilot = points.assign(seed_centres(sample, min(self.k, _MOST_SEEDS), 1, rng))
            mean = float(points.backend.to_host(pilot.inertia)[0]) / points.total_weight
            uniforms = spread_uniforms(points, 2 * size, rng)
            sample = points.importance_sample(pilot.distances, mean or 1.0, uniforms)
        if self.k <= _MOST_SEEDS:
            return lloyd(points, seed_centres(sample, self.k, self.starts, rng), self.stop)
        fits = (self._grown(sample, sample, self.k) for _ in range(self.starts))
        return lloyd(
            points, points.backend.xp.concatenate([fit.centres for fit in fits]), self.stop
        )

    def _best_start(self, points: Points, *, seed_on_all: bool = False) -> Fit:
        """Each start is seeded on a few of the points: what those miss, regrouping finds."""
        rng = self.streams.host_generator()
        size = points.count if seed_on_all else _POINTS_TO_SEED * min(self.k, _MOST_SEEDS)
        few = uniform_sample(points, size, rng)
        if self.given:
            return lloyd(points, self.given(points), self._steps)
        if self.k <= _MOST_SEEDS:
            return lloyd(points, seed_centres(few, self.k, self.starts, rng), self._steps)
        fits = (self._grown(points, few, self.k) for _ in range(self.starts))
        return best_of(fits)

    def _grown(self, points: Points, few: Points, k: int) -> Fit:
        """The early rounds have fewer centres, and so need fewer points."""
        rng, fewer = self.streams.host_generator(), k // 4
        if fewer > _MOST_SEEDS and points.count >= _POINTS_TO_SEED * k:
            centres = self._grown(uniform_sample(points, points.count / 4, rng), few, fewer).centres
        else:
            centres = seed_centres(few, _MOST_SEEDS // 2, 1, rng)
        first = lloyd(points, centres, self._steps._replace(max_iter=2, confirm=False))
        fit = grown(points, first, k, self._steps, rng)
        rough = self._steps._replace(gain=_GROWN_GAIN, confirm=False)
        return lloyd(points, fit.centres, rough, fit.assignment.labels)

    @property
    def _sample_size(self) -> int:
        return max(_POINTS_TO_SEARCH * self.k, _LEAST_SAMPLE)

    @property
    def _steps(self) -> Stop:
        return self.stop._replace(tol=0, gain=_LEFT_TO_GAIN)

    def through(self, points: Points, sketch: Operand) -> Fit:
        """Clusters the sketch, and carries the partition over to the original points."""
        rough = self.exact(points.sketched(sketch))
        centres, masses = lifted(points, rough)
        if self.polish != 0:
            stop = self.stop if self.strict else self.stop._replace(gain=_POLISH_GAIN)
            fit = lloyd(points, centres, stop if self.polish is None else Stop(self.polish))
            return fit._replace(n_iter=rough.n_iter + fit.n_iter)
        # The partition's own cost: the points' scatter less that of its means.
        xp, everything = points.backend.xp, masses.sum()
        mean = (masses[..., None] * centres).sum(axis=1, keepdims=True) / everything
        mean = mean.astype(points.dtype)
        between = (masses * ((centres - mean).astype(np.float64) ** 2).sum(axis=2)).sum()
        inertia = xp.maximum(points.assign(mean).inertia - between, 0)
        if points.spherical:
            inertia = xp.maximum(2 * (points.total_weight - masses.sum(axis=1)), 0)
        labelled = Assignment(rough.assignment.labels, rough.assignment.distances, inertia)
        scatter = points.backend.to_host(xp.stack([inertia[0], between])).tolist()
        return Fit(centres, labelled, scatter[0], scatter[1], rough.n_iter, True, rough.weights)

    def sketch(self, points: Points, name: str, density: float, dims: int | None) -> Operand:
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
