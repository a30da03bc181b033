"""The memory rule: beyond the input, one copy of a sparse matrix and O((m + n) w) floats."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs
from examples.planted_graph import planted_graph
from tests.datasets import actors, condmat

from .inputs import dense
from .memory import peak_growth

# The constant of the O(...), and room for small matrices and LAPACK's workspace.
PANELS, SLACK = 4, 24e6


def heavy():
    """So many entries per row that a second copy of them could not hide among the panels."""
    return planted_graph(50_000, 40_000_000, community_size=5000)


def check(report, name, A, width, job, copies=1):
    job()
    copy = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if sp.issparse(A) else 0
    allowed = copies * copy + PANELS * sum(A.shape) * width * A.dtype.itemsize + SLACK
    used = peak_growth(job)
    size = copy or A.nbytes
    report(f"{name}: input {size / 1e6:.0f} MB, peak +{used / 1e6:.0f} MB of {allowed / 1e6:.0f}")
    assert used <= allowed


@pytest.mark.parametrize(("load", "k"), [(actors, 50), (dense, 50), (heavy, 6)])
@pytest.mark.parametrize("center", [False, True])
def test_randomized_svd_memory(report, load, k, center):
    A = load()
    job = partial(gs.randomized_svd, A, k, center=center, random_state=0, device="cpu")
    check(report, f"randomized_svd, {load.__name__}, {center=}", A, k + 14, job)


@pytest.mark.parametrize(("load", "k"), [(condmat, 50), (actors, 50), (heavy, 6)])
def test_clustered_svd_memory(report, load, k):
    A = load()
    job = partial(gs.clustered_svd, A, k, random_state=0, device="cpu")
    check(report, f"clustered_svd, {load.__name__}", A, k + 14, job)


def test_clustered_svd_memory_with_labels(report):
    A = heavy()
    job = partial(gs.clustered_svd, A, 6, labels=np.arange(A.shape[0]) % 10, device="cpu")
    check(report, "clustered_svd, heavy, labels given", A, 20, job)


def test_sparsify_and_kmeans_memory(report):
    A = dense()
    used = peak_growth(partial(gs.sparsify, A, 0.1, device="cpu"))
    report(f"sparsify, dense: result 64 MB, peak +{used / 1e6:.0f} MB")
    assert used <= 64e6 + SLACK
    X, model = A.reshape(-1, 200), gs.KMeans(200, sketch=None, max_iter=2, init="random", n_init=1)
    used = peak_growth(partial(model.fit, X))
    report(f"KMeans, 400000 x 200, k=200: distances would be 320 MB, peak +{used / 1e6:.0f} MB")
    # Labels and two bounds for this step and the last, and a search's results, whatever k is.
    assert used <= 100 * len(X) + SLACK


OUT_OF_CORE = """
import resource, sys, time, numpy as np, gpusketch as gs
resource.setrlimit(resource.RLIMIT_DATA, (500_000_000,) * 2)  # Counts private memory only.
A, start = np.load(sys.argv[1], mmap_mode="r"), time.perf_counter()
routine = getattr(gs, sys.argv[2])
if sys.argv[2] == "PCA":
    error = (1 - routine(10, random_state=0).fit(A).explained_variance_ratio_.sum()) ** 0.5
elif sys.argv[2] == "KMeans":
    error = (routine(10, random_state=0).fit(A).inertia_ / A.size / 11) ** 0.5
else:
    error = routine(A, 10, random_state=0).relative_error
print(error, time.perf_counter() - start)
"""


def test_a_4_gb_file_in_500_mb(report, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "big.npy"
    A = np.lib.format.open_memmap(path, "w+", np.float32, (250_000, 4000))
    basis, noise = (
        rng.standard_normal((10, 4000), np.float32),
        rng.standard_normal((5000, 4000), np.float32),
    )
    for top in range(0, len(A), 5000):
        A[top : top + 5000] = 10**0.5 * basis[rng.integers(10, size=5000)] + noise
    del A
    for routine in ("sampled_svd", "randomized_svd", "PCA", "KMeans"):
        output = subprocess.check_output([sys.executable, "-c", OUT_OF_CORE, path, routine])
        error, seconds = map(float, output.split())
        report(f"{routine}, 4 GB file under a 500 MB limit: error {error:.4f}, {seconds:.1f} s")
        assert error < 1.1 * 11**-0.5
    path.unlink()
