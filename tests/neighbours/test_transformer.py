"""`KNeighborsTransformer` keeps scikit-learn's contract, on ordinary and on awkward points."""

import io
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from scipy.spatial.distance import cdist
from sklearn import neighbors
from sklearn.cluster import DBSCAN
from sklearn.manifold import Isomap
from sklearn.metrics.pairwise import cosine_distances
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs

from ..checks import assert_close
from ..datasets import ROOT

X, NEW = np.split(np.random.default_rng(0).standard_normal((130, 12)).clip(-0.3) + 0.3, [110])
transformer = partial(gs.KNeighborsTransformer, random_state=0)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
metrics = pytest.mark.parametrize("metric", ["euclidean", "cosine"])


@parametrize_with_checks([gs.KNeighborsTransformer(n_neighbors=3)])
def test_estimator_checks(estimator, check):
    check(estimator)


def assert_same_graph(ours, theirs):
    assert (type(ours), ours.shape) == (type(theirs), theirs.shape)
    np.testing.assert_array_equal(ours.indptr, theirs.indptr)
    np.testing.assert_array_equal(ours.indices, theirs.indices)
    assert_close(ours.data, theirs.data, 1e-7)


def assert_nearest(found, distances, tolerance=1e-7):
    """The lists are nearest, up to ties, and name distinct points at the distances given."""
    lengths, indices = found
    assert_close(lengths, np.sort(distances)[:, : lengths.shape[1]], tolerance)
    assert_close(lengths, np.take_along_axis(distances, indices, 1), tolerance)
    assert (np.diff(np.sort(indices)) > 0).all()


def to_others(distances):
    return distances + np.diag(np.full(len(distances), np.inf))


@forms
@metrics
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_it_is_scikit_learns(device, form, metric, mode):
    options = {"n_neighbors": 4, "metric": metric, "mode": mode}
    ours, theirs = transformer(**options, device=device), neighbors.KNeighborsTransformer(**options)
    assert_same_graph(ours.fit_transform(form(X)), theirs.fit_transform(X))
    assert (ours.recall_, ours.n_samples_fit_, ours.device_) == (1, 110, device)
    assert_same_graph(ours.transform(form(NEW)), theirs.transform(NEW))
    assert_same_graph(ours.kneighbors_graph(mode=mode), theirs.kneighbors_graph(mode=mode))
    for given, count in (None, 2), (None, 9), (X, 1), (X, 9), (NEW, 60):
        distances, indices = ours.kneighbors(given, count)
        assert_close(distances + 1, theirs.kneighbors(given, count)[0] + 1, 1e-7)
        np.testing.assert_array_equal(indices, theirs.kneighbors(given, count, False))


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="needs scikit-learn 1.9")
def test_the_sparse_interface_is_the_configured_one():
    with sklearn.config_context(sparse_interface="sparray"):
        assert type(transformer().fit_transform(X)) is sp.csr_array


def test_pipelines_with_precomputed_distances():
    classes = X[:, 0] > X[:, 1]

    def results(kind):
        def after(step):
            return make_pipeline(kind(n_neighbors=12), step)

        vote = after(neighbors.KNeighborsClassifier(7, metric="precomputed")).fit(X, classes)
        map_ = after(Isomap(n_neighbors=12, metric="precomputed", eigen_solver="dense")).fit(X)
        groups = after(DBSCAN(1.9, min_samples=3, metric="precomputed")).fit_predict(X)
        return vote.predict_proba(NEW), np.abs(map_.transform(NEW)), groups

    for ours, theirs in zip(
        *map(results, (transformer, neighbors.KNeighborsTransformer)), strict=True
    ):
        assert_close(ours, theirs, 1e-6)


@forms
@metrics
def test_a_point_comes_first_among_its_copies(device, form, metric):
    copies = np.repeat(X[:6], 9, axis=0)
    graph = transformer(metric=metric, device=device).fit_transform(form(copies))
    indices = graph.indices.reshape(54, 6)
    np.testing.assert_array_equal(indices[:, 0], np.arange(54))
    assert (indices // 9 == indices[:, :1] // 9).all()
    assert (np.diff(np.sort(indices)) > 0).all()
    assert (graph.nnz, graph.data.max() < 1e-14) == (54 * 6, True)


@forms
@pytest.mark.parametrize("empty", [[0], [3, 4, 9], range(1, 12), range(12)])
def test_empty_rows_are_at_cosine_distance_one(device, form, empty):
    points, new = np.random.default_rng(0).standard_normal((2, 12, 3))
    points[empty] = new[5] = 0
    model = transformer(metric="cosine", n_neighbors=8, device=device).fit(form(points))
    assert_nearest(model.kneighbors(), to_others(cosine_distances(points)))
    assert_nearest(model.kneighbors(form(new), 12), cosine_distances(new, points))


@forms
@pytest.mark.parametrize(("offset", "unit"), [(1e4, 1), (0, 1e-30), (0, 1e30)])
def test_points_far_from_the_origin_or_at_extreme_scales(device, form, offset, unit):
    points, new = (np.float32(part * unit + offset) for part in (X, NEW))
    model = transformer(device=device).fit(form(points))
    assert model.kneighbors()[0].dtype == np.float32
    assert_nearest(model.kneighbors(), to_others(cdist(points, points)), 1e-4)
    assert_nearest(model.kneighbors(form(new)), cdist(new, points), 1e-4)


def test_queries_may_differ_in_form_and_dtype():
    for points, new in (np.float32(X), sp.csr_array(NEW)), (sp.csr_array(X), np.float32(NEW)):
        assert_nearest(transformer().fit(points).kneighbors(new), cdist(NEW, X), 1e-6)


@pytest.mark.parametrize("rows", [1, 5])
def test_fewer_points_than_neighbours(rows):
    model = transformer().fit(X[:rows])
    assert_nearest(model.kneighbors(NEW, rows), cdist(NEW, X[:rows]))
    with pytest.raises(ValueError, match=f"6 neighbours are needed, but n_samples_fit={rows}"):
        model.transform(X[:rows])
    with pytest.raises(ValueError, match="besides each point itself"):
        model.kneighbors()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"metric": "minkowski", "p": 1}, "p=2"),
        ({"metric_params": {"w": 2}}, "metric_params"),
        ({"recall": 0}, "recall must be above 0"),
        ({"recall": 95}, "recall must be between 0 and 1"),
        ({"mode": "both"}, "mode must be one of"),
        ({"n_neighbors": 0}, "n_neighbors must be at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        transformer(**options).fit(X)


def test_neither_the_input_nor_a_result_is_shared_with_the_model():
    points = X.copy()
    model = transformer().fit(points)
    for array in points, *model.kneighbors():
        array[:] = 0
    assert_nearest(model.kneighbors(), to_others(cdist(X, X)))
    assert_nearest(model.kneighbors(NEW), cdist(NEW, X))


def test_results_live_where_the_input_does(gpu):
    model = transformer()
    graph = model.fit_transform(gpu.cupy.asarray(X))
    assert isinstance(graph, gpu.sparse.csr_matrix)
    assert_same_graph(graph.get(), transformer().fit_transform(X))
    assert [type(part) for part in model.kneighbors()] == [gpu.cupy.ndarray] * 2
    assert_nearest(model.kneighbors(NEW), cdist(NEW, X))


@forms
def test_saved_and_pickled_models_answer_alike(form):
    model = transformer(metric="cosine").fit(form(X))
    model.save(file := io.BytesIO())
    first_saved = gs.load(ROOT / "tests" / "saved" / "v2-neighbours" / "cosine.npz")
    for copy in gs.load(file), pickle.loads(pickle.dumps(model)), first_saved:
        assert_nearest(copy.kneighbors(), to_others(cosine_distances(X)))
        assert_same_graph(copy.transform(NEW), model.transform(NEW))
