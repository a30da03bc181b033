"""The checks on the user's own data that tell whether a sample was large enough.

The means of m points each have an inertia that is higher by 1 / m than the true means'. So a
sample's noise is k / size of the inertia, and it is judged against the scatter between clusters.
"""

from __future__ import annotations

from ..core.log import info
from ..data.points import Points
from .fitting import Fitting
from .labelling import NearLabeller, cheapest_labeller, relabelled
from .lloyd import Fit, Stop
from .search import Found
from .tuning import TUNING

_TINY = 1e-300


def needed_sample(fitting: Fitting, points: Points, sample: Points, found: Found) -> float | None:
    """Return the size of the next sample to search, or None if this one is large enough.

    A sample that is far too small also marks the clusters as faint.
    """
    if not fitting.plan.checks_sample:
        return None
    k = fitting.plan.k
    inertia = found.fit.inertia
    if found.subspace:
        inertia += found.subspace.lost * sample.total_weight
    needed = k * inertia / max(TUNING.most_noise * found.fit.between, _TINY)
    sizes = []
    if k > 1 and needed > sample.count:
        info("k-means: the noise of %d points hides the clusters", sample.count)
        fitting.low_signal |= needed > TUNING.low_signal_shortfall * sample.count
        # Clusters that were fitted to noise look more distinct than they are, hence the factor.
        sizes.append(2 * needed)
    # With so many centres that passes are expensive, the last sample is searched in the subspace.
    last = min(TUNING.sample_margin * k / TUNING.sampling_loss, points.count)
    many_centres = found.subspace and k >= TUNING.centres_per_dim * found.subspace.points.dims
    if many_centres and 2 * sample.count < last <= points.most_to_hold:
        info("k-means: with %d centres, the last sample is best searched in the subspace too", k)
        sizes.append(last)
    return max(sizes, default=None)


def next_stage(fitting: Fitting, points: Points, sample: Points, fit: Fit) -> tuple[Points, Stop]:
    """Return the points that the sample's centres should meet next, and when to stop there.

    Noise in the means moves few labels, so more of it can be borne than in the search. If the
    sample has little enough, all points come next, and one pass may do.
    """
    plan = fitting.plan
    noise = plan.k / sample.count
    signal = fit.between / max(fit.inertia, _TINY)
    allowed = min(TUNING.sampling_loss, TUNING.settled_noise * signal)
    if not plan.checks_sample:
        larger = points
        steps = min(TUNING.low_effort_steps, plan.search_stop.max_iter)
        stop = plan.search_stop._replace(max_iter=steps, first_gain=plan.search_stop.gain)
    elif plan.k > 1 and noise > TUNING.noise_margin * allowed:
        larger = fitting.sample(points, TUNING.sample_margin * plan.k / max(allowed, _TINY))
        stop = plan.search_stop
    else:
        larger = points
        stop = plan.search_stop._replace(first_gain=TUNING.noise_margin * max(allowed, noise))
    if larger is points and plan.polish_stop:
        return points, plan.polish_stop
    return larger, stop


def drift(sample: Points, fit: Fit, points: Points, carried: Fit) -> float:
    """Return how far the sample's clusters changed on more points, as a share of their scatter.

    Clusters that were partly noise either fade on new points, or move away from the sample.
    """
    k = fit.centres.shape[1]
    if k == 1:
        return 0.0
    faded = fit.between - carried.between / points.total_weight * sample.total_weight
    # Distinct clusters do not fade, though their shares of a sample vary, so they count for less.
    faded *= fit.inertia / max(fit.inertia + fit.between, _TINY)
    kind = cheapest_labeller(sample.shape, k, sample.backend.costs, exact=False)
    guess = None
    if kind is NearLabeller:
        guess = relabelled(sample, fit.assignment.labels, fit.centres, carried.centres)
    moved = sample.inertia(kind(sample, guess).assign(carried.centres)) - fit.inertia
    return float(max(faded, moved) / max(fit.between, _TINY))
