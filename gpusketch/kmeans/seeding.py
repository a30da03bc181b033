"""Initial centres, for several starts side by side, and the first runs from them."""

from __future__ import annotations

import math

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.protocol import MOST_TO_SEED
from ..backends.structures import Array
from ..core.log import stage
from ..core.progress import tracked
from ..data.points import Points, joined
from .fitting import Fitting
from .lloyd import Fit, best_of
from .plan import seed_sample_at_once
from .regroup import grown
from .sampling import importance_sample, is_worth_sampling, uniform_sample
from .tuning import TUNING


def best_start(fitting: Fitting, points: Points) -> Fit:
    """Return the search's best start on the points. Each is seeded on only a few of them."""
    plan = fitting.plan
    rng = fitting.streams.host_generator()
    # With few, large steps, no later points will reveal a cluster that the seeds have missed.
    if points.backend.costs.launches_dominate and not fitting.given:
        few = _sample_with_remote_points(points, plan.k, plan.seed_sample, rng)
    else:
        few = uniform_sample(points, plan.seed_sample, rng)
    if fitting.grows_centres:
        return best_of(_grown_start(fitting, points, few, plan.k) for _ in range(plan.starts))
    return fitting.lloyd(points, _initial_centres(fitting, points, few, rng), plan.search_stop)


def seeded_exact_fit(fitting: Fitting, points: Points) -> Fit:
    """Return the best start after exact steps on all points. Only the seeding uses a sample."""
    plan = fitting.plan
    rng = fitting.streams.host_generator()
    with stage("k-means: seeds for %s", points.shape):
        sample = points
        if not fitting.given:
            sample = _sample_with_remote_points(points, plan.k, plan.seed_sample, rng)
        if fitting.grows_centres:
            fits = (_grown_start(fitting, sample, sample, plan.k) for _ in range(plan.starts))
            centres = joined([fit.centres for fit in fits])
        else:
            centres = _initial_centres(fitting, points, sample, rng)
    with stage("k-means: exact steps on %s", points.shape):
        return fitting.lloyd(points, centres, plan.exact_stop)


def kmeans_plus_plus(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """Return centres of shape (starts, k, dims), by greedy k-means++.

    Each centre is the best of 2 + ln k points, drawn by their squared distance to those before it.
    One primitive chooses them all, unless the points are many. Where launches dominate it then uses
    a sample of them, and it tries more of them for a single start.
    """
    backend = points.backend
    xp = backend.xp
    at_once = backend.costs.launches_dominate
    if at_once:
        points = _sample_with_remote_points(points, k, seed_sample_at_once(k), rng)
    # More trials would make several starts alike, and the best of them worse.
    trials = TUNING.trials_at_once if at_once and starts == 1 else 2 + int(math.log(k))
    uniforms = xp.asarray(rng.random((k, starts, trials)))
    fits_primitive = at_once or points.count <= MOST_TO_SEED
    if fits_primitive and not isinstance(points.data, RowChunks):
        return points.rows(backend.greedy_seeds(points.data, points.weights, uniforms))
    centres = []
    costs = None
    for step in tracked(range(k), "seeding"):
        draws = uniforms[step] if step else uniforms[0, :, :1]
        centre, costs = points.best_candidates(costs, points.rows(points.draw(costs, draws)))
        centres.append(centre)
    return xp.stack(centres, axis=1)


def random_centres(points: Points, k: int, starts: int, rng: np.random.Generator) -> Array:
    """Return random points as centres. One drawn twice leaves a cluster for Lloyd to refill."""
    return points.rows(points.draw(None, points.backend.xp.asarray(rng.random((starts, k)))))


def _initial_centres(
    fitting: Fitting, points: Points, few: Points, rng: np.random.Generator
) -> Array:
    """Return all starts' centres: the caller's for these points, or else k-means++ on the few."""
    if fitting.given:
        return fitting.given(points)
    return kmeans_plus_plus(few, fitting.plan.k, fitting.plan.starts, rng)


def _grown_start(fitting: Fitting, points: Points, few: Points, k: int) -> Fit:
    """Return a rough fit of k centres, grown from a few seeds by splitting.

    The first quarter of the centres is grown on a quarter of the points.
    """
    stop = fitting.plan.search_stop._replace(confirm=False)
    rng = fitting.streams.host_generator()
    most_seeds = fitting.plan.most_seeds
    if k // 4 > most_seeds and points.count >= TUNING.points_per_seed * k:
        quarter = uniform_sample(points, points.count / 4, rng)
        centres = _grown_start(fitting, quarter, few, k // 4).centres
    else:
        centres = kmeans_plus_plus(few, most_seeds // 2, 1, rng)
    fit = fitting.lloyd(points, centres, stop._replace(max_iter=2))
    fit = grown(fitting, points, fit, k, rng)
    stop = stop._replace(gain=TUNING.grown_gain, widen=True)
    return fitting.lloyd(points, fit.centres, stop, fit.assignment.labels)


def _sample_with_remote_points(
    points: Points, k: int, size: int, rng: np.random.Generator
) -> Points:
    """Return a sample to seed on, which favours the points that are far from trial seeds.

    A uniform sample would miss a small, distant cluster, and exact steps would never find it.
    """
    if not is_worth_sampling(points, size):
        return points
    count = min(k, TUNING.most_seeds)
    if points.backend.costs.launches_dominate:
        trial = points.assign(random_centres(points, count, 1, rng))
    else:
        trial = points.assign(kmeans_plus_plus(uniform_sample(points, size, rng), count, 1, rng))
    return importance_sample(points, trial.distances, points.inertia(trial), size, rng)
