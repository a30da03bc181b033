"""From an embedding to labels: k-means on its rows, and then steps that lower the cut."""

from __future__ import annotations

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.log import info
from ..core.options import warn
from ..data.jobs import Job
from ..data.points import Points
from ..graph.neighbours.exhaustive import TILE_ENTRIES
from ..graph.walk import Walk
from ..kmeans.driver import find_clusters
from ..kmeans.lloyd import Stop, lloyd
from ..kmeans.plan import KMeansOptions
from ..kmeans.seeding import kmeans_plus_plus
from .tuning import TUNING


def cluster_rows(job: Job, embedding: Array, k: int, starts: int) -> Array:
    """Return the k-means labels of the embedding's rows."""
    xp = job.backend.xp
    peak = xp.abs(embedding).max()
    points = Points(job.backend, xp.ascontiguousarray(embedding / xp.where(peak > 0, peak, 1.0)))
    if points.count > TUNING.sampled_kmeans_rows:
        centres = find_clusters(points, KMeansOptions(k, starts), job.streams).fit.centres
    else:
        centres = kmeans_plus_plus(points, k, starts, job.streams.host_generator())
    stop = Stop(TUNING.kmeans_steps, gain=TUNING.kmeans_gain)
    return lloyd(points, centres, stop).assignment.labels[0]


def with_none_empty(backend: Backend, labels: Array, k: int) -> Array:
    """Return the labels with a row in every cluster, and warn if that took any change.

    A cluster stays empty only if the embedding has too few distinct rows.
    """
    host = backend.to_host(labels).copy()
    empty = np.flatnonzero(np.bincount(host, minlength=k) == 0)
    if not len(empty):
        return labels
    warn(
        f"The embedding tells only {k - len(empty)} groups apart; the other clusters are arbitrary."
    )
    spare = np.delete(np.arange(len(host)), np.unique(host, return_index=True)[1])
    host[spare[: len(empty)]] = empty
    return backend.load(host)


def with_lower_cut(backend: Backend, walk: Walk, labels: Array, k: int) -> Array:
    """Return the labels after steps along the normalised cut's gradient, if those gain enough.

    k-means only stands in for the cut, and settles nodes between clusters more or less by chance.
    But where the cut is nearly flat, its gradient is noise, and the k-means labels are truer.
    """
    first_cut, moved = _cut_and_step(backend, walk, labels, k)
    best_cut, best = first_cut, labels
    for _ in range(TUNING.cut_steps):
        cut, following = _cut_and_step(backend, walk, moved, k)
        if cut >= best_cut:
            break
        best_cut, best = cut, moved
        moved = following
    if best_cut >= (1 - TUNING.least_cut_gain) * first_cut:
        return labels
    info("spectral: moving nodes lowers the cut from %.4g to %.4g", first_cut, best_cut)
    return best


def _cut_and_step(backend: Backend, walk: Walk, labels: Array, k: int) -> tuple[float, Array]:
    """Return the labels' normalised cut, and the labels after one step along its gradient.

    The cut is infinite if a cluster is empty.
    """
    xp = backend.xp
    each = xp.arange(len(labels))
    degrees = walk.roots[:, 0] ** 2
    members = xp.zeros((len(labels), k), degrees.dtype)
    members[each, labels] = 1
    # The chance that a step of the walk takes each node into each cluster.
    chances = walk.step(members, 1.0)
    own_chances = chances[each, labels]
    both = Points(backend, xp.stack([degrees, degrees * own_chances], axis=1))
    volumes, inside = both.sums(labels[None], k)[0][0].T
    if not backend.to_host((volumes > 0).all()):
        return np.inf, labels
    staying = inside / volumes
    # Only nodes on a border can move, and only to clusters that they have a link to.
    border = xp.flatnonzero(own_chances < 1 - 1e-4)
    moved = labels.copy()
    step = TILE_ENTRIES // 16 // k + 1
    for top in range(0, len(border), step):
        rows = border[top : top + step]
        gradient = (2 * chances[rows] - staying) / volumes
        moved[rows] = xp.where(chances[rows] + members[rows] > 0, gradient, -np.inf).argmax(axis=1)
    return k - float(backend.to_host(staying.sum())), moved
