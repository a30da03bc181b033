"""Choosing how to run k-means, from the shapes, the options and the costs alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backends.costs import SIMD_COLUMNS, Costs, simd_width
from ..data.points import PointsShape
from .labelling import Labeller, cheapest_labeller
from .lloyd import Stop
from .tuning import TUNING

MAX_ITER = 300


@dataclass(frozen=True)
class KMeansOptions:
    """The checked options of `KMeans`, which describes each."""

    k: int
    starts: int
    """The value of `n_init`, which is 1 for the default seeding."""
    max_iter: int = MAX_ITER
    tol: float = TUNING.default_tol
    sketch: str | None = "auto"
    density: float = 0.3
    n_components: int | None = None
    polish: int | None = None
    effort: str = "normal"
    max_cluster_size: int | None = None


@dataclass(frozen=True)
class KMeansPlan:
    k: int
    starts: int
    sketch: str | None
    """The route: "auto" for the search, None for exact steps, or a sketch from `sketched.py`."""
    first_sample: int | None
    """The size of the search's first sample, or None if the job is too small to need one.

    A sample that would hold half of the points is replaced by all of them.
    """
    checks_sample: bool
    """Whether the search moves to more points if that sample is too noisy for the clusters."""
    seed_sample: int
    """The number of points on which the starts are seeded."""
    most_seeds: int
    """If k is above this, the centres are grown from fewer seeds by splitting."""
    subspace_dims: int | None
    """The dimension in which samples are searched, if that is cheaper than their own."""
    spans_centres: bool
    """Whether that is enough for any k centres. If not, the subspace must prove itself."""
    regroups: bool
    """Whether the search splits and merges clusters, which takes a few steps at least."""
    search_stop: Stop
    refining_stop: Stop | None
    """The stricter rule under which all points are regrouped after the search, if they are."""
    exact_stop: Stop
    """scikit-learn's rule."""
    polish_stop: Stop | None
    """The fixed number of steps on all points after a sample or a sketch, if the caller set one."""
    ends_exactly: bool
    """Whether steps on all points by scikit-learn's rule come last."""
    labels_are_nearest: bool
    """This is False if the labels are a sketch's own."""
    capped_gain: float
    """What the steps under a cap on the clusters' sizes leave to gain."""
    capped_sample: int | None
    """The size of the sample on which a costly cap is met first, or None to use all points."""
    capped_from_both: bool
    """Whether those steps always run from the uncapped centres too, and not only moved ones."""
    labeller: type[Labeller]
    """How the last steps label all points: by all distances, near centres or bounds.

    Each run on a sample makes the same choice anew. Labels from near centres are approximate, so
    such a run ends by checking them against all centres.
    """

    def __str__(self) -> str:
        if self.sketch is None:
            text = "exact steps"
        elif self.sketch != "auto":
            text = f"exact steps on the sketch {self.sketch!r}, then steps"
        else:
            points = self.first_sample or "all"
            dims = self.subspace_dims or "all"
            then = "regrouping" if self.refining_stop else "steps"
            text = f"a search on {points} points in {dims} dimensions, then {then}"
        ending = f", until tol={self.exact_stop.tol} holds" if self.ends_exactly else ""
        return f"{text} on all points by {self.labeller.method}{ending}"


def plan_kmeans(shape: PointsShape, options: KMeansOptions, costs: Costs) -> KMeansPlan:
    """Return the plan for clustering points of this shape."""
    k = options.k
    # The work of one distance, in dense dimensions.
    distance = min(int(shape.work_per_point(TUNING.sparse_entry_work)) + 1, shape.dims)
    low_effort = options.effort == "low"
    per_centre = TUNING.low_effort_points_per_centre if low_effort else TUNING.points_per_centre
    sample = max(per_centre * k, TUNING.least_sample)
    small = shape.rows * distance * k < TUNING.least_work
    dims, spans_centres = (None, False) if small else _subspace(k, distance)
    regroups = k > 1 and options.max_iter >= TUNING.split_steps
    few_steps = costs.launches_dominate
    most_seeds = TUNING.most_seeds
    if few_steps:
        most_seeds = TUNING.most_seeds_at_once
        if options.sketch != "auto" or not regroups:
            most_seeds = TUNING.most_seed_sample // TUNING.points_per_seed
    if low_effort and k > most_seeds and options.sketch == "auto":
        regroups = False  # Growing the centres splits and merges them already.
    if options.sketch != "auto":  # No regrouping will follow, so the seeds must be good.
        seed_sample = 2 * sample
    elif small:
        seed_sample = shape.rows
    else:
        seed_sample = TUNING.points_per_seed * min(k, most_seeds)
    if few_steps:
        seed_sample = min(seed_sample, seed_sample_at_once(k))
        # A sample saves nothing once a step on it takes longer to issue than to run.
        per_point = (k + costs.fetch) * (distance + TUNING.ranking_dims)
        sample = max(sample, int(costs.overhead(TUNING.full_step_operations) / per_point))
        if min(sample, shape.rows) * per_point < costs.overhead(TUNING.subspace_operations):
            dims = None

    # The comparison allows for rounding, so that the default means the same in any float type.
    usual_tol = math.isclose(options.tol, TUNING.default_tol, rel_tol=1e-6)
    strict = options.tol < TUNING.default_tol and not usual_tol
    search_tol = 0.0 if strict or usual_tol else options.tol
    if options.sketch == "auto":
        ends_exactly = (small and not low_effort) or (strict and options.polish is None)
    else:
        ends_exactly = strict and options.sketch is not None and options.polish is None
    exact = ends_exactly or options.sketch is None or options.polish is not None
    starts_on_all = options.starts if options.sketch is None else 1
    gain = TUNING.low_effort_gain if low_effort else TUNING.search_gain
    refining_stop = Stop(options.max_iter, search_tol, TUNING.high_effort_gain)
    thorough = options.effort == "high" or ends_exactly or options.sketch is None
    return KMeansPlan(
        k=k,
        starts=options.starts,
        sketch=options.sketch,
        first_sample=None if small else sample,
        checks_sample=not low_effort,
        seed_sample=seed_sample,
        most_seeds=most_seeds,
        subspace_dims=dims,
        spans_centres=spans_centres,
        regroups=regroups,
        search_stop=Stop(options.max_iter, search_tol, gain, widen=not low_effort),
        refining_stop=refining_stop if options.effort == "high" else None,
        exact_stop=Stop(options.max_iter, options.tol, log_steps=True),
        polish_stop=None if options.polish is None else Stop(options.polish, log_steps=True),
        ends_exactly=ends_exactly,
        labels_are_nearest=options.polish != 0,
        capped_gain=TUNING.high_effort_gain if thorough else gain,
        capped_sample=None if thorough else max(TUNING.capped_points_per_centre * k, sample),
        capped_from_both=thorough,
        labeller=cheapest_labeller(shape, k, costs, exact=exact, starts=starts_on_all),
    )


def seed_sample_at_once(k: int) -> int:
    """Return the size of the largest sample on which one primitive should choose k seeds."""
    size = max(TUNING.points_per_centre * k, TUNING.least_seed_sample)
    return min(size, TUNING.most_seed_sample)


def _subspace(k: int, distance: int) -> tuple[int | None, bool]:
    """Return the dimension of a subspace that would pay, if any, and whether it spans k centres."""
    spanning = simd_width(k + TUNING.spare_dims)
    affordable = distance // TUNING.least_saving // SIMD_COLUMNS * SIMD_COLUMNS
    if affordable >= spanning:
        return spanning, True
    return (affordable if affordable >= TUNING.least_dims else None), False
