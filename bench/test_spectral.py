"""SpectralClustering beside scikit-learn's three eigensolvers."""

import time
from functools import partial
from operator import itemgetter

import numpy as np
import pytest
from sklearn import cluster
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import gpusketch as gs
from tests.datasets import facebook, usps
from tests.quality import graphs, points

from . import gpu_peers
from .harness import remembered, settle
from .inputs import patches


@pytest.mark.parametrize(
    ("load", "affinity", "floor"),
    [(facebook, "precomputed", 8), (usps, "nearest_neighbors", 5)],
    ids=["facebook", "usps"],
)
def test_spectral(contest, device, load, affinity, floor):
    pytest.importorskip("pyamg")
    X, options = load(), {"n_clusters": 10, "affinity": affinity}
    model = gs.SpectralClustering(**options, random_state=0, device=device)
    # On facebook, arpack's sparse factorisation had not finished after three minutes.
    solvers = ("lobpcg", "amg") if load is facebook else ("lobpcg", "amg", "arpack")
    theirs = {
        solver: cluster.SpectralClustering(**options, eigen_solver=solver, random_state=0)
        for solver in solvers
    }
    peers = {f"scikit-learn {solver}": partial(peer.fit, X) for solver, peer in theirs.items()}
    if contest.on_gpu:
        theirs["lobpcg"].fit(X)
        peers = gpu_peers.cuml("SpectralClustering", contest.place(X), **options)
    labels = contest.run(partial(model.fit, contest.place(X)), peers, floor=floor).labels_
    graph = X if affinity == "precomputed" else model.affinity_matrix_
    best = min(
        gs.metrics.normalized_cut(graph, peer.labels_)
        for peer in theirs.values()
        if hasattr(peer, "labels_")
    )
    ratio = gs.metrics.normalized_cut(graph, labels) / best
    contest.quality(f"cut {ratio:.3f} x scikit-learn's best", met=ratio <= 1.02)


def moons(count):
    X, truth = make_moons(count, noise=0.06, random_state=0)
    return np.float32(X), truth


def fitted(X, k, **options):
    """Seconds and the model."""
    settle()
    start = time.perf_counter()
    model = gs.SpectralClustering(k, random_state=0, device="cpu", **options).fit(X)
    return time.perf_counter() - start, model


def test_moons(report):
    X, truth = moons(100_000)

    def theirs(solver):
        options = {"affinity": "nearest_neighbors", "eigen_solver": solver, "random_state": 0}
        start, labels = time.perf_counter(), cluster.SpectralClustering(2, **options).fit_predict(X)
        return time.perf_counter() - start, adjusted_rand_score(truth, labels)

    # lobpcg does not find the moons.
    peers = {s: remembered(f"moons-{s}", partial(theirs, s)) for s in ("arpack", "amg")}
    best = min(seconds for seconds, agreement in peers.values() if agreement > 0.99)
    seconds, model = sorted((fitted(X, 2) for _ in range(3)), key=itemgetter(0))[1]
    # A million points link the moons, so an eigensolver runs. A third cluster makes it run on both.
    smaller, larger = (fitted(points, 3)[0] for points in (X, moons(1_000_000)[0]))
    report(
        f"SpectralClustering, 100,000 moons: {seconds:.3g} s, {best / seconds:.1f}x {peers}; "
        f"at k=3 {smaller:.3g} s, and ten times the points {larger:.3g} s"
    )
    assert adjusted_rand_score(truth, model.labels_) > 0.99


def test_patches(report):
    X = patches(100_000)

    def descent():
        index = pytest.importorskip("pynndescent").NNDescent
        index(X[:5000], n_neighbors=10)  # Compiles.
        start = time.perf_counter()
        index(X, n_neighbors=10, n_jobs=-1)
        return time.perf_counter() - start

    (seconds, model), exact = fitted(X, 20), fitted(X, 20, exact_neighbors=True)[1]
    cuts = [gs.metrics.normalized_cut(exact.affinity_matrix_, m.labels_) for m in (model, exact)]
    theirs = remembered("pynndescent-patches", descent)
    report(
        f"SpectralClustering, 100,000 patches, k=20: {seconds:.3g} s; pynndescent's graph "
        f"{theirs:.3g} s ({theirs / seconds:.2f}x); cut {cuts[0] / cuts[1]:.3f} x exact neighbours'"
    )
    assert cuts[0] <= 1.02 * cuts[1]


def test_a_million_in_fifty_dimensions(report):
    X, truth = points.blobs(np.random.default_rng(0), 1_000_000, 50, 100, 8)
    seconds, model = fitted(X, 100)
    agreement = adjusted_rand_score(truth, model.labels_)
    report(f"SpectralClustering, 100 blobs in 1,000,000 x 50: {seconds:.3g} s, ARI {agreement:.3f}")


@pytest.mark.parametrize(
    ("make", "size"),
    [
        *[(make, [10**6]) for make in (graphs.line, graphs.ring, graphs.roads)],
        (graphs.grid, [700, 1430]),
    ],
    ids=["line", "ring", "roads", "grid"],
)
def test_a_million_nodes_with_tiny_gaps(report, make, size):
    W = make(np.random.default_rng(0), *size)[0]
    seconds, model = fitted(W, 5, affinity="precomputed")
    cut = (model.labels_[W.tocoo().row] != model.labels_[W.indices]).sum() // 2
    report(f"SpectralClustering, {make.__name__}, 1M nodes, k=5: {seconds:.3g} s, {cut} edges cut")
    # Stripes across the grid cut 2,800, and the roads are sparser.
    assert cut <= {graphs.line: 4, graphs.ring: 5}.get(make, 3000)
