"""Results do not depend on the number of threads, and are right for any size of cache."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs
from examples.planted_graph import planted_graph
from gpusketch.backends import graphs
from gpusketch.backends.cpu import CpuBackend, canonical, native
from gpusketch.backends.cpu.native import instruction_sets, load_kernels
from gpusketch.backends.structures import Batch
from gpusketch.graph.tuning import TUNING as GRAPH_TUNING

from ..checks import assert_close
from ..tuning import retune

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")
OPTIONS = {"random_state": 0, "device": "cpu"}


def points(rows, dims, dtype=np.float32):
    rng = np.random.default_rng(0)
    centres = 2 * rng.standard_normal((40, dims))
    return (centres[rng.integers(40, size=rows)] + rng.standard_normal((rows, dims))).astype(dtype)


def counts():
    """So many entries to a column that A'(AX) takes one pass."""
    return sp.random_array((30_000, 200), density=0.12, format="csr", dtype=np.float32, rng=0)


def svd_of(A, k, **options):
    return tuple(gs.randomized_svd(A, k, **options, **OPTIONS))


def kmeans_of(X, k, **options):
    model = gs.KMeans(k, **options, **OPTIONS).fit(X)
    return model.cluster_centers_, model.labels_, model.inertia_


def spectral_of(X, **options):
    model = gs.SpectralClustering(45, n_init=1, **options, **OPTIONS).fit(X)
    return model.labels_, model.affinity_matrix_.indices


def clustered(A):
    approximation = gs.clustered_svd(A, 50, n_clusters=3, **OPTIONS)
    return (approximation @ np.ones(A.shape[1], A.dtype),)


JOBS = {
    "a tiled Gram matrix": lambda: [gs.PCA(60, **OPTIONS).fit_transform(points(6000, 450))],
    "a large rank": lambda: svd_of(points(900, 500, np.float64), 200),
    "one pass by rows": lambda: svd_of(points(1500, 700), 5, center=True),
    "one pass by bands": lambda: svd_of(points(500, 3001), 5),
    "one sparse pass": lambda: svd_of(counts(), 5, center=True),
    "tiles in strips": lambda: clustered(planted_graph(6000, 40_000)[:5000]),
    "few dimensions": lambda: kmeans_of(points(60_000, 3), 100),
    "many dimensions": lambda: kmeans_of(points(20_000, 100), 100),
    "8-bit shortlists": lambda: kmeans_of(points(9000, 100), 260, sketch=None, max_iter=3),
    "a cap": lambda: kmeans_of(points(9000, 30), 30, max_cluster_size=330),
    "short entries": lambda: kmeans_of(points(90_000, 100, np.float16), 10),
    "several starts": lambda: kmeans_of(points(9000, 30), 10, n_init=3, sketch=None),
    "sparse points": lambda: kmeans_of(counts(), 8, max_iter=3),
    "exact neighbours": lambda: spectral_of(points(2000, 260) / 9 + points(2000, 260)[::-1]),
    "cells": lambda: spectral_of(points(20_000, 20)),
}


@pytest.mark.parametrize("job", JOBS)
def test_results_are_the_same_to_the_bit(monkeypatch, job):
    if job == "cells":
        retune(monkeypatch, GRAPH_TUNING, cells_operations=0)
    results = []
    for threads in (1, 3, 64):
        for module in (native, graphs, canonical):
            monkeypatch.setattr(module, "thread_count", lambda threads=threads: threads)
        assert CpuBackend()._threads == threads
        results.append(JOBS[job]())
    for other in results[1:]:
        for ours, alone in zip(other, results[0], strict=True):
            np.testing.assert_array_equal(ours, alone)


@pytest.fixture(params=[384 << 10, 1536 << 10], ids=["the least cache", "the most cache"])
def cpu(request):
    kernels = load_kernels(instruction_sets()[-1])
    before = kernels._set_cached_bytes(request.param)
    yield CpuBackend()
    kernels._set_cached_bytes(before)


def test_products_are_right_for_any_cache(cpu, dtype):
    X, S = points(3100, 901, dtype), counts().astype(dtype)
    wide = X.astype(np.float64)
    assert_close(cpu.gram(Batch([3100]), X, X)[0], wide.T @ wide, 1e-6)
    for A in (X, np.asfortranarray(X), X.T, S):
        for width in (3, 16, 100):
            panel = points(A.shape[1], width, dtype)
            image = A @ panel
            assert_close(cpu.product(A, panel), image, 1e-5)
            assert_close(cpu.product(A.T, image), A.T @ image, 1e-4)
            assert_close(cpu.normal_product(A, panel, 1.0), A.T @ image, 1e-4)
