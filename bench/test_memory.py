"""The memory rule: beyond the input, one copy of a sparse matrix and O((m + n) w) floats."""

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
