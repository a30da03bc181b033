"""k-means by way of the papers' sketches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.structures import Array, Operand
from ..lowrank.operators import matrix_operator
from ..lowrank.randomized import svd_schedule, truncated_svd
from ..points import Assignment, Points
from ..randomness import Streams
from ..sketch.projection import gaussian_projection
from ..sketch.sparsify import sparsified
from .lloyd import Fit, Stop, lifted, lloyd

_POLISH_GAIN = 3e-3


@dataclass
class Search:
    streams: Streams
    k: int
    initial_centres: Callable[[Points, int], Array]
    starts: int
    stop: Stop
    polish: int | None
    strict: bool
    """Whether `stop` is the caller's own, and so must end the work on all of the data."""

    def exact(self, points: Points) -> Fit:
        return lloyd(points, self.initial_centres(points, self.starts), self.stop)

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
        labelled = Assignment(rough.assignment.labels, rough.assignment.distances, inertia)
        scatter = points.backend.to_host(xp.stack([inertia[0], between])).tolist()
        return Fit(centres, labelled, scatter[0], scatter[1], rough.n_iter)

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
