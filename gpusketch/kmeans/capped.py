"""k-means with a cap on the clusters' sizes, which goes on from a fit without one.

Each of Lloyd's steps solves a transport problem (Bradley, Bennett and Demiriz 2000), but only for
the points of crowded clusters. Those steps move centres towards a crowd very slowly, so whole
centres are also moved there, by merging small clusters and splitting large ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.means import Clusters, Move, cluster_weights
from ..backends.structures import Array, HostInts
from ..core.log import info, stage
from ..core.progress import tracked
from ..data.points import Assignment, PerPoint, Points
from .fitting import Fitting
from .labelling import Labeller, NearLabeller, cheapest_labeller, relabelled
from .lloyd import Fit, objective_scale
from .means import on_sphere
from .merging import Limit, merged
from .placing import placed
from .tuning import TUNING


class _Capped(NamedTuple):
    """Centres, and an assignment to them that keeps to the cap."""

    centres: Array
    assignment: Assignment
    inertia: float
    nearest: Assignment
    """The assignment without the cap."""
    crowded: Array
    """A host mask of the clusters that are full, or have been at an earlier step."""
    exact: bool = True
    """Whether `nearest` comes from all distances, and not from near centres alone."""


def within_cap(fitting: Fitting, points: Points, fit: Fit, cap: int) -> Fit:
    """Return a fit in which no cluster has more than `cap` points."""
    plan = fitting.plan
    if np.bincount(points.gathered(fit.assignment.labels)[0]).max() <= cap:
        return fit
    least_gain = plan.capped_gain * objective_scale(fit.inertia, fit.between)
    with stage("k-means: at most %d points to a cluster, on %s", cap, points.shape):
        centres = _from_sample(fitting, points, fit, cap, least_gain)
        if centres is not None:
            best = _capped(points, centres, points.assign(centres), cap)
            best = _settled(fitting, points, best, cap, least_gain, TUNING.capped_steps)
        else:
            nearest = fit.assignment if plan.labels_are_nearest else points.assign(fit.centres)
            best = first = _capped(points, fit.centres, nearest, cap)
            info("k-means: the cap raises the inertia from %.6g to %.6g", fit.inertia, best.inertia)
            if first.inertia - fit.inertia > least_gain:
                best = _improved(fitting, points, first, cap, least_gain)
        if not best.exact:
            best = _capped(points, best.centres, points.assign(best.centres), cap, best.crowded)
    sums, masses = points.sums(best.assignment.labels, plan.k)
    weights = cluster_weights(sums, masses, points.spherical)[0]
    return fit._replace(
        centres=best.centres, assignment=best.assignment, inertia=best.inertia, weights=weights
    )


def _from_sample(
    fitting: Fitting, points: Points, fit: Fit, cap: int, least_gain: float
) -> Array | None:
    """Return centres that suit the cap on a sample, or None unless the cap costs far more there."""
    size = fitting.plan.capped_sample
    if size is None or size > min(TUNING.capped_sample_share * points.count, points.most_to_hold):
        return None
    if points.weights is not None:  # A sample is drawn by weight, whereas the cap counts rows.
        return None
    sample = fitting.sample(points, size)
    share = sample.count / points.count
    own_cap = math.ceil(cap * share)
    nearest = sample.assign(fit.centres)
    first = _capped(sample, fit.centres, nearest, own_cap)
    noise = fitting.plan.k / sample.count
    if first.inertia <= (1 + TUNING.costly_cap * noise) * sample.inertia(nearest):
        return None
    with stage("k-means: meeting the cap on %s", sample.shape):
        return _improved(fitting, sample, first, own_cap, least_gain * share).centres


def _improved(
    fitting: Fitting, points: Points, first: _Capped, cap: int, least_gain: float
) -> _Capped:
    """Return the best result of capped steps after rounds of moving centres, or without any."""
    rng = fitting.streams.host_generator()
    steps = fitting.plan.search_stop.max_iter
    best = first
    while moved := _with_centres_moved(points, best, cap, rng):
        rival = _settled(fitting, points, moved, cap, least_gain, steps)
        gain = best.inertia - rival.inertia
        best = rival if gain > 0 else best
        if gain <= least_gain:
            break
    if best is not first and not fitting.plan.capped_from_both:
        return best
    plain = _settled(fitting, points, first, cap, least_gain, steps)
    return plain if plain.inertia <= best.inertia else best


def _settled(
    fitting: Fitting, points: Points, state: _Capped, cap: int, least_gain: float, most_steps: int
) -> _Capped:
    """Return the state after capped steps, once all further ones promise less than `least_gain`."""
    labeller = _labeller(points, state)
    clusters = None
    steps = 0
    for _ in tracked(range(most_steps), "capped steps", open_ended=True):
        steps += 1
        labels = state.assignment.labels
        moved = points.moved(Move(labels, None, state.centres, points.spherical, clusters))
        clusters = Clusters(labels, moved.sums, moved.masses)
        following = _capped(points, moved.means, labeller.assign(moved.means), cap, state.crowded)
        gain = state.inertia - following.inertia
        if gain > 0:
            state = following._replace(exact=labeller.exact)
        if gain <= least_gain * (1 - TUNING.least_rate):
            break
    fitting.count_run(steps)
    info("k-means: %d capped steps give an inertia of %.6g", steps, state.inertia)
    return state


def _labeller(points: Points, state: _Capped) -> Labeller:
    kind = cheapest_labeller(points.shape, len(state.crowded), points.backend.costs, exact=False)
    return kind(points, state.nearest.labels)


def _capped(
    points: Points, centres: Array, nearest: Assignment, cap: int, crowded: Array | None = None
) -> _Capped:
    """Return the state in which the points of crowded clusters have been placed anew."""
    host = points.backend.to_host
    labels, distances = (points.gathered(part)[0].copy() for part in nearest)
    sizes = np.bincount(labels, minlength=centres.shape[1])
    crowded = sizes > cap if crowded is None else crowded | (sizes > cap)
    rows = np.flatnonzero(crowded[labels])
    weights = None if points.weights is None else host(points.weights)
    room = cap - np.where(crowded, 0, sizes)
    labels[rows], distances[rows] = placed(points, rows, host(centres[0]), room, weights)
    inertia = float((distances if weights is None else distances * weights).sum(dtype=np.float64))
    assignment = Assignment(points.spread(labels[None]), points.spread(distances[None]))
    crowded = crowded | (np.bincount(labels, minlength=len(crowded)) == cap)
    return _Capped(centres, assignment, inertia, nearest, crowded)


def _with_centres_moved(
    points: Points, state: _Capped, cap: int, rng: np.random.Generator
) -> _Capped | None:
    """Return the state with centres moved to the clusters far over the cap, if any can be."""
    backend = points.backend
    centres = backend.to_host(state.centres[0])
    k = len(centres)
    labels = points.gathered(state.nearest.labels)[0]
    sizes = np.bincount(labels, minlength=k)
    lacking = np.maximum(np.ceil(sizes / cap - TUNING.cap_slack).astype(int) - 1, 0)
    if not lacking.any():
        return None
    weights = np.bincount(
        labels, None if points.weights is None else backend.to_host(points.weights), k
    )
    limit = Limit(sizes, (1 + TUNING.cap_slack) * cap)
    kept = merged(backend, centres, weights, max(k - lacking.sum(), 1), limit=limit).centres
    if len(kept) == k:
        return None
    # Each freed centre goes to the cluster that has the most points for each of its centres.
    parents = np.repeat(np.arange(k), lacking)
    parts = np.arange(len(parents)) - np.searchsorted(parents, parents) + 1
    parents = parents[np.argsort(-sizes[parents] / parts, kind="stable")[: k - len(kept)]]
    firsts = np.cumsum(sizes) - sizes
    members = np.argsort(labels, kind="stable")[firsts[parents] + rng.integers(sizes[parents])]
    offsets = backend.to_host(points.rows(backend.load(members))) - centres[parents]
    moved = np.concatenate([kept, centres[parents] + TUNING.split_distance * offsets])
    moved = on_sphere(points, backend.load(moved[None]))
    labeller = _labeller(points, state)
    if isinstance(labeller, NearLabeller):
        labeller.labels = relabelled(points, state.nearest.labels, state.centres, moved)
    info("k-means: %d centres move to crowded clusters", len(parents))
    return _capped(points, moved, labeller.assign(moved), cap)._replace(exact=labeller.exact)


def with_weightless_rows(
    everything: Points, weighed: Array, centres: Array, labels: HostInts, cap: int
) -> PerPoint:
    """Return labels for all points, given the host labels of those that the mask `weighed` marks.

    The others take what room is left, as near to them as it can be.
    """
    whole = np.empty(everything.count, np.int32)
    whole[weighed] = labels
    room = cap - np.bincount(labels, minlength=centres.shape[1])
    rows = np.flatnonzero(~weighed)
    whole[rows] = placed(everything, rows, everything.backend.to_host(centres[0]), room, None)[0]
    return everything.spread(whole[None])
