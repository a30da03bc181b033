"""k-means on data that arrives in batches. Of earlier batches, only centres and weights remain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..data.points import Assignment, PerPoint, Points
from .lloyd import admissible, cluster_means, pulls_of
from .regroup import merged

# A batch whose points cost this many times the mean so far may hold new clusters.
_SURGE = 1.5
# Once a cluster has this many points, a batch can no longer pay for merging it.
_SETTLED_SIZE = 64


class History(NamedTuple):
    weights: Array
    """Of the clusters."""
    rows: int
    """How many have been seen."""
    cost: float
    """The batches' mean, per unit of weight. Beside the last batch's, a drift would not show."""


def absorbed(
    batch: Points, centres: Array, history: History, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The centres and their weights, with the batch added to the running means.

    Each time the rows seen double, and whenever costs surge, old clusters may also merge to free
    centres for the batch.
    """
    xp, k, found = batch.backend.xp, centres.shape[1], batch.assign(centres)
    cost = float(batch.backend.to_host(found.inertia)[0]) / batch.total_weight
    doubled = (history.rows + batch.count).bit_length() > history.rows.bit_length()
    labels = found.labels
    if cost > _SURGE * history.cost or (doubled and history.rows < _SETTLED_SIZE * k):
        centres, labels = _with_newcomers(batch, centres, found, rng)
    sums, masses = batch.sums(labels, centres.shape[1])
    sums[:, :k] += centres[:, :k] * history.weights[:, None]
    masses[:, :k] += xp.stack([history.weights, history.weights > 0], axis=1)
    means, pulls = cluster_means(batch, sums, masses, centres), pulls_of(batch, sums, masses)[0]
    if len(pulls) == k:
        return means, pulls
    to_host = batch.backend.to_host
    means, pulls, places = merged(to_host(means[0]), to_host(pulls), k)
    order = _in_old_numbers(places[:k], to_host(history.weights))
    means, pulls = batch.backend.load(means[order]), batch.backend.load(pulls[order])
    if batch.spherical:
        pulls = pulls * xp.sqrt((means * means).sum(axis=1))
    return admissible(batch, means[None]), pulls


def _in_old_numbers(places: Array, weights: Array) -> Array:
    """Return the order of the merged clusters in which each has its heaviest old member's number.

    `places` says where each old cluster went. New clusters take the numbers that are left.
    """
    heaviest_first = np.argsort(-weights, kind="stable")
    inherited, first = np.unique(places[heaviest_first], return_index=True)
    order = np.full(len(places), -1)
    order[heaviest_first[first]] = inherited
    order[order < 0] = np.setdiff1d(np.arange(len(places)), inherited)
    return order


def _with_newcomers(
    batch: Points, centres: Array, found: Assignment, rng: np.random.Generator
) -> tuple[Array, PerPoint]:
    """The centres and labels, with further centres among the batch's costly points."""
    xp, k = batch.backend.xp, centres.shape[1]
    uniforms = batch.backend.load(rng.random((1, k // 8 + 2)))
    costly = batch.rows(batch.draw(found.distances, uniforms))

    def relabel(chunk: Points, labels: Array, distances: Array) -> tuple[Array]:
        rivals, nearest = chunk.backend.nearest_centres(chunk.data, chunk.backend.load(costly))
        return (chunk.backend.xp.where(nearest < distances, rivals + k, labels),)

    (labels,) = batch.each(relabel, 1, found.labels, found.distances)
    return xp.concatenate([centres, costly], axis=1), labels
