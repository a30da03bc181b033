"""Samples of the points: uniform ones, and ones that favour costly points."""

from __future__ import annotations

import math

import numpy as np

from ..backends.structures import Array
from ..data.points import Points


def uniform_sample(points: Points, size: float, rng: np.random.Generator) -> Points:
    """Return a sample of this size, drawn in proportion to the weights.

    Return `points` itself if that would be half of them, or more than may be read from a disk.
    """
    if points.count <= 2 * size or size > points.most_to_hold:
        return points
    return points.subset(points.draw(None, _stratified_uniforms(points, size, rng)))


def importance_sample(
    points: Points, costs: Array, inertia: float, size: float, rng: np.random.Generator
) -> Points:
    """Return a weighted sample, half of which is drawn in proportion to the points' costs."""
    mean_cost = inertia / points.total_weight or 1.0
    return points.importance_sample(costs, mean_cost, _stratified_uniforms(points, size, rng))


def _stratified_uniforms(points: Points, size: float, rng: np.random.Generator) -> Array:
    """Return one uniform number from each of `size` equal parts of [0, 1)."""
    count = math.ceil(size)
    return points.backend.xp.asarray((np.arange(count) + rng.random(count) * (1 - 1e-9)) / count)
