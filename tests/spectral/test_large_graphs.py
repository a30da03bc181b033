"""Neighbours without brute force, eigenvectors by multigrid, and labels for new points."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import gpusketch as gs
from gpusketch.backends.costs import CPU_COSTS, Costs
from gpusketch.data.jobs import run_job
from gpusketch.data.points import Points
from gpusketch.graph import neighbours, walk
from gpusketch.graph.neighbours import exhaustive
from gpusketch.graph.tuning import TUNING as GRAPH_TUNING
from gpusketch.spectral import chebyshev, eigensolver
from gpusketch.spectral.tuning import TUNING

from ..checks import assert_close
from ..datasets import ROOT
from ..kmeans.test_kmeans import blobs, forms
from ..quality.graphs import ring
from ..tuning import retune


def search(X, queries, device, **options):
    def compute(job):
        asked = None if queries is None else Points(job.backend, job.matrix(queries, "Q").rows)
        found = neighbours.nearest(Points(job.backend, job.input().rows), 5, asked, **options)
        return [job.backend.to_host(part) for part in found[:2]]

    return run_job(compute, X, device)


def recall(X, queries, indices, squares):
    exact = cdist(X if queries is None else queries, X, "sqeuclidean")
    if queries is None:
        np.fill_diagonal(exact, np.inf)
    assert_close(squares, np.take_along_axis(exact, indices, 1), 1e-5)
    assert (np.diff(np.sort(indices)) > 0).all()
    assert (np.diff(squares) >= 0).all()
    return np.mean(squares <= np.sort(exact)[:, 4:5] * 1.0001)


@pytest.fixture
def no_brute_force(monkeypatch):
    retune(monkeypatch, GRAPH_TUNING, tree_work=0, cells_operations=0, most_pairs=1)
    monkeypatch.setattr(neighbours, "by_brute_force", None)
    monkeypatch.setattr(Costs, "launches_dominate", False)


@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize(("dims", "form"), [(2, np.asarray), (9, np.asarray), (9, sp.csr_array)])
def test_exact_searches(device, no_brute_force, dims, form, new):
    X = blobs(420, dims, spread=2, dtype=np.float32)[0]
    X[:12] = X[20]
    queries = np.vstack([X, X + 1]) if new else None
    assert recall(X, queries, *search(form(X), form(queries) if new else None, device)) == 1


@pytest.mark.parametrize("new", [0, 7, 300])
@forms
def test_brute_force_in_several_tiles(device, form, new, monkeypatch):
    monkeypatch.setattr(exhaustive, "TILE_ENTRIES", 2000)
    X = blobs(200, 9, spread=2, dtype=np.float32)[0]
    X[:12] = X[20]
    queries = np.vstack([X, X + 1])[-new:] if new else None
    assert recall(X, queries, *search(form(X), form(queries) if new else None, device)) == 1


def line(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], format="csr")


def mesh(rows, columns):
    return sp.kronsum(line(rows), line(columns), "csr")


def laplacian_values(W, vectors):
    scaled, edges = np.float64(vectors) / np.sqrt(np.maximum(W.sum(axis=1), 1))[:, None], W.tocoo()
    return edges.data @ np.square(scaled[edges.row] - scaled[edges.col]) / 2


@pytest.fixture
def filters(monkeypatch):
    """The degree of each Chebyshev filter."""
    degrees, apply = [], chebyshev._filtered
    monkeypatch.setattr(chebyshev, "_filtered", lambda *a: degrees.append(a[-1]) or apply(*a))
    return degrees


@pytest.fixture
def host_plan(monkeypatch):
    """Makes a GPU follow the CPU's plan, which turns to the host's methods sooner."""
    plan = eigensolver.plan_eigensolver
    monkeypatch.setattr(eigensolver, "plan_eigensolver", lambda *a: plan(*a[:-1], CPU_COSTS))


@pytest.mark.large
def test_a_long_line_needs_no_filter(device, filters, host_plan):
    found = gs.spectral_embedding(W := line(50_000), 5, random_state=0, device=device)
    exact = 1 - np.cos(np.pi * np.arange(1, 5) / 49_999)
    np.testing.assert_allclose(laplacian_values(W, found)[1:], exact, rtol=1e-3)
    assert not filters


@pytest.mark.parametrize("n", [5000, 300_000])
def test_steps_do_not_grow_with_a_ring(filters, monkeypatch, n):
    retune(monkeypatch, TUNING, lobpcg_steps=10)
    found = gs.spectral_embedding(W := ring(None, n)[0], 5, random_state=0)
    exact = 1 - np.cos(2 * np.pi * np.array([1, 1, 2, 2]) / n)
    np.testing.assert_allclose(laplacian_values(W, found)[1:], exact, rtol=1e-3)
    assert not filters


def test_no_filter_follows_where_it_could_not_finish(filters, monkeypatch):
    retune(monkeypatch, TUNING, lobpcg_steps=2)
    with pytest.warns(gs.ConvergenceWarning, match="had not reached tol"):
        gs.spectral_embedding(line(150_000), 2, tol=1e-4, random_state=0)
    assert not filters


def test_multigrid_beside_components(device, filters, host_plan, monkeypatch):
    retune(monkeypatch, TUNING, multigrid_nodes=0, multigrid_products=0)
    W = sp.block_diag([mesh(60, 4), line(90), np.zeros((1, 1))], "csr")
    roots = np.sqrt(np.maximum(W.sum(axis=1), 1))
    exact = 1 - np.linalg.eigvalsh(W.toarray() / np.outer(roots, roots))[::-1]
    found = gs.spectral_embedding(W, 5, tol=1e-3, random_state=0, device=device)
    assert_close(laplacian_values(W, found), exact[:5], 1e-5)
    assert not filters


def test_a_mesh_is_partitioned_by_its_smooth_vectors():
    approx = gs.clustered_svd(
        mesh(2000, 5), 2, n_clusters=4, partitioner="spectral", random_state=0
    )
    assert approx.dense_share > 0.998
    assert np.bincount(approx.row_labels).min() > 1500


@forms
@pytest.mark.parametrize("options", [{}, {"gamma": 0.05}, {"metric": "cosine"}])
def test_predict_survives_a_save(device, form, options):
    X, truth = blobs(160, spread=1)
    X *= 10 ** np.random.default_rng(0).uniform(-3, 3, (160, 1)) if "metric" in options else 1
    fitted = X[:120].copy()
    model = gs.SpectralClustering(4, random_state=0, device=device, **options).fit(form(fitted))
    fitted[:] = 0
    model.save(buffer := io.BytesIO())
    for one in (model, gs.load(buffer)):
        labels = one.predict(form(X))
        assert adjusted_rand_score(truth, labels) == 1
        np.testing.assert_array_equal(labels[:120], model.labels_)


@pytest.mark.parametrize("affinity", ["precomputed", "precomputed_nearest_neighbors"])
def test_predict_from_given_pairs(affinity):
    X, truth = blobs(160)
    pairs = cdist(X, X[:120])
    pairs = np.exp(-pairs) if affinity == "precomputed" else pairs
    model = gs.SpectralClustering(4, affinity=affinity, random_state=0).fit(pairs[:120])
    assert adjusted_rand_score(truth, model.predict(pairs)) == 1


def test_a_released_model_says_why_it_cannot_predict():
    with pytest.raises(ValueError, match="fit it again"):
        gs.load(ROOT / "tests/saved/v1/spectral.npz").predict(np.eye(34))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_copies_are_merged_before_the_search(device, form, monkeypatch):
    X = np.repeat(blobs(40, 3, spread=1)[0], 6, axis=0)
    expected = gs.SpectralClustering(4, random_state=0, device=device).fit(form(X))
    retune(monkeypatch, GRAPH_TUNING, copies_operations=0)
    searched, search = [], neighbours.by_brute_force
    monkeypatch.setattr(
        neighbours, "by_brute_force", lambda *a: searched.append(a[0].count) or search(*a)
    )
    found = gs.SpectralClustering(4, random_state=0, device=device).fit(form(X))
    assert (searched, (found.affinity_matrix_ != expected.affinity_matrix_).nnz) == ([40], 0)


def test_shuffled_nodes_are_renumbered_and_put_back(device, host_plan, monkeypatch):
    retune(monkeypatch, TUNING, renumber_nodes=0)
    retune(monkeypatch, GRAPH_TUNING, cached_nodes=0)
    order = np.random.default_rng(0).permutation(240)
    W = mesh(40, 6)[order][:, order]
    roots = np.sqrt(W.sum(axis=1))
    exact = 1 - np.linalg.eigvalsh(W.toarray() / np.outer(roots, roots))[::-1]
    walks, build = [], walk.sparse_walk
    monkeypatch.setattr(walk, "sparse_walk", lambda *a: walks.append(a) or build(*a))
    found = gs.spectral_embedding(W, 3, tol=1e-3, random_state=0, device=device)
    assert_close(laplacian_values(W, found), exact[:3], 1e-4)
    assert len(walks) == 1  # Only renumbering builds a walk from within that module.


def test_predict_may_ask_a_single_neighbour():
    X = blobs(160, spread=1)[0]
    model = gs.SpectralClustering(4, random_state=0).fit(X).set_params(n_neighbors=1)
    np.testing.assert_array_equal(model.predict(X + 1e-6), model.labels_)
