"""Splitting every cluster and then merging the cheapest pairs, to keep their number or raise it.

Lloyd's iteration cannot move a centre from a cluster that has two to a pair that shares one. In
many dimensions that mistake costs next to no inertia, yet mislabels whole clusters.
"""

from __future__ import annotations

import math

import numpy as np

from ..backends.fused import fused
from ..backends.means import Clusters, Move
from ..backends.structures import Array
from ..core.log import stage
from ..data.points import Points
from .fitting import Fitting
from .labelling import NearLabeller, cheapest_labeller, relabelled
from .lloyd import Fit, Stop, best_of, objective_scale
from .means import on_sphere
from .merging import merged
from .tuning import TUNING


def regrouped(
    fitting: Fitting, points: Points, fit: Fit, *, final: bool, stop: Stop | None = None
) -> Fit:
    """Return the fit after rounds of splitting and merging, for as long as a round gains enough.

    The rounds' labels may be approximate. In the `final` stage the last are then made exact. In any
    other, a gain within the sample's noise does not count. `stop` replaces the search's own rule.
    """
    plan = fitting.plan
    stop = stop or plan.search_stop
    if plan.regroups:
        rough = stop._replace(confirm=False)
        least_gain = stop.gain if final else max(stop.gain, plan.k / points.count / 2)
        rng = fitting.streams.host_generator()
        with stage("k-means: splitting and merging on %s", points.shape):
            while rival := _split_and_merged(fitting, points, fit, plan.k, rough, rng):
                gain = fit.inertia - rival.inertia
                fit = best_of([fit, rival])
                if gain <= least_gain * objective_scale(fit.inertia, fit.between):
                    break
    if fit.exact or not final:
        return fit
    with stage("k-means: exact labels for %s", points.shape):
        return fitting.lloyd(points, fit.centres, stop, fit.assignment.labels)


def grown(fitting: Fitting, points: Points, fit: Fit, k: int, rng: np.random.Generator) -> Fit:
    """Return a rough fit of k clusters, from one of fewer. Each round keeps the best splits."""
    stop = fitting.plan.search_stop._replace(gain=TUNING.growth_gain, confirm=False)
    while (count := fit.centres.shape[1]) < k:
        rounds = math.ceil(math.log(k / count, TUNING.growth))
        size = min(math.ceil(count * (k / count) ** (1 / rounds)), k)
        larger = _split_and_merged(fitting, points, fit, size, stop, rng)
        if larger is None:  # Nothing splits, so the rest are copies, which Lloyd may refill.
            return fitting.lloyd(points, _repeated(fit.centres, k), stop)
        fit = larger
    return fit


def _split_and_merged(
    fitting: Fitting, points: Points, fit: Fit, k: int, stop: Stop, rng: np.random.Generator
) -> Fit | None:
    """Return the fit of at most k clusters after one round, or None if no cluster can be split."""
    if not fit.inertia:
        return None
    backend = points.backend
    halves = on_sphere(points, _split(points, fit, rng))
    kind = cheapest_labeller(points.shape, halves.shape[1], backend.costs, exact=False)
    labeller = kind(points, fit.assignment.labels)
    last = None
    for _ in range(TUNING.split_steps):
        labels = labeller.assign(halves).labels
        moved = points.moved(Move(labels, None, halves, points.spherical, last))
        last, halves = Clusters(labels, moved.sums, moved.masses), moved.means
    fitting.count_run(TUNING.split_steps)

    weights, counts = backend.to_host(moved.masses[0]).T
    occupied = counts > 0
    if occupied.sum() <= fit.centres.shape[1]:
        return None
    del last, moved, labels
    centres = merged(backend, backend.to_host(halves[0])[occupied], weights[occupied], k).centres
    centres = backend.load(centres[None])
    guess = relabelled(points, labeller.labels, halves, centres) if kind is NearLabeller else None
    return fitting.lloyd(points, centres, stop, guess)


def _split(points: Points, fit: Fit, rng: np.random.Generator) -> Array:
    """Return two centres for each, on a line to a costly member, and a few costly points."""
    backend = points.backend
    centres = fit.centres[0]
    k = len(centres)
    uniforms = backend.load(rng.random((1, 4 * k)))
    costly = points.rows(points.draw(fit.assignment.distances, uniforms)[0])
    owners = backend.to_host(backend.nearest_centres(costly, fit.centres)[0][0])
    # A cluster of which no member was drawn takes its direction from any costly point. That may be
    # remote, so it counts as no farther than a typical point. The halves then stay in the cluster.
    members = np.arange(k)
    members[owners] = np.arange(len(owners))
    reaches = np.full((k, 1), math.sqrt(fit.inertia / points.total_weight), centres.dtype)
    reaches[owners] = np.inf
    newcomers = 2 + k // TUNING.centres_per_newcomer
    return _halves(centres, costly, members, reaches, TUNING.split_distance, newcomers)


@fused
def _halves(
    centres: Array, costly: Array, members: Array, reaches: Array, share: float, newcomers: int
) -> Array:
    offsets = costly[members] - centres
    lengths = np.sqrt((offsets * offsets).sum(axis=1, keepdims=True))
    offsets *= share * np.minimum(reaches, lengths) / np.where(lengths > 0, lengths, 1)
    return np.concatenate([centres + offsets, centres - offsets, costly[:newcomers]])[None]


@fused
def _repeated(centres: Array, k: int) -> Array:
    return centres[:, np.arange(k, like=centres) % centres.shape[1]]
