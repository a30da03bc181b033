"""The steps of k-means. `plan.py` decides which of them run, and `checks.py` when to do more."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.structures import Array
from ..core.log import info, stage
from ..core.seeds import Streams
from ..data.points import Points
from . import checks
from .capped import within_cap
from .fitting import Fitting, GivenCentres
from .lloyd import Fit, Stop
from .plan import KMeansOptions, plan_kmeans
from .regroup import regrouped
from .search import in_all_dimensions, search, with_missed_clusters
from .seeding import seeded_exact_fit
from .sketched import fit_through_sketch
from .tuning import TUNING


class Clustering(NamedTuple):
    fit: Fit
    sketch: str | None
    """The value of `KMeans.sketch_`."""
    n_iter: int
    """The most steps that any run of Lloyd's iteration took for its best start.

    It is at most `max_iter`, though `polish` and the fixed steps of growth may exceed that.
    """


def find_clusters(
    points: Points, options: KMeansOptions, streams: Streams, given: GivenCentres | None = None
) -> Clustering:
    """Return the best clusters that the options allow, and a label for every point."""
    plan = plan_kmeans(points.shape, options, points.backend.costs)
    info("k-means plan for %s, k=%d, n_init=%d: %s", points.shape, plan.k, plan.starts, plan)
    fitting = Fitting(plan, streams, given)
    sketch = plan.sketch
    if plan.sketch == "auto":
        fit = _fit_through_samples(fitting, points)
        if plan.refining_stop:
            fit = _refined(fitting, points, fit, plan.refining_stop)
        sketch = "+".join(sorted(fitting.used)) or None
    elif plan.sketch is None:
        fit = seeded_exact_fit(fitting, points)
    else:
        fit = fit_through_sketch(fitting, points, options)
    if plan.ends_exactly:
        with stage("k-means: exact steps on %s", points.shape):
            fit = fitting.lloyd(points, fit.centres, plan.exact_stop)
    if options.max_cluster_size is not None:
        fit = within_cap(fitting, points, fit, options.max_cluster_size)
    longest = fitting.longest_run
    info("k-means: %d steps in all, and %d in the longest run", fitting.total_steps, longest)
    return Clustering(fit, sketch, min(longest, options.max_iter))


def _fit_through_samples(fitting: Fitting, points: Points) -> Fit:
    """Search on a sample, and carry its centres to more points until they have met them all.

    A search seeds the centres, runs Lloyd's iteration, and splits and merges clusters. The centres
    then usually meet a sample of 600 points for each, and last all points, for one pass or a few.
    The new points test the clusters: their drift is how much they fade or move there. If that
    shows that the sample misled, the work is taken up again.
    """
    plan = fitting.plan
    if plan.first_sample is None:
        return search(fitting, points, None, None, final=True).fit
    sample, fit = _search_on_enough_points(fitting, points, plan.first_sample)
    while sample is not points:
        larger, stop = checks.next_stage(fitting, points, sample, fit)
        with stage("k-means: carrying the centres to %s", larger.shape):
            carried = fitting.lloyd(larger, fit.centres, stop)
        carried = with_missed_clusters(fitting, sample, fit, larger, carried)
        if not plan.checks_sample:
            return carried

        drift = checks.drift(sample, fit, larger, carried)
        if drift > TUNING.most_noise:
            info("k-means: the clusters drift by %.1f%%, so the search goes on", 100 * drift)
            fitting.low_signal = True
            size = TUNING.drift_growth * sample.count
            sample, fit = _search_on_enough_points(fitting, points, size, fit.centres)
            continue
        # With `first_gain`, the sample had seemed so good that one pass was allowed to do.
        if drift > TUNING.settled_noise and stop.first_gain:
            with stage("k-means: more steps, as the clusters drift by %.1f%%", 100 * drift):
                labels = carried.assignment.labels
                carried = fitting.lloyd(larger, carried.centres, plan.search_stop, labels)
        sample, fit = larger, carried
    return fit


def _refined(fitting: Fitting, points: Points, fit: Fit, stop: Stop) -> Fit:
    """Return the fit after further steps and regrouping, on all points and in all dimensions."""
    with stage("k-means: further steps on %s", points.shape):
        fit = fitting.lloyd(points, fit.centres, stop, fit.assignment.labels)
    return regrouped(fitting, points, fit, final=True, stop=stop)


def _search_on_enough_points(
    fitting: Fitting, points: Points, size: float | None, centres: Array | None = None
) -> tuple[Points, Fit]:
    """Return the first sample that shows the clusters above its noise, and the fit to it.

    That holds if the noise is within `most_noise`. Otherwise a sample of twice the needed size
    follows. The starts compete on the first sample, and each later search goes on from the last
    centres.
    """
    found = None
    while size is not None:
        sample = fitting.sample(points, size)
        last = sample is points
        if not last:
            fitting.used.add("sample")
        found = search(fitting, sample, centres, found, final=last)
        centres = found.centres
        size = None if last else checks.needed_sample(fitting, points, sample, found)
    assert found is not None
    return sample, in_all_dimensions(fitting, sample, found, final=last)
