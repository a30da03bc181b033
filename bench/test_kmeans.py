"""sparsify and KMeans beside their peers."""

import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import cluster

import gpusketch as gs
from tests.datasets import tdt2_1000, usps

from . import gpu_peers
from .harness import cheapest, remembered
from .inputs import blobs, dense

STARTS = 5
inputs = pytest.mark.parametrize(
    ("load", "k"), [(usps, 10), (tdt2_1000, 30), (blobs, 64)], ids=["usps", "tdt2-1000", "blobs"]
)


def test_sparsify(contest, device):
    A = dense()

    def draw():
        chances = np.abs(A)
        chances *= np.float32(0.1) / chances.mean()
        return chances, np.random.default_rng(0).random(A.shape, np.float32) < chances

    def masked():
        chances, kept = draw()
        return sp.csr_array(np.divide(A, np.minimum(chances, 1), out=np.zeros_like(A), where=kept))

    def indexed():
        chances, kept = draw()
        places, (m, n) = np.flatnonzero(kept), A.shape
        values = A.ravel()[places] / np.minimum(chances.ravel()[places], 1)
        return sp.csr_array(
            (values, places % n, np.searchsorted(places, n * np.arange(m + 1))), A.shape
        )

    ours = partial(gs.sparsify, contest.place(A), 0.1, random_state=0, device=device)
    kept = contest.run(
        ours, {"mask, then csr_array": masked, "mask, CSR by hand": indexed}, floor=10
    ).nnz
    contest.quality(f"kept {kept / A.size:.4f}", met=abs(kept / A.size - 0.1) < 2e-4)


def scikit_learn(load, k):
    """Its inertia and time. Kept on disk, as it needs minutes on the blobs."""

    def measure():
        X, start = load(), time.perf_counter()
        model = cluster.KMeans(k, n_init=STARTS, random_state=0).fit(X)
        return model.inertia_, time.perf_counter() - start

    return remembered(f"sklearn-{load.__name__}", measure)


@inputs
def test_kmeans(contest, report, device, load, k):
    X, (target, once) = load(), scikit_learn(load, k)
    report(f"scikit-learn, {load.__name__}, timed once: {once:.3g} s")

    def faiss_fit(iterations):
        model = pytest.importorskip("faiss").Kmeans(X.shape[1], k, niter=iterations, nredo=STARTS)
        model.train(X)
        return model.index.search(X, 1)[0].sum(dtype=np.float64)

    if contest.on_gpu:
        peers = gpu_peers.cuml("KMeans", contest.place(X), n_clusters=k, n_init=STARTS)
    else:
        peers = cheapest(
            "faiss niter",
            faiss_fit,
            [5, 10, 15, 20, 25, 40],
            lambda found: found <= 1.01 * target,
            load.__name__,
        )
    model = gs.KMeans(k, n_init=STARTS, random_state=0, device=device)
    ratio = (
        contest.run(
            partial(model.fit, contest.place(X)),
            peers,
            floor={usps: 3, tdt2_1000: 10, blobs: 4}[load],
        ).inertia_
        / target
    )
    contest.quality(f"inertia {ratio:.4f} x scikit-learn's", met=ratio <= 1.01)


@inputs
def test_each_sketch(report, device, load, k):
    X, (target, _) = load(), scikit_learn(load, k)
    for sketch in (None, "sparsify", "svd", "projection")[: 1 if load is blobs else None]:
        start = time.perf_counter()
        model = gs.KMeans(k, n_init=STARTS, sketch=sketch, random_state=0, device=device).fit(X)
        seconds = time.perf_counter() - start
        report(
            f"KMeans {sketch=}, {load.__name__}, timed once: {seconds:.3g} s, "
            f"{model.inertia_ / target:.4f}"
        )
