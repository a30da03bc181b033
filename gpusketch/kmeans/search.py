"""The search for clusters on one sample, and for the small clusters that it can miss."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.structures import Array
from ..core.log import info, stage
from ..data.points import PerPoint, Points
from .fitting import Fitting
from .lloyd import Fit, best_of
from .means import means_of_labels
from .regroup import regrouped
from .sampling import importance_sample
from .seeding import best_start
from .subspaces import ReducedPoints, subspace_for
from .tuning import TUNING

# A point is an outlier if it costs more than all but this many of the sample's.
_OUTLIERS_IN_SAMPLE = 3


class Found(NamedTuple):
    fit: Fit
    """The fit within the subspace, if there is one."""
    centres: Array
    """Its clusters' centres in all dimensions."""
    subspace: ReducedPoints | None


def search(
    fitting: Fitting, sample: Points, centres: Array | None, earlier: Found | None, *, final: bool
) -> Found:
    """Run Lloyd's iteration on the sample, from seeds or from `centres`, and then regroup.

    That happens in a subspace if the plan has one. Only a `final` search needs exact labels.
    """
    subspace = subspace_for(fitting, sample, earlier.subspace if earlier else None)
    points = sample
    if subspace:
        fitting.used.add("svd")
        points = subspace.points
        centres = None if centres is None else subspace.projected(centres)
        final = False
    if centres is None:
        with stage("k-means: seeds and their first steps on %s", points.shape):
            fit = best_start(fitting, points)
    else:
        with stage("k-means: steps from the last centres on %s", points.shape):
            fit = fitting.lloyd(points, centres, fitting.plan.search_stop._replace(confirm=False))
    fit = regrouped(fitting, points, fit, final=final)
    if subspace is None:
        return Found(fit, fit.centres, None)
    return Found(fit, means_of_labels(sample, fit.assignment.labels, fitting.plan.k)[0], subspace)


def in_all_dimensions(fitting: Fitting, sample: Points, found: Found, *, final: bool) -> Fit:
    """Return the search's fit, settled in all dimensions if it was found in a subspace.

    A small cluster that lies outside the subspace shows as costs far above the mean.
    """
    if found.subspace is None:
        return found.fit
    stop = fitting.plan.search_stop._replace(confirm=final)
    with stage("k-means: steps in all dimensions on %s", sample.shape):
        fit = fitting.lloyd(sample, found.centres, stop, found.fit.assignment.labels)
    excess = sample.excess(fit.assignment.distances, 2 * fit.inertia / sample.total_weight)
    if excess <= TUNING.sampling_loss * fit.inertia:
        return fit
    share = 100 * excess / fit.inertia
    info("k-means: outliers add %.2g%% to the inertia, so it regroups in all dimensions", share)
    return regrouped(fitting, sample, fit, final=final)


def with_missed_clusters(
    fitting: Fitting, sample: Points, sample_fit: Fit, points: Points, fit: Fit
) -> Fit:
    """Return the fit to the points, or a better one if the sample missed a small, distant cluster.

    Such a cluster shows as costs beyond any in the sample. Regrouping is then repeated on a sample
    that favours costly points and small clusters, for as long as that finds more of them.
    """
    highest = sample.farthest(sample_fit.assignment.distances[0], _OUTLIERS_IN_SAMPLE + 1)[1]
    level = float(points.backend.to_host(highest[-1]))
    stop = fitting.plan.search_stop
    while (
        excess := points.excess(fit.assignment.distances, level)
    ) > TUNING.sampling_loss * fit.inertia:
        share = 100 * excess / fit.inertia
        info("k-means: outliers add %.2g%% to the inertia, so a sample favours them", share)
        rng = fitting.streams.host_generator()
        costs = _sensitivities(points, fit)
        favoured = importance_sample(points, costs, fit.inertia, sample.count, rng)
        settled = fitting.lloyd(favoured, fit.centres, stop)
        found = regrouped(fitting, favoured, settled, final=False)
        with stage("k-means: trying those centres on %s", points.shape):
            tried = points.assign(found.centres)
            if excess - points.excess(tried.distances, level) <= TUNING.sampling_loss * fit.inertia:
                info("k-means: they serve the outliers no better, so those form no cluster")
                return fit
            rival = fitting.lloyd(points, found.centres, stop, tried.labels)
        if rival.inertia > (1 - TUNING.found_cluster_gain) * fit.inertia:
            return best_of([fit, rival])
        fit = rival
    return fit


def _sensitivities(points: Points, fit: Fit) -> PerPoint:
    """Return each point's cost, plus its share of an amount that is equal for all clusters.

    A sample by cost alone would leave out a small cluster that has been found, and lose it again.
    """
    weights = points.backend.to_host(fit.weights)
    shares = fit.inertia / len(weights) / np.maximum(weights, 1e-12 * weights.sum())
    shares = np.minimum(shares, np.finfo(points.dtype).max / 4).astype(points.dtype)
    return points.each(partial(_raised_costs, shares), 1, *fit.assignment)[0]


def _raised_costs(shares: Array, _: Points, labels: Array, costs: Array) -> tuple[Array]:
    return (_plus_share_of_label(costs, shares, labels),)


@fused
def _plus_share_of_label(costs: Array, shares: Array, labels: Array) -> Array:
    return costs + shares[labels]
