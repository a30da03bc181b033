"""KMeans with hundreds or thousands of centres, exact Lloyd, and batches, beside their peers."""

import statistics
import time
from functools import partial

import numpy as np
import pytest
from sklearn import cluster

import gpusketch as gs
from tests.datasets import tdt2_1000, usps

from .harness import ROUNDS, remembered, settle
from .inputs import blobs, embeddings, patches, pixels


def faiss_default(X, k):
    model = pytest.importorskip("faiss").Kmeans(X.shape[1], k)
    model.train(X)
    return model.index.search(X, 1)[1][:, 0], model.centroids


def super_kmeans(X, k, **options):
    model = pytest.importorskip("superkmeans").SuperKMeans(k, X.shape[1], **options)
    centres = model.train(X)
    return model.assign(X, centres), centres


def intelex(X, k, starts=1):
    model = pytest.importorskip("sklearnex.cluster").KMeans(k, n_init=starts, random_state=0).fit(X)
    return model.labels_, model.cluster_centers_


def scikit_learn(X, k):
    model = cluster.KMeans(k, random_state=0).fit(X)
    return model.labels_, model.cluster_centers_


def ours(X, k, starts=1, **options):
    model = gs.KMeans(k, n_init=starts, random_state=0, device="cpu", **options).fit(X)
    return model.labels_, model.cluster_centers_


PEERS = {
    "faiss": faiss_default,
    "SuperKMeans": super_kmeans,
    "SuperKMeans, flat": partial(
        super_kmeans,
        hierarchical=False,
        iters=15,
        sampling_fraction=1.0,
        max_points_per_cluster=10**6,
    ),
    "intelex": intelex,
    "scikit-learn": scikit_learn,
}


def measured(fit, X, *arguments):
    """Seconds and inertia."""
    settle()
    start = time.perf_counter()
    labels, centres = fit(X, *arguments)
    seconds, runs = time.perf_counter() - start, np.array_split(np.arange(len(X)), 100)
    return seconds, sum(np.square(X[run] - centres[labels[run]]).sum(dtype=float) for run in runs)


def in_turns(peers, load, *shape, **options):
    """Our median seconds and inertia, and each peer's. What takes over five seconds runs only
    once, and a slow peer's figures are remembered."""
    runs = {name: partial(measured, PEERS[name], load(), *shape) for name in peers}
    case = "-".join(map(str, [load.__name__, *shape]))
    found = {name: [tuple(remembered(f"{name}-{case}", run))] for name, run in runs.items()}
    runs["ours"] = partial(measured, partial(ours, **options), load(), *shape)
    found["ours"] = [runs["ours"]()]
    quick = [name for name in runs if found[name][0][0] <= 5]
    for _ in range(ROUNDS):
        for name in quick:
            found[name].append(runs[name]())
    medians = {name: statistics.median_low(rounds[1:] or rounds) for name, rounds in found.items()}
    return medians.pop("ours"), medians


@pytest.mark.parametrize(
    ("load", "k", "rivals", "reference"),
    [
        (pixels, 256, ["faiss"], "scikit-learn"),
        (patches, 64, ["faiss", "SuperKMeans"], "intelex"),
        (patches, 1024, ["faiss", "SuperKMeans"], "intelex"),
        (embeddings, 1024, ["SuperKMeans, flat", "SuperKMeans"], "intelex"),
        (embeddings, 4096, ["SuperKMeans, flat"], "SuperKMeans, flat"),
    ],
    ids=["pixels-256", "patches-64", "patches-1024", "embeddings-1024", "embeddings-4096"],
)
def test_codebook(report, load, k, rivals, reference):
    (seconds, inertia), found = in_turns([*rivals, reference], load, k)
    others = (
        f"{n} {s:.3g} s ({s / seconds:.1f}x, inertia {i / inertia:.3f})"
        for n, (s, i) in found.items()
    )
    report(f"KMeans, {load.__name__}, {k=}: {seconds:.3g} s; {'; '.join(others)}")
    assert inertia <= 1.01 * found[reference][1]


@pytest.mark.parametrize(
    ("load", "shape"),
    [
        *[(usps, (10, 5)), (tdt2_1000, (30, 5)), (blobs, (64, 5))],
        *[(pixels, (256,)), (patches, (64,)), (patches, (1024,)), (embeddings, (1024,))],
    ],
    ids=lambda value: getattr(value, "__name__", None) or str(value[0]),
)
def test_exact_lloyd(report, load, shape):
    (seconds, inertia), found = in_turns(["intelex"], load, *shape, sketch=None)
    theirs = found["intelex"]
    report(
        f"sketch=None, {load.__name__}, k={shape[0]}: {seconds:.3g} s; intelex {theirs[0]:.3g} s "
        f"({theirs[0] / seconds:.1f}x, inertia {theirs[1] / inertia:.3f})"
    )


@pytest.mark.parametrize(
    ("load", "k"), [(pixels, 256), (patches, 64), (patches, 1024), (embeddings, 256)]
)
def test_batches(report, load, k):
    def streamed(kind, X):
        model = kind(k, random_state=0)
        for top in range(0, len(X), 2048):
            model.partial_fit(X[top : top + 2048])
        return model.predict(X), model.cluster_centers_

    (seconds, inertia), theirs = (
        measured(partial(streamed, kind), load()) for kind in (gs.KMeans, cluster.MiniBatchKMeans)
    )
    report(
        f"partial_fit, {load.__name__}, {k=}: {seconds:.3g} s; MiniBatchKMeans {theirs[0]:.3g} s "
        f"({theirs[0] / seconds:.1f}x, inertia {theirs[1] / inertia:.3f})"
    )


def test_a_million_points(report):
    seconds, inertia = measured(ours, embeddings.__wrapped__(1_000_000, 128), 4096)
    report(f"KMeans, 1,000,000 x 128 embeddings, k=4096: {seconds:.3g} s, inertia {inertia:.6g}")
