"""Initial centres, for several starts side by side."""

from __future__ import annotations

import math

import numpy as np

from ..backends.structures import Array
from ..core.progress import tracked
from ..data.points import Points


def seed_centres(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++: each centre is the best of 2 + ln k points drawn by squared distance to
    those before it."""
    xp = points.backend.xp
    uniforms = xp.asarray(rng.random((k, starts, 2 + int(math.log(k)))))
    centres, costs = [], None
    for step in tracked(range(k), "seeding"):
        draws = uniforms[step] if step else uniforms[0, :, :1]
        centre, costs = points.best_candidates(costs, points.rows(points.draw(costs, draws)))
        centres.append(centre)
    return xp.stack(centres, axis=1)


def random_centres(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """A point drawn twice leaves a cluster empty, which the first step refills."""
    return points.rows(points.draw(None, points.backend.xp.asarray(rng.random((starts, k)))))


def spread_uniforms(points: Points, size: float, rng: np.random.Generator) -> Array:
    """One uniform number in each of `size` equal parts of [0, 1)."""
    count = math.ceil(size)
    return points.backend.xp.asarray((np.arange(count) + rng.random(count) * (1 - 1e-9)) / count)


def uniform_sample(points: Points, size: float, rng: np.random.Generator) -> Points:
    """Or all points, if that would be half of them, or more than should be read from a disk."""
    if points.count <= 2 * size or size > points.most_to_hold:
        return points
    return points.subset(points.draw(None, spread_uniforms(points, size, rng)))
