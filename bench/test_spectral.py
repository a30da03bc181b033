"""SpectralClustering beside scikit-learn's three eigensolvers."""

from functools import partial

import pytest
from sklearn import cluster

import gpusketch as gs
from tests.datasets import facebook, usps

from . import gpu_peers


@pytest.mark.parametrize(
    ("load", "affinity", "floor"),
    [(facebook, "precomputed", 5), (usps, "nearest_neighbors", 3)],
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
