"""The update of Lloyd's iteration: from labels to the clusters' means."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.structures import Array
from ..data.points import Assignment, PerPoint, Points


class Update(NamedTuple):
    """An assignment and the clusters that it makes. Every array begins with an axis of starts."""

    assignment: Assignment
    sums: Array
    masses: Array
    """Each cluster's weight and its number of points, along the last axis."""
    means: Array

    def of_starts(self, starts: Array) -> Update:
        return Update(self.assignment.of_starts(starts), *(part[starts] for part in self[1:]))


def updated(points: Points, centres: Array, found: Assignment, last: Update | None) -> Update:
    """Return the clusters of an assignment. An empty one keeps its centre.

    Given the `last` update, only the points that have changed cluster since are read.
    """
    if last is None:
        sums, masses = points.sums(found.labels, centres.shape[1])
    else:
        sums, masses = points.sums(found.labels, centres.shape[1], last.assignment.labels)
        sums, masses = sums + last.sums, masses + last.masses
    return Update(found, sums, masses, cluster_means(points, sums, masses, centres))


def cluster_means(points: Points, sums: Array, masses: Array, fallback: Array) -> Array:
    """Return the clusters' means, with `fallback` in place of an empty cluster's."""
    xp = points.backend.xp
    weights = cluster_weights(points, sums, masses)[..., None]
    occupied = (masses[..., 1:] > 0) & (weights > 0)
    means = (sums / xp.where(occupied, weights, 1.0)).astype(points.dtype)
    return xp.where(occupied, means, fallback)


def cluster_weights(points: Points, sums: Array, masses: Array) -> Array:
    """Return each cluster's weight or, on a sphere, the length of its sum.

    The sum divided by this is the centre, and a centre's squared move times this is its gain.
    """
    if points.spherical:
        return points.backend.xp.sqrt((sums * sums).sum(axis=-1))
    return masses[..., 0]


def on_sphere(points: Points, centres: Array) -> Array:
    """Return the centres, scaled to length one if the points are spherical."""
    if not points.spherical:
        return centres
    lengths = points.backend.xp.sqrt((centres * centres).sum(axis=2, keepdims=True))
    return centres / points.backend.xp.where(lengths > 0, lengths, 1)


def means_of_labels(points: Points, labels: PerPoint, k: int) -> tuple[Array, Array]:
    """Return the means and weights of clusters that were found on a sketch of the points.

    An empty cluster gets the mean of all points.
    """
    sums, masses = points.sums(labels, k)
    whole = sums.sum(axis=1, keepdims=True), masses.sum(axis=1, keepdims=True)
    overall = cluster_means(points, *whole, points.backend.xp.zeros(1, points.dtype))
    return cluster_means(points, sums, masses, overall), cluster_weights(points, sums, masses)
