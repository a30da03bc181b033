"""An approximate search reaches its recall by every route, and reports it truly."""

import logging
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

import gpusketch as gs
from gpusketch.backends.costs import Costs
from gpusketch.backends.reference import NumpyBackend
from gpusketch.graph.tuning import TUNING

from ..checks import assert_close
from ..tuning import retune

transformer = partial(gs.KNeighborsTransformer, random_state=0)


@pytest.fixture(autouse=True)
def _cells_for_few_points(monkeypatch):
    retune(monkeypatch, TUNING, cells_operations=0, most_pairs=1, subspace_sample=300)
    monkeypatch.setattr(Costs, "launches_dominate", False)


@cache
def points(kind, count=6000):
    rng = np.random.default_rng(0)
    if kind == "flat":
        return rng.standard_normal((count, 14), np.float32)
    if kind == "graded":  # A few directions hold most of every distance.
        turn = np.linalg.qr(rng.standard_normal((100, 100))).Q
        return np.float32(rng.standard_normal((count, 100)) * 0.85 ** np.arange(100) @ turn + 50)
    sizes = rng.zipf(1.5, count).clip(max=40)  # These are clusters of unequal size and spread.
    return np.float32(
        rng.standard_normal((41, 20))[sizes] + rng.normal(size=(count, 20)) / sizes[:, None]
    )


def true_recall(X, found, queries=None):
    distances, indices = found
    asked = X if queries is None else queries
    assert_close(distances, np.linalg.norm(np.float64(X[indices]) - asked[:, None], axis=2), 1e-4)
    assert (np.diff(np.sort(indices)) > 0).all()
    assert (np.diff(distances) >= 0).all()
    assert queries is not None or (indices != np.arange(len(X))[:, None]).all()
    exact = NearestNeighbors(n_neighbors=indices.shape[1], algorithm="brute").fit(np.float64(X))
    radii = exact.kneighbors(None if queries is None else np.float64(queries))[0][:, -1:]
    return np.mean(distances <= radii * (1 + 1e-4))


@pytest.mark.parametrize("kind", ["flat", "graded", "clustered"])
@pytest.mark.parametrize(
    ("k", "recall"), [(15, 0.95), (1, 0.95), (40, 0.8), (40, 0.1), (10, 0.99), (10, 1)]
)
def test_the_recall_is_reached_and_reported(kind, k, recall):
    model = transformer(n_neighbors=k, recall=recall).fit(points(kind))
    found = true_recall(points(kind), model.kneighbors())
    assert found >= recall
    assert model.recall_ == pytest.approx(found, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "tuning", "lines"),
    [
        ("flat", {}, {"give a recall": 1, "descent": 0}),
        ("flat", {"missed_at_first": 4}, {"give a recall": 2}),
        ("flat", {"missed_at_first": 10, "most_tries": 1}, {"give a recall": 1}),
        ("flat", {"descent_pairs": 0}, {"descent": 1, "dimensions keep": 0}),
        ("graded", {}, {"descent": 1, "dimensions keep": 1, "given up": 0}),
        ("graded", {"missed_in_subspace": 99, "subspaces": (2,)}, {"given up": 1}),
    ],
)
def test_every_route(kind, tuning, lines, monkeypatch, caplog):
    retune(monkeypatch, TUNING, **tuning)
    with caplog.at_level(logging.INFO, "gpusketch"):
        model = transformer(n_neighbors=10).fit(points(kind))
    for text, least in lines.items():
        assert caplog.text.count(text) >= least if least else text not in caplog.text
    found = true_recall(points(kind), model.kneighbors())
    assert found >= 0.95
    assert model.recall_ == pytest.approx(found, abs=0.02)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_every_back_end_and_new_points(device, form):
    X, new = np.split(points("flat", 1100), [600])
    model = transformer(recall=0.8, device=device).fit(form(X))
    assert 0.8 <= true_recall(X, model.kneighbors()) < 1
    assert 0.8 <= true_recall(X, model.kneighbors(form(new)), new) < 1


@pytest.mark.parametrize("kind", ["flat", "graded"])
def test_a_seed_repeats_on_any_number_of_threads(kind):
    def graph(threads, seed):
        with threadpool_limits(threads):
            found = transformer(random_state=seed).fit_transform(points(kind))
        return found.indices, found.data

    np.testing.assert_array_equal(graph(1, 0), graph(3, 0))
    assert not np.array_equal(graph(1, 0), graph(1, 1))


def test_the_fitted_points_get_the_fitted_graph():
    model = transformer().fit(points("flat"))
    with_own = model.kneighbors(points("flat").copy(), 6)[1]
    np.testing.assert_array_equal(with_own[:, 1:], model.kneighbors()[1])


@pytest.mark.parametrize("dims", [3, 37])
def test_full_lists_take_few_and_many_new_targets(backend, dtype, dims):
    """The CPU inserts a few targets one by one, and many by whole lists."""
    X = np.random.default_rng(0).standard_normal((900, dims)).astype(dtype)
    X[800:] = X[:100]

    def lists(b):
        found = b.load(np.zeros((900, 6), np.int64)), b.load(np.full((900, 6), np.inf, dtype))
        rows = b.load(np.arange(0, 900, 7))
        for numbers in np.split(np.arange(900), [300, 303, 330, 790, 801]):
            b.shortlist(b.load(X), rows, b.load(X[numbers]), b.load(numbers), found, skip_own=True)
        return [b.to_host(part)[::7] for part in found]

    (indices, squares), expected = lists(backend), lists(NumpyBackend())
    assert_close(squares, expected[1], 1e-5)
    assert_close(squares, np.square(X[indices] - X[::7, None]).sum(axis=2), 1e-5)
