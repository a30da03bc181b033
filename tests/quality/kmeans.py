"""KMeans beside scikit-learn's with the same number of starts, in the median over seeds."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score

import gpusketch as gs

from . import points
from .family import Family, Verdict, remembered, with_warnings

MOST_INERTIA, MOST_ARI_LOSS = 1.01, 0.03


def figures(estimator, X, labels, weights, k, starts, seeds):
    """The median inertia, computed here, and agreement with the planted labels."""
    rows, counts = [], np.ones(X.shape[0]) if weights is None else weights
    for seed in range(seeds):
        model = estimator(k, n_init=starts, random_state=seed).fit(X, sample_weight=weights)
        centres, found = model.cluster_centers_.astype(np.float64), model.labels_
        if sp.issparse(X):
            dots = (X @ centres.T)[np.arange(len(found)), found]
            costs = (X * X).sum(axis=1) - 2 * dots + np.square(centres).sum(axis=1)[found]
        else:
            costs = np.square(X - centres[found]).sum(axis=1)
        counted = counts > 0
        rows.append([costs @ counts, adjusted_rand_score(labels[counted], found[counted])])
    return np.median(rows, axis=0)


def judge(X, labels, weights, k, starts):
    seeds = 3 if X.shape[0] * k > 1e7 else 5 if X.size * k > 1e7 else 15
    arguments = X, labels, weights, k, starts, seeds
    theirs = remembered(lambda *given: figures(cluster.KMeans, *given), *arguments)
    ours = with_warnings(lambda: figures(gs.KMeans, *arguments))[0]
    ratio = ours[0] / theirs[0] if ours[0] else 0
    return Verdict(
        np.max([(ratio - 1) / (MOST_INERTIA - 1), (theirs[1] - ours[1]) / MOST_ARI_LOSS]),
        f"inertia {ratio:.4f} of scikit-learn's; ARI {ours[1]:.3f} against {theirs[1]:.3f}",
    )


def family(name, make, k, *, starts=1, change=None, weigh=None, quick=False, planted=True):
    def arguments(rng):
        X, labels = make(rng)
        if change:
            X, labels = points.CHANGES[change](rng, X, labels)
        labels = labels if planted else np.zeros_like(labels)
        return X, labels, weigh(rng, X) if weigh else None, k, starts

    extras = [f"k={k}", change, weigh and weigh.__name__, starts > 1 and f"{starts} starts"]
    return Family("KMeans", ", ".join([name, *filter(None, extras)]), arguments, judge, quick)


def blobs(n, dims, k, apart, sizes="equal", tails=None, *, asked=None, **options):
    name = f"{n} x {dims}, {k} {sizes} blobs {apart} apart" + f", t{tails} tails" * bool(tails)
    make = partial(points.blobs, n=n, dims=dims, k=k, apart=apart, sizes=sizes, tails=tails)
    return family(name, make, asked or k, **options)


def weightless_outliers(rng, X):
    dropped = rng.random(len(X)) < 0.2
    dropped[0] = True
    X[dropped] += rng.choice([-1e3, 1e3], (dropped.sum(), X.shape[1]))
    return 1.0 * ~dropped


def uneven_weights(rng, X):
    return rng.lognormal(0, 2, len(X))


def families():
    for dims, k, apart in [
        *[(2, 5, 2), (2, 30, 4), (2, 30, 12), (10, 8, 2), (10, 8, 5), (10, 100, 6), (50, 2, 1)],
        *[(50, 20, 3), (50, 20, 10), (100, 64, 5), (400, 5, 2), (400, 5, 3), (400, 20, 4)],
        *[(400, 20, 30), (1000, 3, 2.5), (1000, 10, 5), (256, 64, 6)],
    ]:
        for sizes in ("equal", "zipf"):
            quick = (dims, k, apart, sizes) in [(400, 5, 3, "equal"), (2, 30, 12, "zipf")]
            yield blobs(20000, dims, k, apart, sizes, quick=quick)
    for n, dims, k, apart in [(6, 2, 2, 8), (12, 1000, 3, 60), (60, 4, 6, 6), (500, 20, 10, 5)]:
        yield blobs(n, dims, k, apart, quick=True)
    for n, dims, k, apart in [
        *[(2000, 2, 200, 6), (3000, 300, 10, 6), (200000, 2, 10, 3), (200000, 16, 50, 5)],
        *[(200000, 100, 4, 1), (100000, 300, 10, 2.5), (50000, 32, 1024, 8), (40000, 4, 4096, 6)],
    ]:
        yield blobs(n, dims, k, apart)
    for dims, apart in [(2, 60), (30, 40), (30, 300), (300, 100)]:
        yield blobs(60000, dims, 10, apart, "rare", quick=apart == 300)
    for dims, tails, apart in [(2, 2, 8), (20, 3, 6), (200, 5, 5)]:
        yield blobs(30000, dims, 8, apart, tails=tails, quick=tails == 3)
    # Here the least inertia gives outliers the centres, so it cannot go with the planted labels.
    for dims, tails in [(20, 1.5), (200, 2.5)]:
        yield blobs(30000, dims, 8, 10, tails=tails, planted=False)
    for dims, planted, asked in [(10, 1, 1), (3, 1, 50), (100, 1, 10), (20, 5, 40), (20, 40, 5)]:
        yield blobs(30000, dims, planted, 6, asked=asked)
    for change in points.CHANGES:
        yield blobs(20000, 3, 6, 6, change=change, quick=change in ("repeated", "periodic"))
        yield blobs(20000, 200, 8, 5, change=change)
    for weigh in (weightless_outliers, uneven_weights):
        yield blobs(20000, 2, 20, 5, weigh=weigh, quick=True)
        yield blobs(20000, 200, 8, 5, weigh=weigh)
    for dims, k, apart in [(2, 30, 4), (50, 20, 3), (400, 5, 3), (100, 64, 5)]:
        yield blobs(20000, dims, k, apart, starts=5)
    for make in (points.text, points.counts):
        for n, k, focus in [(4000, 5, 0.4), (20000, 5, 0.15), (20000, 30, 0.3)]:
            name, shape = f"{n} documents, {make.__name__}, focus {focus}", (n, 5000, k, 60, focus)
            yield family(name, lambda rng, f=make, s=shape: f(rng, *s), k, quick=n < 5000)
