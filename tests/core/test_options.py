"""Options mean what they say: equal values give equal results, and `verbose` changes nothing."""

import io

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs

X = np.random.default_rng(0).standard_normal((30_000, 20))
SMALL = X[:600]
GRAPH = sp.random_array((400, 400), density=0.05, rng=0, format="csr")
GRAPH = GRAPH + GRAPH.T


def centres(data=X, k=12, **options):
    return gs.KMeans(k, random_state=0, **options).fit(data).cluster_centers_


# Each call's numeric options. Every integer fits a byte, and every float is exact in float16.
CALLS = {
    "KMeans": (
        lambda **o: gs.KMeans(**o).fit(SMALL).cluster_centers_,
        {"n_clusters": 100, "n_init": 2, "max_iter": 120, "tol": 2**-7},
    ),
    "KMeans on a sketch": (
        lambda **o: gs.KMeans(sketch="sparsify", **o).fit(SMALL).cluster_centers_,
        {"n_clusters": 70, "density": 0.5, "polish": 100},
    ),
    "SpectralClustering": (
        lambda **o: gs.SpectralClustering(**o).fit(SMALL).predict(SMALL + 0.1),
        {"n_clusters": 20, "n_neighbors": 100, "n_components": 120, "n_init": 2, "eigen_tol": 0.25},
    ),
    "a heat kernel": (
        lambda **o: gs.SpectralClustering(**o).fit(SMALL).embedding_,
        {"n_clusters": 3, "gamma": 0.0625, "n_iter": 100},
    ),
    "PCA": (
        lambda **o: gs.PCA(svd_solver="randomized", **o).fit_transform(GRAPH),
        {"n_components": 100, "n_oversamples": 100, "iterated_power": 3},
    ),
    "TruncatedSVD": (
        lambda **o: gs.TruncatedSVD(**o).fit_transform(GRAPH),
        {"n_components": 100, "n_oversamples": 100, "n_iter": 120, "tol": 0.125},
    ),
    "randomized_svd": (
        lambda **o: gs.randomized_svd(GRAPH, **o).U,
        {"k": 100, "oversampling": 100, "n_iter": 120, "tol": 0.125},
    ),
    "range_finder": (lambda **o: gs.range_finder(GRAPH, **o), {"size": 120, "n_iter": 2}),
    "sampled_svd": (lambda **o: gs.sampled_svd(GRAPH, **o).U, {"k": 100, "passes": 4}),
    "clustered_svd": (
        lambda **o: gs.clustered_svd(GRAPH, **o).toarray(),
        {"rank": 120, "n_clusters": 2, "n_iter": 100, "oversampling": 100, "threshold": 0.125},
    ),
    "spectral_embedding": (
        lambda **o: gs.spectral_embedding(GRAPH, **o),
        {"k": 120, "tol": 0.125},
    ),
    "sparsify": (lambda **o: gs.sparsify(SMALL, **o).toarray(), {"density": 0.375}),
    "random_projection": (
        lambda **o: gs.random_projection(GRAPH, **o),
        {"n_components": 120},
    ),
    "sample_rows": (lambda **o: gs.sample_rows(SMALL, **o).matrix, {"r": 120}),
    "kmeans_lower_bound": (lambda **o: gs.kmeans_lower_bound(GRAPH, **o), {"k": 120}),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_type_of_a_number_changes_nothing(call):
    run, options = CALLS[call]
    options = options | {"random_state": 100}
    narrow = {
        name: np.int8(value) if isinstance(value, int) else np.float16(value)
        for name, value in options.items()
    }
    np.testing.assert_array_equal(run(**narrow), run(**options))


@pytest.mark.parametrize("sketch", ["auto", None, "svd"])
@pytest.mark.parametrize(
    "options", [{"tol": 1e-4}, {"tol": np.float32(1e-4)}, {"max_iter": 301}, {"max_iter": 10**6}]
)
def test_a_default_or_unreached_option_changes_nothing(sketch, options):
    data = X if sketch == "auto" else X[:2000]
    expected = centres(data, sketch=sketch)
    np.testing.assert_array_equal(centres(data, sketch=sketch, **options), expected)


def test_a_loaded_model_fits_as_it_did():
    model = gs.KMeans(12, random_state=0).fit(X)
    model.save(file := io.BytesIO())
    np.testing.assert_array_equal(gs.load(file).fit(X).cluster_centers_, model.cluster_centers_)


def test_a_looser_tol_takes_fewer_steps():
    steps = [gs.KMeans(12, tol=tol, random_state=0).fit(X).n_iter_ for tol in (1, 1e-4, 1e-6)]
    assert steps[0] < steps[1] < steps[2]


@pytest.mark.parametrize("sketch", ["auto", None, "projection"])
@pytest.mark.parametrize(("rows", "k"), [(30_000, 12), (500, 5), (6000, 100)])
def test_n_iter_steps_are_enough(sketch, rows, k):
    model = gs.KMeans(k, sketch=sketch, random_state=0).fit(X[:rows])
    assert 1 < model.n_iter_ <= 300
    found = centres(X[:rows], k, sketch=sketch, max_iter=model.n_iter_)
    np.testing.assert_array_equal(found, model.cluster_centers_)
    assert gs.KMeans(k, sketch=sketch, max_iter=2, random_state=0).fit(X[:rows]).n_iter_ == 2


@pytest.mark.parametrize("sketch", ["auto", None])
def test_verbose_changes_nothing(sketch, capsys):
    """The rows have many ties, which each way of labelling breaks differently."""
    data = np.float32(np.random.default_rng(0).random((20_000, 32)) < 0.3)
    options = {"init": "random", "n_init": 1, "sketch": sketch, "max_iter": 30}
    quiet = centres(data, 200, **options)
    assert not capsys.readouterr().out
    np.testing.assert_array_equal(centres(data, 200, verbose=1, **options), quiet)
    assert capsys.readouterr().out
