"""The libraries that call ours: scanpy, UMAP and torch. `make test-clients` runs these."""

import re
from functools import cache

import numpy as np
import pytest
from sklearn import neighbors
from sklearn.datasets import load_digits
from sklearn.manifold import trustworthiness

import gpusketch as gs
from gpusketch.graph.tuning import TUNING

from ..checks import assert_close
from ..data import tensors
from ..datasets import ROOT
from ..project.test_packaging import python
from ..tuning import retune

pytestmark = pytest.mark.filterwarnings("default")
scanpy, umap, torch = (
    pytest.importorskip(name, reason="`make test-clients` runs these")
    for name in ("scanpy", "umap", "torch")
)


@cache
def digits():
    """Return the digits, moved a little so that no two distances are equal."""
    X = load_digits().data
    return np.float32(X + np.random.default_rng(0).normal(0, 0.1, X.shape))


def scanpy_graphs(X, transformer):
    data = scanpy.AnnData(X.copy())
    scanpy.pp.neighbors(data, n_neighbors=15, use_rep="X", transformer=transformer)
    return data.obsp["distances"], data.obsp["connectivities"]


# scikit-learn's brute force gives a point a small Euclidean distance from itself, which scanpy
# then takes for the distance to the nearest neighbour. Its tree does not.
@pytest.mark.parametrize(("metric", "algorithm"), [("euclidean", "kd_tree"), ("cosine", "brute")])
def test_scanpy_builds_the_graphs_that_it_does_with_scikit_learn(metric, algorithm):
    options = {"n_neighbors": 15, "metric": metric, "algorithm": algorithm}
    ours, theirs = (
        scanpy_graphs(digits(), module.KNeighborsTransformer(**options))
        for module in (gs, neighbors)
    )
    for graph, expected in zip(ours, theirs, strict=True):
        assert abs(graph - expected).sum() < 1e-3 * expected.sum()


def test_scanpy_with_an_approximate_search_and_copies(monkeypatch):
    retune(monkeypatch, TUNING, cells_operations=0)
    X = np.vstack([digits(), np.repeat(digits()[:1], 30, axis=0)])
    transformer = gs.KNeighborsTransformer(n_neighbors=15, random_state=0)
    ours, exact = (scanpy_graphs(X, one)[1] for one in (transformer, "sklearn"))
    assert 0.95 <= transformer.recall_ < 1
    assert not ours.diagonal().any()
    assert ours.minimum(exact).sum() > 0.93 * exact.sum()


@pytest.mark.filterwarnings("ignore:precomputed_knn\\[2\\]", "ignore:n_jobs value")
def test_umap_takes_the_lists():
    X = digits()
    distances, indices = gs.KNeighborsTransformer(n_neighbors=15).fit(X).kneighbors(X)
    ours = umap.UMAP(precomputed_knn=(indices, distances), random_state=0).fit(X)
    own = umap.UMAP(random_state=0).fit(X)
    np.testing.assert_array_equal(ours._knn_indices, indices)
    assert_close(ours.graph_.toarray(), own.graph_.toarray(), 0.02)
    assert trustworthiness(X, ours.embedding_) > 0.98


def test_the_single_cell_example():
    report = python(ROOT / "examples" / "single_cell.py", PYTHONPATH=str(ROOT))
    agreements = [float(found) for found in re.findall(r"agreement ([\d.]+)", report)]
    assert len(agreements) == 2
    assert min(agreements) > 0.9


@tensors.jobs
def test_torch_tensors_in_give_tensors_out(job):
    tensors.check_tensors_out(job, torch.asarray)
    tensors.check_arrays_out_without_dispatch(job, torch.asarray)


def test_a_model_of_torch_tensors_outlives_dispatch():
    tensors.check_a_model_outlives_dispatch(lambda X: torch.tensor(X, requires_grad=True))
