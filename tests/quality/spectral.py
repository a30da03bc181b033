"""SpectralClustering beside k-means on the exact eigenvectors of the exact graph."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from sklearn import cluster, datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.neighbors import kneighbors_graph

import gpusketch as gs

from ..checks import dense
from . import graphs, points
from .family import Family, Verdict, remembered, with_warnings, worst

SEEDS, MOST_CUT, MOST_ARI_LOSS = range(3), 1.02, 0.03
MOST_LOST_VALUE = 0.02


def normalized(W):
    W = sp.csr_array(W, dtype=np.float64)
    W = W - sp.diags_array(W.diagonal())
    roots = np.sqrt(W.sum(axis=0))
    return sp.diags_array(1 / roots) @ W @ sp.diags_array(1 / roots), roots


def exact_eigenpairs(N, k):
    n = N.shape[0]
    if n <= 3000:
        values, vectors = np.linalg.eigh(dense(N))
        return values[-k:], vectors[:, -k:]
    # Thin graphs factor cheaply, and the rest have gaps that Lanczos resolves.
    thin = sp.csgraph.shortest_path(N > 0, unweighted=True, indices=0).max() > 40
    options = {"sigma": 1 + 1e-9} if thin else {"which": "LA", "ncv": 4 * k + 40, "tol": 1e-10}
    return eigsh(N.tocsc(), k, v0=np.cos(np.arange(n)), **options)


def scores(W, labels, found):
    agreement = 1 if labels is None else adjusted_rand_score(labels, found)
    return gs.metrics.normalized_cut(W, found), agreement


def reference(W, labels, k, seeds):
    N, roots = normalized(W)
    values, vectors = exact_eigenpairs(N, k)
    fits = (cluster.k_means(vectors / roots[:, None], k, n_init=10, random_state=s) for s in seeds)
    return [*np.median([scores(W, labels, fit[1]) for fit in fits], axis=0), (1 - values).sum()]


def fits(X, k, **options):
    """Each seed's model, or None if one of them has too few clusters; and the warnings."""
    models, warned = with_warnings(
        lambda: [gs.SpectralClustering(k, random_state=seed, **options).fit(X) for seed in SEEDS]
    )
    return models if all(len(set(model.labels_)) == k for model in models) else None, warned


def judge(X, labels, k, affinity="precomputed"):
    W = X
    if affinity == "auto":
        W = sp.csr_array(kneighbors_graph(X.astype(np.float64), 9))
        W = (W + W.T) / 2
    models, warned = fits(X, k, affinity=affinity)
    if models is None:
        return Verdict(np.inf, "too few clusters")
    if (parts := sp.csgraph.connected_components(W)[0]) > k:
        return Verdict(0 if f"{parts:,} components" in warned else np.inf, f"{parts} components")
    if warned:  # None of these inputs has a cause to name.
        return Verdict(np.inf, warned)
    cut, agreement = np.median([scores(W, labels, model.labels_) for model in models], axis=0)
    best_cut, best_agreement, least = remembered(reference, W, labels, k, SEEDS)
    N, roots = normalized(W)
    basis = np.linalg.qr(models[0].embedding_ * roots[:, None])[0]
    lost = (k - np.trace(basis.T @ (N @ basis)) - least) / (least + 1e-9)
    ratio = (cut + 1e-9) / (best_cut + 1e-9)
    return Verdict(
        np.max(  # Python's own max would drop a NaN.
            [
                (ratio - 1) / (MOST_CUT - 1),
                (best_agreement - agreement) / MOST_ARI_LOSS,
                lost / MOST_LOST_VALUE,
            ]
        ),
        f"cut {ratio:.3f} of the exact one; ARI {agreement:.3f} against {best_agreement:.3f}; "
        f"Laplacian eigenvalues {lost:.2%} high",
    )


def judge_obvious(X, labels, k):
    """Where ten neighbours make no useful graph, the planted groups are the reference."""
    models, warned = fits(X, k)
    if models is None or warned:
        return Verdict(np.inf, warned or "too few clusters")
    agreements = (adjusted_rand_score(labels, model.labels_) for model in models)
    return worst(Verdict((1 - ari) / MOST_ARI_LOSS, f"ARI {ari:.3f}") for ari in agreements)


def similarities(rng, planted):
    X, labels = points.blobs(rng, 150, 4, planted, 6)
    return cosine_similarity(X + 40), labels


def shape(rng, make, n, noise, **options):
    X, labels = make(n, noise=noise, random_state=rng.integers(2**31), **options)
    return X.astype(np.float32), labels


def rounded(rng, sizes, dims, step):
    X, labels = points.groups(rng, sizes, dims, 14)
    return np.round(X / step), labels


def copied(rng, sizes, copies):
    X, labels = points.groups(rng, sizes, 3, 14)
    chosen = rng.permutation(np.repeat(np.arange(len(X)), rng.integers(*copies, len(X))))
    return X[chosen], labels[chosen]


def family(make, *arguments, k, judge=judge, quick=False, **options):
    def shown(value):
        return getattr(value, "__name__", None) or str(value)

    given = [*map(shown, arguments), *(f"{key}={shown(value)}" for key, value in options.items())]
    return Family(
        "SpectralClustering, spectral_embedding",
        f"{make.__name__}({', '.join(given)}), {k=}",
        lambda rng: (*make(rng, *arguments, **options), k),
        judge,
        quick,
    )


def families():
    for n, k in [(6, 2), (300, 3), (3000, 2), (10000, 5)]:
        yield family(graphs.line, n, k=k, quick=n <= 3000 and k == 2)
        yield family(graphs.ring, n, k=k)
    yield family(graphs.grid, 30, 70, k=4, quick=True)
    yield family(graphs.grid, 150, 250, k=8)
    yield family(graphs.grid, 4, 3000, k=3)
    yield family(graphs.roads, 2000, k=6, quick=True)
    yield family(graphs.roads, 40000, k=10)
    for k, inside in [(2, 0.6), (5, 0.7), (40, 0.8)]:
        yield family(graphs.blocks, 8000, k, 16, inside, k=k)
        yield family(graphs.blocks, 8000, k, 16, inside, "zipf", hubs=True, k=k)
    yield family(graphs.blocks, 1000, 4, 12, 0.8, hubs=True, k=4, quick=True)
    yield family(graphs.regular, 2500, 6, k=4)
    yield family(graphs.complete, 200, k=5, quick=True)
    yield family(graphs.bipartite, 2000, 4, k=4, quick=True)
    for k in (2, 3, 5):
        yield family(graphs.components, [900, 40, 400], k=k, quick=True)
    yield family(graphs.components, [5] * 20, k=8, quick=True)
    yield family(graphs.bridged, [2000, 3000, 1000], k=3)
    yield family(graphs.bridged, [30, 200, 8], graphs.complete, k=3)
    yield family(similarities, 6, k=8, quick=True)
    yield family(similarities, 2, k=12)

    of_points = partial(family, judge=partial(judge, affinity="auto"))
    for n, noise in [(400, 0.05), (30000, 0.003), (30000, 0.06)]:
        yield of_points(shape, datasets.make_circles, n, noise, factor=0.5, k=2, quick=n < 999)
        yield of_points(shape, datasets.make_moons, n, noise, k=2)
    yield of_points(shape, datasets.make_circles, 10000, 0.003, factor=0.5, k=4)
    for dims, k, apart in [(2, 6, 5), (10, 10, 4), (100, 5, 5), (1000, 4, 10), (20, 60, 6)]:
        yield of_points(points.blobs, 3000, dims, k, apart, k=k)
        yield of_points(points.blobs, 3000, dims, k, apart, "zipf", 4, k=k)
    yield of_points(points.blobs, 600, 5, 12, 40, k=3, quick=True)

    obvious = partial(family, judge=judge_obvious, quick=True)
    for sizes in ([3, 3], [2, 4], [3] * 3, [5] * 3, [2, 5, 9], [4, 30], [4] * 10, [8, 12, 25]):
        yield obvious(points.groups, sizes, 2, 14, k=len(sizes))
        yield obvious(points.groups, sizes, 50, 30, k=len(sizes))
    for sizes in ([300] * 3, [30, 2000], [20] * 4):
        for dims, step in [(2, 0.5), (2, 1.5), (3, 4), (8, 4)]:
            yield obvious(rounded, sizes, dims, step, k=len(sizes))
    for sizes, copies in [([1, 1, 1], (50, 51)), ([1, 6, 20], (5, 60)), ([200, 200], (2, 12))]:
        yield obvious(copied, sizes, copies, k=len(sizes))
