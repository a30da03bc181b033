"""Growth, scale, import time, small inputs, and other precisions and thread counts."""

import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from sklearn import cluster, decomposition, random_projection
from sklearn.utils import extmath
from threadpoolctl import threadpool_limits

import gpusketch as gs
from examples.planted_graph import planted_graph
from tests.datasets import tdt2, usps

from .memory import peak_growth

SEEDED = {"random_state": 0}


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def medians(*jobs, rounds):
    """Of interleaved runs, after one of each to warm up."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


@pytest.mark.parametrize("routine", [gs.randomized_svd, gs.clustered_svd])
def test_growth(report, routine):
    options = {"n_iter": 4} if routine is gs.randomized_svd else {}
    graphs = planted_graph(60_000, 1_000_000), planted_graph(600_000, 10_000_000)
    jobs = [partial(routine, A, 20, device="cpu", **options, **SEEDED) for A in graphs]
    small, large = medians(*jobs, rounds=5)
    memory = peak_growth(jobs[1]) / peak_growth(jobs[0])
    report(
        f"{routine.__name__}, ten times the graph: {large / small:.1f} x the time (at most 15), "
        f"{memory:.1f} x the memory (11)"
    )


def test_scale(report):
    A, results = planted_graph(3_800_000, 78_000_000), []
    start = time.perf_counter()
    used = peak_growth(
        lambda: results.append(gs.clustered_svd(A, 50, n_clusters=61, device="cpu", **SEEDED))
    )
    used += A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    report(
        f"clustered_svd, 3.8M nodes, {A.nnz / 1e6:.0f}M non-zeros: "
        f"{time.perf_counter() - start:.0f} s, {used / 1e9:.1f} GB with the input, error "
        f"{results[0].relative_error:.3f}"
    )
    assert used <= 12e9


def test_import(report, monkeypatch, tmp_path):
    # With bytecode, as after `pip install`: the first run writes it.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path))
    code = "import scipy.sparse, timeit; print(timeit.timeit('import gpusketch', number=1))"
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7)]
    report(f"import gpusketch: {statistics.median(times):.3f} s beyond scipy.sparse (at most 0.1)")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_small_input(report, dtype):
    rng = np.random.default_rng(0)
    X = (
        rng.standard_normal((1000, 50)) + rng.standard_normal((8, 50))[np.arange(1000) % 8]
    ).astype(dtype)
    svd = partial(extmath.randomized_svd, X, 5, **SEEDED)
    pairs = {
        "randomized_svd": (partial(gs.randomized_svd, X, 5, **SEEDED), svd),
        "sampled_svd": (partial(gs.sampled_svd, X, 5, **SEEDED), svd),
        "range_finder": (
            partial(gs.range_finder, X, 10, **SEEDED),
            partial(extmath.randomized_range_finder, X, size=10, n_iter=4, **SEEDED),
        ),
        "random_projection": (
            partial(gs.random_projection, X, 10, **SEEDED),
            partial(random_projection.GaussianRandomProjection(10, **SEEDED).fit_transform, X),
        ),
    }
    for name, module, options in [
        ("TruncatedSVD", decomposition, {}),
        ("KMeans", cluster, {}),
        ("SpectralClustering", cluster, {"affinity": "nearest_neighbors"}),
    ]:
        pairs[name] = [
            partial(getattr(library, name)(8, **options, **SEEDED).fit, X)
            for library in (gs, module)
        ]
    # One after the other: at these sizes the idle threads of one would slow the other.
    times = {name: [medians(job, rounds=15)[0] for job in jobs] for name, jobs in pairs.items()}
    report(
        f"1000 x 50, {dtype}, scikit-learn's time over ours: "
        + ", ".join(f"{name} {theirs / ours:.1f}" for name, (ours, theirs) in times.items())
    )


@pytest.mark.parametrize(("dtype", "threads"), [("float64", None), ("float32", 1)])
def test_other_settings(report, dtype, threads):
    A, X = tdt2().astype(dtype), usps().astype(dtype)
    with threadpool_limits(threads):
        svds = medians(
            *(
                partial(routine, A, 50, **SEEDED)
                for routine in (gs.randomized_svd, extmath.randomized_svd)
            ),
            rounds=5,
        )
        fits = medians(
            *(partial(library.KMeans(10, n_init=5, **SEEDED).fit, X) for library in (gs, cluster)),
            rounds=5,
        )
    report(
        f"{dtype}, {threads or 'all'} threads, scikit-learn's time over ours: randomized_svd on "
        f"tdt2 {svds[1] / svds[0]:.1f}, KMeans on usps {fits[1] / fits[0]:.1f}"
    )
