from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from sklearn import cluster, datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs
from examples.planted_graph import planted_graph
from gpusketch import metrics
from gpusketch.backends import sequential
from gpusketch.graph.neighbours import exhaustive
from gpusketch.graph.tuning import TUNING as GRAPH_TUNING
from gpusketch.spectral.tuning import TUNING

from ..checks import assert_close, assert_orthonormal, dense, eps
from ..datasets import karate, labelled_points
from ..tuning import retune

MOONS, SIDES = datasets.make_moons(140, noise=0.04, random_state=0)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


def normalized(W):
    W = dense(W) - np.diag(W.diagonal())
    return W / np.sqrt(np.outer(*[W.sum(axis=0)] * 2))


def exact_vectors(W, k):
    return eigsh(
        normalized(W), k, which="LA", ncv=min(W.shape[0], 60), v0=np.cos(np.arange(W.shape[0]))
    )[1][:, ::-1]


@forms
def test_embedding_is_the_leading_eigenvectors(device, dtype, form):
    W = (karate() + sp.eye_array(34)).toarray().astype(dtype)
    Y = gs.spectral_embedding(form(W), 4, tol=0, random_state=0, device=device)
    assert Y.dtype == dtype
    assert_orthonormal(Y)
    assert_close(np.abs(Y), np.abs(exact_vectors(karate(), 4)), 1000 * eps(dtype))


def test_normalizations(device):
    plain, degree, rows = (
        gs.spectral_embedding(karate(), 3, normalize=name, random_state=0, device=device)
        for name in (None, "degree", "rows")
    )
    assert_close(degree * np.sqrt(karate().sum(axis=0))[:, None], plain, 1e-12)
    assert_close(rows * np.linalg.norm(plain, axis=1)[:, None], plain, 1e-12)


def test_the_papers_iteration_finds_the_largest_magnitudes(device):
    values, vectors = np.linalg.eigh(normalized(karate()))
    top = vectors[:, np.argsort(-np.abs(values))[:2]]
    distances = [
        metrics.procrustes_distance(
            top, gs.spectral_embedding(karate(), 2, n_iter=p, random_state=0, device=device)
        )
        for p in (0, 5, 40)
    ]
    assert distances[0] > distances[1] > 1e-4 > distances[2]


def test_an_unconverged_embedding_warns(monkeypatch):
    retune(monkeypatch, TUNING, most_products=5)
    with pytest.warns(gs.ConvergenceWarning, match="had not reached tol"):
        gs.spectral_embedding(sp.eye_array(500, k=1) + sp.eye_array(500, k=-1), 3)


@forms
@pytest.mark.parametrize("kind", ["nearest_neighbors", "rbf", "self_tuning"])
def test_affinities_and_moons(device, form, kind):
    model = gs.SpectralClustering(
        2, affinity=kind, n_init=2, n_neighbors=8, random_state=0, device=device
    ).fit(form(MOONS))
    squares = cdist(MOONS, MOONS, "sqeuclidean")
    seventh, links = np.sort(squares)[:, 7], kneighbors_graph(MOONS, 8, include_self=True).toarray()
    expected = {
        "nearest_neighbors": (links + links.T) / 2,
        "rbf": np.exp(-squares / seventh.mean()),
        "self_tuning": np.exp(-squares / np.sqrt(np.outer(seventh, seventh))),
    }[kind]
    assert_close(dense(model.affinity_matrix_), expected - np.eye(140), 1e-10)
    assert metrics.clustering_rate(SIDES, model.labels_) == 1


def test_neighbours_are_exact_far_from_the_origin(backend):
    X = (np.random.default_rng(0).random((300, 17)) + 1e4 * (np.arange(300) % 2)[:, None]).astype(
        np.float32
    )
    indices, distances = map(backend.to_host, backend.nearest_neighbours(backend.load(X), 5))
    squares = cdist(X, X, "sqeuclidean")
    np.testing.assert_array_equal(indices, np.argsort(squares)[:, 1:6])
    assert_close(distances, np.sort(squares)[:, 1:6], 1e-6)


def test_a_kernel_too_large_to_store_is_applied_in_tiles(device, monkeypatch):
    model = gs.SpectralClustering(3, gamma=2.0, n_init=1, random_state=0, device=device)
    expected = model.fit(MOONS).embedding_
    retune(monkeypatch, GRAPH_TUNING, stored_bytes=0)
    monkeypatch.setattr(exhaustive, "TILE_ENTRIES", 9000)
    assert_close(model.fit(MOONS).embedding_, expected, 1e-9)
    assert model.affinity_matrix_ is None


@pytest.mark.large
@pytest.mark.parametrize("name", ["satimage", "segment", "vehicle", "vowel"])
def test_papers_data_sets(name):
    X, classes = labelled_points(name)
    k = len(set(classes))
    model = gs.SpectralClustering(
        k, affinity="self_tuning", normalize=None, n_init=50, random_state=0
    ).fit(X)
    exact = cluster.KMeans(k, n_init=50, random_state=0).fit_predict(
        exact_vectors(model.affinity_matrix_, k)
    )
    ours, expected = (metrics.clustering_rate(classes, labels) for labels in (model.labels_, exact))
    assert ours == pytest.approx(expected, abs=0.01)


@forms
@pytest.mark.parametrize("k", [2, 3, 25])
def test_components_are_kept_whole(device, form, k):
    sizes = [3, 5, 4] * 8 + [3] if k != 3 else [30, 4, 9]
    paths = [sp.eye_array(size, k=1) + sp.eye_array(size, k=-1) for size in sizes]
    W = sp.block_diag([*paths, sp.csr_array((3, 3))], "csr")
    model = gs.SpectralClustering(k, affinity="precomputed", random_state=0, device=device)
    with pytest.warns(UserWarning, match=f"{len(sizes) + 3} components.* 3 have no edge"):
        model.fit(form(W.toarray()))
    assert np.isfinite(model.embedding_).all()
    assert metrics.normalized_cut(W, model.labels_) == 0
    assert len(set(model.labels_)) == k


@forms
def test_fewer_components_than_clusters(device, form):
    W = sp.block_diag([karate(), np.ones((5, 5))]).toarray()
    Y = gs.spectral_embedding(form(W), 4, tol=0, random_state=0, device=device)
    exact = np.linalg.eigh(normalized(W))[1][:, -4:]
    assert_close(Y @ Y.T, exact @ exact.T, 1e-10)


@forms
def test_gaps_too_small_for_float32(form):
    n = 1200
    W = (np.eye(n, k=1) + np.eye(n, k=-1)).astype(np.float32)
    W[400, 401] = W[401, 400] = 0.5
    Y = gs.spectral_embedding(
        form(W) if form is not np.asarray else W[:600, :600], 2, random_state=0
    )
    exact = np.linalg.eigh(normalized(W[: len(Y), : len(Y)].astype(float)))[1][:, -2]
    assert (Y.dtype, abs(Y[:, 1] @ exact)) == (np.float32, pytest.approx(1, abs=1e-4))


def test_links_lost_in_rounding_warn(device):
    W = (np.kron(np.eye(5), np.ones((6, 6))) + 1e-17).astype(np.float32)
    with pytest.warns(UserWarning, match="all but falls into more than 2 components"):
        gs.spectral_embedding(W, 2, random_state=0, device=device)


@forms
@pytest.mark.parametrize("kind", ["auto", "rbf", "self_tuning"])
@pytest.mark.parametrize("copies", [1, 12])
def test_few_points_and_repeated_rows(device, form, kind, copies):
    X = np.tile([[0.0, 0], [0, 1], [1, 0], [9, 9], [9, 8], [8, 9]], (copies, 1))
    model = gs.SpectralClustering(2, affinity=kind, n_init=2, random_state=0, device=device)
    assert metrics.clustering_rate(X[:, 0] > 5, model.fit_predict(form(X))) == 1
    assert model.affinity_matrix_.shape == (len(X), len(X))
    assert metrics.normalized_cut(model.affinity_matrix_, model.labels_) < 0.01


@pytest.mark.parametrize(("copies", "cause"), [(1, "6 points make only"), (8, "rows are equal")])
def test_a_plain_neighbour_graph_that_says_little_warns(copies, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*affinity='auto'"):
        gs.SpectralClustering(2, affinity="nearest_neighbors").fit(np.tile(MOONS[:6], (copies, 1)))


def test_no_cluster_is_empty():
    with pytest.warns(UserWarning, match="tells only 1 groups apart"):
        labels = gs.SpectralClustering(
            3, affinity="precomputed", n_components=1, normalize="rows"
        ).fit_predict(karate())
    assert set(labels) == {0, 1, 2}


def test_two_bipartite_communities(device):
    W = sp.block_diag([sp.kron([[0, 1.0], [1, 0]], np.ones((10, 10)))] * 2, format="lil")
    W[0, 20] = W[20, 0] = 1
    labels = gs.SpectralClustering(
        2, affinity="precomputed", random_state=0, device=device
    ).fit_predict(W)
    assert metrics.clustering_rate(np.arange(40) < 20, labels) == 1


@pytest.mark.parametrize("scale", [1e18, 1e-20])
def test_scale_does_not_matter(device, scale):
    model = gs.SpectralClustering(2, affinity="rbf", n_init=1, random_state=0, device=device)
    assert (
        metrics.clustering_rate(SIDES, model.fit_predict((MOONS * scale).astype(np.float32))) == 1
    )
    plain, scaled = (
        gs.spectral_embedding(
            karate().astype(np.float32) * np.float32(s), 2, tol=0, random_state=0, device=device
        )
        for s in (1, scale)
    )
    assert_close(scaled, plain, 1e-4)


@pytest.mark.large
def test_one_seed_twice_on_100k_nodes():
    W = planted_graph(100_000, 600_000, community_size=25_000)
    W += sp.eye_array(100_000, k=1)
    model = gs.SpectralClustering(
        4, affinity="precomputed", n_init=1, eigen_tol=0.3, random_state=0
    )
    np.testing.assert_array_equal(*(model.fit_predict(W + W.T) for _ in range(2)))


@forms
def test_bad_affinities(device, form):
    W = karate().toarray()
    for bad, message in [
        (W - 0.1, "Negative values"),
        (W[1:], "must be square"),
        (np.eye(5), "all zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.spectral_embedding(form(bad), 2, device=device)
    with pytest.raises(ValueError, match="underflow to zero: gamma=1000000000"):
        gs.SpectralClustering(2, gamma=1e9, device=device).fit(form(MOONS))
    with pytest.raises(ValueError, match="assign_labels must be one of 'kmeans'"):
        gs.SpectralClustering(2, assign_labels="best").fit(MOONS)


@parametrize_with_checks([gs.SpectralClustering(3, n_init=2)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_metrics_by_hand():
    assert metrics.clustering_rate(list("aaabbc"), [1, 1, 0, 0, 0, 0]) == pytest.approx(4 / 6)
    path = np.eye(4, k=1) + np.eye(4, k=-1)
    X = np.array([[0.0, 1], [2, 1], [7, 7]])
    for form in (np.asarray, sp.csr_array):
        assert metrics.normalized_cut(form(path), [0, 1, 1, 1]) == pytest.approx(1 + 1 / 5)
        assert metrics.kmeans_objective(form(X), ["a", "a", "b"]) == pytest.approx(2)
        assert_close(
            metrics.principal_cosines(form(np.eye(3, 2)), [[2, 0], [0, 3], [0, 4]]), [1, 0.6], 1e-12
        )
    assert metrics.procrustes_distance(np.eye(2), [[0, 3], [-1, 0]]) == pytest.approx(2)
    with pytest.raises(ValueError, match=r"labels must have shape \(3,\)"):
        metrics.kmeans_objective(X, [0, 1])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, "on disk"])
def test_an_asymmetric_affinity_is_averaged(device, form, tmp_path, monkeypatch):
    W = karate().toarray()
    lopsided = 2 * np.triu(W)
    if form == "on disk":
        monkeypatch.setattr(sequential, "CHUNK_BYTES", 3000)
        np.save(tmp_path / "W.npy", lopsided)
    given = np.load(tmp_path / "W.npy", mmap_mode="r") if form == "on disk" else form(lopsided)
    with pytest.warns(UserWarning, match=r"not symmetric, so \(W \+ W.T\) / 2 is used"):
        found = gs.spectral_embedding(given, 2, tol=1e-8, random_state=0, device=device)
    assert_close(found, gs.spectral_embedding(W, 2, tol=1e-8, random_state=0), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"assign_labels": "discretize", "gamma": 0.1},
        {"assign_labels": "cluster_qr", "gamma": 0.1},
        {"affinity": "laplacian", "gamma": 0.5},
        {
            "affinity": lambda x, y, width: np.exp(-abs(x - y).sum() / width),
            "kernel_params": {"width": 2},
        },
        {"affinity": "precomputed_nearest_neighbors", "n_neighbors": 22},
    ],
    ids=lambda options: str(next(iter(options.values())))[:12],
)
def test_scikit_learns_other_options(device, options):
    truth = np.arange(60) % 3
    X = 7 * np.eye(3)[truth] + np.random.default_rng(0).standard_normal((60, 3))
    X = cdist(X, X) if "n_neighbors" in options else X
    labels = gs.SpectralClustering(3, random_state=0, device=device, **options).fit_predict(X)
    assert adjusted_rand_score(truth, labels) == 1


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (sp.csr_array, {}),
        (np.asarray, {"affinity": "nearest_neighbors"}),
        (sp.csr_array, {"affinity": "rbf"}),
        (np.asarray, {"affinity": "self_tuning"}),
        (np.asarray, {"affinity": "laplacian"}),
    ],
)
def test_rows_of_zeros_take_no_part_in_a_cosine(device, form, options):
    rng = np.random.default_rng(0)
    X = rng.random((120, 30)) * (rng.random((120, 30)) < 0.2) + np.eye(30)[np.arange(120) % 5 % 3]
    kept = np.arange(132) % 11 > 0
    padded = np.zeros((132, 30))
    padded[kept] = X
    make = partial(gs.SpectralClustering, 3, metric="cosine", random_state=0, device=device)
    expected = make(**options).fit(form(X))
    with pytest.warns(UserWarning, match="12 of the 132 rows of X are all zeros"):
        found = make(**options).fit(form(padded))
    np.testing.assert_array_equal(found.labels_[kept], expected.labels_)
    assert set(found.labels_[~kept]) == {np.bincount(expected.labels_).argmax()}
    assert_close(found.embedding_[kept], expected.embedding_, 1e-9)
    W = dense(found.affinity_matrix_)
    assert_close(W[kept][:, kept], dense(expected.affinity_matrix_), 1e-9)
    assert not W[~kept].any()
    assert not found.embedding_[~kept].any()
    np.testing.assert_array_equal(found.predict(form(padded)), found.labels_)
    # These are nearer to the origin than to any fitted direction.
    strangers = form(rng.standard_normal((40, 30)))
    np.testing.assert_array_equal(found.predict(strangers), expected.predict(strangers))


@pytest.mark.parametrize(("rows", "message"), [(0, "only rows of zeros"), (2, "do not count")])
def test_too_few_rows_with_a_direction(rows, message):
    with pytest.raises(ValueError, match=message):
        gs.SpectralClustering(3, metric="cosine").fit(np.eye(9) * (np.arange(9) < rows))


def test_metrics_keep_small_parts_of_large_sums():
    W = np.array([[0, 1, 1e-20, 0], [1, 0, 0, 0], [1e-20, 0, 0, 1], [0, 0, 1, 0]])
    X = np.array([[1e9, 1], [1e9, 0], [2e9, 0], [2e9, 2]])
    for form in (np.asarray, sp.csr_array):
        assert metrics.normalized_cut(form(W), [0, 0, 1, 1]) == pytest.approx(1e-20, abs=1e-30)
        assert metrics.kmeans_objective(form(X), [0, 0, 1, 1]) == 2.5
