"""Fitting a link predictor: what it gains, what it reports, and what it refuses."""

import io
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpusketch as gs
from examples.link_prediction import hold_out
from examples.planted_graph import planted_graph
from gpusketch.backends.cpu.native import instruction_sets
from gpusketch.links import driver, validation
from gpusketch.links.graph import link_graph
from gpusketch.links.likelihood import Examples, choose_weights
from gpusketch.links.terms import Weights
from gpusketch.links.tuning import TUNING

from ..checks import assert_close
from ..datasets import ROOT, condmat, facebook, gowalla, karate, wiki_vote
from ..quality import graphs
from ..tuning import retune
from .graphs import KINDS, example

predictor = partial(gs.LinkPredictor, random_state=0)
kinds = pytest.mark.parametrize("kind", KINDS)
needs_kernels = pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")


def best_plain_recall(known, held, rows):
    """The best recall at ten of common neighbours, Adamic-Adar and resource allocation."""
    degrees = np.maximum(known.sum(axis=1), 1)
    recalls = []
    for weights in np.ones_like(degrees), 1 / np.log(np.maximum(degrees, 2)), 1 / degrees:
        scores = (known[rows] * weights @ known).toarray()
        scores[known[rows].nonzero()] = scores[np.arange(len(rows)), rows] = -1
        recalls.append(gs.metrics.recall_at_n(held[rows], np.argpartition(-scores, 10)[:, :10]))
    return max(recalls)


def communities():
    A = planted_graph(3000, 20_000, community_size=60)
    return A.maximum(A.T)


def grid():
    return graphs.grid(np.random.default_rng(0), 50, 60)[0].sign()


@needs_kernels
@pytest.mark.parametrize(
    ("load", "gain"),
    [(condmat, 0.99), (facebook, 1.05), (wiki_vote, 1.5), (communities, 1.1), (grid, 5)],
)
def test_it_finds_more_links_than_the_plain_scores(load, gain):
    known, held = hold_out(load())
    rows = np.random.default_rng(0).permutation(np.flatnonzero(held.sum(axis=1)))[:1500]
    model = predictor().fit(known)
    recall = gs.metrics.recall_at_n(held[rows], model.top_links(rows=rows)[0])
    assert recall >= gain * best_plain_recall(known, held, rows)
    # Validation holds out another tenth, which leaves it fewer paths.
    assert 0.8 * recall < model.validation_["LinkPredictor"]["recall"] < recall + 0.03


@needs_kernels
def test_gowalla():
    visits, later = gowalla()
    assert gs.metrics.recall_at_n(later, predictor().fit(visits).top_links(20)[0]) >= 0.18


@kinds
def test_every_back_end_fits_the_same_model(device, kind, monkeypatch):
    retune(monkeypatch, TUNING, most_splits=1, most_fits=1)
    ours, theirs = (predictor(4, device=name).fit(example(kind)) for name in (device, "numpy"))
    assert ours.device_ == device
    plain = ["common neighbours", "Adamic-Adar", "resource allocation"]
    plain = ["two hops"] if kind == "bipartite" else plain
    assert list(ours.validation_) == ["LinkPredictor", *plain, "popularity"]
    # Ties among the candidates may be broken differently.
    everything = np.ogrid[:100, :150]
    scores = [model.entries(*everything).ravel() for model in (ours, theirs)]
    assert np.corrcoef(scores)[0, 1] > 0.98


def test_results_live_where_the_input_does(gpu, monkeypatch):
    retune(monkeypatch, TUNING, most_splits=1, most_fits=1)
    A = gpu.sparse.csr_matrix(karate())
    model = predictor(2).fit(A)
    columns, scores = model.top_links(2, rows=gpu.cupy.arange(3), exclude=A)
    results = columns, scores, model.entries([0], [9]), *model.recommend(A[:2]), model.links_.data
    assert [type(result) for result in results] == [gpu.cupy.ndarray] * 6
    assert type(model.recommend(karate()[:2])[0]) is np.ndarray
    assert gs.metrics.recall_at_n(A[:3], columns) == 0
    model.save(file := io.BytesIO())
    assert_close(gs.load(file).top_links(2, rows=[0, 1, 2])[1], scores.get(), 1e-5)


@kinds
def test_splits_hold_out_a_tenth_and_leak_nothing(kind):
    graph = link_graph(example(kind), kind, weighted=False)
    splits = validation.draw_splits(graph, np.random.default_rng(0))
    assert sum(split.held_out for split in splits).max() == 1
    for is_known, held_out, fitting, checking in splits:
        assert held_out.nnz == (~is_known).sum() == pytest.approx(graph.links.nnz / 10, abs=2)
        assert sorted([*fitting, *checking]) == np.flatnonzero(held_out.sum(axis=1)).tolist()
        assert kind != "undirected" or not (held_out != held_out.T).nnz


def test_random_links_are_not_reported_as_predictable():
    A = sp.random_array((1000, 1000), density=0.005, rng=0, format="csr")
    assert predictor().fit(A + A.T).validation_["LinkPredictor"]["recall"] < 0.03


def test_the_likelihood_recovers_planted_weights_and_drops_useless_terms():
    rng = np.random.default_rng(0)
    names = "common neighbours", "resource allocation", "clustered, p=1"
    values = dict(zip(names, rng.exponential(size=(3, 4000, 30)).astype("f4") ** 2, strict=True))
    log_degrees = rng.uniform(0, 4, (4000, 30)).astype("f4")
    logits = 2 * (np.log(values[names[0]] + 5 * values[names[1]]) - 0.4 * log_degrees)
    hits = np.arange(30) == (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)[:, None]
    flat = {name: part.ravel() for name, part in values.items()}
    found = choose_weights(Examples(flat, log_degrees.ravel(), hits.ravel(), np.full(4000, 30)))
    assert list(found.terms) == list(names[:2])
    assert found.terms[names[1]] / found.terms[names[0]] == pytest.approx(5, rel=0.15)
    assert found.degree_exponent == pytest.approx(-0.4, abs=0.03)


@pytest.mark.parametrize("weights", [Weights({"popularity": 1.0}, -2.0), None])
def test_a_failed_fit_gives_way_to_the_best_baseline(monkeypatch, weights):
    monkeypatch.setattr(driver, "fit_weights", lambda *_: weights)
    model = predictor(4).fit(example("undirected", 600))
    ours, *plain = model.validation_.items()
    name, best = max(plain, key=lambda item: item[1]["recall"])
    assert (ours[1], model.weights_[name]) == (best, 1)


def test_poor_candidates_are_noticed_and_replaced(monkeypatch):
    A = example("undirected", 600)
    good = predictor(4).fit(A).validation_["LinkPredictor"]["recall"]
    fits = []
    monkeypatch.setattr(validation, "choose_weights", lambda e: fits.append(e) or choose_weights(e))
    monkeypatch.setattr(
        validation, "_candidate_sources", lambda _: [(Weights({"popularity": 1}), 60)]
    )
    assert predictor(4).fit(A).validation_["LinkPredictor"]["recall"] > 0.95 * good
    assert len(fits) > 1


def test_validation_decides_whether_weights_count():
    rng = np.random.default_rng(0)
    A = example("bipartite", 1000)
    noise = sp.random_array(A.shape, density=0.03, rng=rng, format="csr").sign()
    assert predictor(8).fit(100 * A + noise).weighted_
    erratic = A.copy()
    erratic.data = rng.lognormal(0, 3, A.nnz)
    assert not predictor(8).fit(erratic).weighted_


@needs_kernels
@pytest.mark.parametrize("kind", KINDS)
def test_a_hub_of_100_000_links(kind):
    n = 100_001
    star = sp.csr_array(
        (np.ones(n - 1, np.float32), (np.arange(1, n), np.zeros(n - 1, int))), (n, n)
    )
    A = star + planted_graph(n, 2 * n, community_size=20)
    A = A + A.T if kind == "undirected" else A
    tracemalloc.start()
    model = predictor(4, bipartite=kind == "bipartite", weighted=False).fit(A)
    columns, scores = model.top_links(5, rows=np.arange(1, 500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert not A[np.arange(1, 500)[:, None], columns].nnz
    assert_close(model.entries(np.arange(1, 500)[:, None], columns), scores, 1e-6)
    ours, *plain = (measures["recall"] for measures in model.validation_.values())
    assert ours >= max(plain)


def test_loops_stored_zeros_and_the_form_of_the_input_change_nothing():
    A = karate()
    expected = predictor().fit(A).top_links(3)
    padded = sp.csr_array(np.ones(A.shape))
    padded.data = A.toarray().ravel()
    for same in (
        A + 7 * sp.eye_array(34),
        padded,
        A.tocsc(),
        A.toarray() > 0,
        pd.DataFrame(A.toarray()),
    ):
        np.testing.assert_array_equal(predictor().fit(same).top_links(3), expected)
    assert (expected[0].dtype, expected[1].dtype) == (np.int64, np.float64)
    assert predictor().fit(A.astype(np.float32)).entries(0, 9).dtype == np.float32


@pytest.mark.parametrize("seed", range(4))
def test_weights_that_span_more_than_float32(seed):
    A = sp.random_array((40, 50), density=0.05, rng=seed, format="csr")
    A.data = np.exp(np.random.default_rng(seed).normal(0, 25, A.nnz))
    model = predictor(3, weighted=True).fit(A)
    assert np.isfinite([model.top_links(2)[1], model.recommend(A * 1e100, 2)[1]]).all()


def test_a_new_rows_names_must_be_the_fitted_ones():
    table = pd.DataFrame(karate().toarray()[:20], columns=[f"item {i}" for i in range(34)])
    model = predictor().fit(table)
    np.testing.assert_array_equal(model.recommend(table.iloc[3]), model.top_links(rows=[3]))
    with pytest.raises(ValueError, match="same order"):
        model.recommend(table.iloc[3][::-1])


def test_a_square_matrix_may_be_bipartite():
    columns = predictor(bipartite=True).fit(karate()).top_links(34, rows=[11])[0]
    assert sorted(columns[0]) == [-1, *range(1, 34)]


def test_the_model_keeps_its_own_links_and_a_refit_replaces_them():
    A = karate()
    model = predictor().fit(A)
    expected = predictor().fit(A).top_links()
    A.indices[:] = 0
    np.testing.assert_array_equal(model.top_links(), expected)
    other = example("directed")
    np.testing.assert_array_equal(model.fit(other).top_links(), clone(model).fit(other).top_links())


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (2, 2), (3, 3), (4, 9), (12, 12)])
@pytest.mark.filterwarnings("ignore:A has too few links")
def test_tiny_and_complete_inputs(shape):
    for density in 0.5, 1:
        A = sp.random_array(shape, density=density, rng=1).toarray()
        A[0, -1] = 1
        columns, scores = predictor().fit(A).top_links(99)
        missing = (A == 0) & ~(np.eye(*shape, dtype=bool) & (shape[0] == shape[1]))
        assert [sorted(row[row >= 0]) for row in columns] == [
            *map(list, map(np.flatnonzero, missing))
        ]
        assert np.isfinite(scores[columns >= 0]).all()


def test_too_few_links_to_validate():
    with pytest.warns(UserWarning, match="too few links"):
        model = predictor().fit([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    assert (model.validation_, model.top_links(1, rows=[0])[0].item()) == ({}, 2)


@pytest.mark.parametrize(
    ("options", "A", "error", "message"),
    [
        ({}, -karate(), ValueError, "negative entries"),
        ({}, karate() * np.nan, ValueError, "A contains NaN"),
        ({}, np.eye(3), ValueError, "no links"),
        ({"rank": 0}, karate(), ValueError, "rank must be at least 1"),
        ({"n_clusters": 35}, karate(), ValueError, "n_clusters=35"),
        ({"n_clusters": "many"}, karate(), ValueError, "n_clusters must be one of 'auto'"),
        ({"weighted": 1}, karate(), TypeError, "weighted must be True or False"),
        ({"bipartite": "yes"}, karate(), TypeError, "bipartite must be True or False"),
    ],
)
def test_bad_fits(options, A, error, message):
    with pytest.raises(error, match=message):
        predictor(**options).fit(A)


def test_bad_and_empty_questions():
    with pytest.raises(NotFittedError):
        predictor().top_links()
    model = predictor().fit(karate())
    for ask, error, message in [
        (partial(model.top_links, 0), ValueError, "n must be at least 1"),
        (partial(model.top_links, rows=[34]), IndexError, "rows holds 34"),
        (partial(model.top_links, rows=karate()), TypeError, "recommend"),
        (partial(model.top_links, exclude=np.eye(3)), ValueError, r"shape \(34, 34\)"),
        (partial(model.entries, [0], [0.5]), TypeError, "cols must hold integers"),
        (partial(model.recommend, np.ones((1, 33))), ValueError, "33 features"),
        (partial(model.recommend, -np.ones(34)), ValueError, "X has negative"),
    ]:
        with pytest.raises(error, match=message):
            ask()
    assert (model.top_links(rows=[])[0].shape, model.entries([], []).shape) == ((0, 10), (0,))


def test_saved_and_pickled_models_rank_alike(tmp_path):
    model = predictor(8).fit(communities())
    expected = model.top_links()
    assert model.weights_["clustered, p=1"]
    model.save(tmp_path / "model.npz")
    for copy in gs.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.top_links(), expected)
        assert (copy.validation_, copy.get_params()) == (model.validation_, model.get_params())
    damaged = gs.load(tmp_path / "model.npz")
    damaged._smoother_["labels"][0] = 999
    with pytest.raises(ValueError, match="damaged"):
        damaged.top_links()


@kinds
def test_the_first_saved_models_open(kind):
    folder = ROOT / "tests" / "saved" / "v2-links"
    with np.load(folder / "expected.npz") as expected:
        scores = gs.load(folder / f"{kind}.npz").entries(*np.ogrid[:10, :60])
        assert_close(scores, expected[kind], 1e-5)
