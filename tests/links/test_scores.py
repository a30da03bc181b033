"""A model's scores and rankings are those of its formula, on every back end."""

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gpusketch as gs
from gpusketch.backends.cpu.native import instruction_sets
from gpusketch.backends.paths import PathModel, Queries, Steps
from gpusketch.backends.reference import NumpyBackend
from gpusketch.links.graph import link_graph
from gpusketch.links.tuning import TUNING

from ..checks import assert_close, random_sparse, with_index
from ..tuning import retune
from .graphs import KINDS, dense_scores, example, with_every_term

kinds = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True)
def _keep_every_term(monkeypatch):
    retune(monkeypatch, TUNING, least_gain=-np.inf, most_splits=1, chunk_rows=64)
    monkeypatch.setattr("gpusketch.links.driver._choose", lambda fitted, _: fitted[0])


def assert_best(found, scores):
    """The found scores are each row's largest, and belong to distinct found columns."""
    columns, values = found
    expected = -np.sort(-scores, axis=1)[:, : columns.shape[1]]
    filled = np.isfinite(expected)
    np.testing.assert_array_equal(columns >= 0, filled)
    assert (values[~filled] == -np.inf).all()
    assert_close(values[filled], expected[filled], 1e-5)
    assert_close(values[filled], np.take_along_axis(scores, columns, axis=1)[filled], 1e-5)
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in columns)


def without_known(scores, A, kind):
    scores = np.where(A.toarray() != 0, -np.inf, scores)
    if kind != "bipartite":
        np.fill_diagonal(scores, -np.inf)
    return scores


@kinds
def test_entries_and_rankings_follow_the_formula(device, kind):
    A = example(kind)
    model = with_every_term(A).set_params(device=device)
    scores = dense_scores(model)
    m, n = A.shape
    assert model.kind_ == kind
    assert_close(model.entries(np.arange(m)[::-1, None], np.arange(n)), scores[::-1], 1e-5)
    assert_close(
        model.entries([3, -1, 3, 3], [7, 2, 7, -4]), scores[[3, -1, 3, 3], [7, 2, 7, -4]], 1e-5
    )
    new = without_known(scores, A, kind)
    assert_best(model.top_links(7), new)
    assert_best(model.top_links(1000, rows=[5, -1, 5]), new[[5, -1, 5]])
    exclude = random_sparse(m, n, 0.5)
    assert_best(model.top_links(3, exclude=exclude), without_known(new, exclude, kind))


@kinds
def test_weights_count_whatever_their_unit(kind):
    A = example(kind).copy()
    A.data = np.random.default_rng(0).uniform(0.1, 5, A.nnz)
    A = A + A.T if kind == "undirected" else A
    everything = np.ogrid[: A.shape[0], : A.shape[1]]
    scores = dense_scores(with_every_term(A, weighted=True))
    for unit in 1, 2.0**-900, 2.0**1000:
        assert_close(with_every_term(A * unit, weighted=True).entries(*everything), scores, 1e-5)
    unweighted = with_every_term(A, weighted=False).entries(*everything)
    np.testing.assert_array_equal(unweighted, with_every_term(example(kind)).entries(*everything))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_new_user_is_ranked_like_a_known_one(device, weighted):
    A = example("bipartite").copy()
    A.data = np.random.default_rng(0).integers(1, 6, A.nnz) * 1.0
    model = with_every_term(A, weighted=weighted).set_params(device=device)
    scores = without_known(dense_scores(model), A, "bipartite")
    assert_best(model.recommend(A[[4, 9, -1]], 5), scores[[4, 9, -1]])
    assert_best(model.recommend(A[[4]].toarray()[0].tolist()), scores[[4]])
    # The last user has no links.
    assert (
        model.recommend(A[[-1]], 1)[0].item() == (A if weighted else A.sign()).sum(axis=0).argmax()
    )


def test_three_steps_avoid_the_hubs_of_a_large_graph(monkeypatch):
    retune(monkeypatch, TUNING, paths_per_row=300, free_paths=0, rows_per_pass=1)
    for kind in KINDS:
        A = example(kind)
        model = with_every_term(A)
        most = link_graph(A, kind, weighted=False).most_links_on_paths()
        r, c = A.sum(axis=1), A.sum(axis=0)

        def paths(limit, A=A, r=r, c=c):
            return (A * (c <= limit) @ A.T * (r <= limit) @ A).sum()

        if kind == "bipartite":
            assert most == max(r.max(), c.max())
        else:
            assert paths(most) <= 300 * len(r) < paths(most + 1)
        everything = np.ogrid[: A.shape[0], : A.shape[1]]
        assert_close(model.entries(*everything), dense_scores(model, most), 1e-5)


@pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")
@pytest.mark.parametrize("ties", [False, True])
def test_a_list_depends_neither_on_the_threads_nor_on_the_other_rows(ties):
    model = with_every_term(example("undirected", 600), device="cpu")
    if ties:
        model.weights_ = dict.fromkeys(model.weights_, 0.0) | {"common neighbours": 1.0}
        model.degree_exponent_ = 0.0
    with threadpool_limits(1):
        columns, scores = model.top_links(20)
    rows = np.random.default_rng(0).permutation(600)[:50]
    with threadpool_limits(3):
        some = model.top_links(20, rows=rows)
    np.testing.assert_array_equal(some, (columns[rows], scores[rows]))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("offset", [0, 1])
def test_columns_that_no_path_reaches_can_win(backend, dtype, index, offset):
    """With few paths and a basis of very unequal rows, the bounds decide what is visited."""
    rng = np.random.default_rng(0)
    last, second, near, far = (
        with_index(random_sparse(m, n, 0.004, dtype, seed), index)
        for seed, (m, n) in enumerate([(200, 900), (900, 200), (19, 200), (19, 900)])
    )
    basis = rng.standard_normal((900, 3)) * rng.pareto(2, (900, 1))
    floats = rng.random(200), 0.1 + rng.random(900), offset * rng.pareto(2, 900), basis
    dense = [part.astype(dtype) for part in floats] + [rng.integers(4, size=900, dtype=np.int32)]
    coordinates = rng.standard_normal((19, 5, 3)).astype(dtype)

    def best(b):
        model = PathModel(Steps(b.load(second), b.load(last)), *map(b.load, dense))
        return b.best_scores(model, Queries(near, far, b.load(coordinates)), far, 12)

    (columns, scores), expected = best(backend), best(NumpyBackend())
    np.testing.assert_array_equal(columns, expected[0])
    assert_close(scores, expected[1], 1e-5)


def test_the_clustered_terms_are_powers_of_the_normalised_links():
    A = example("bipartite")
    model = gs.LinkPredictor(200, n_clusters=1, random_state=0).fit(A)
    model.weights_ = dict.fromkeys(model.weights_, 0.0) | {"clustered, p=4": 1.0}
    model.degree_exponent_ = 0.0
    r, c = (np.sqrt(sums + sums.mean() / 2) for sums in (A.sum(axis=1), A.sum(axis=0)))
    N = sp.csr_array(A / r[:, None] / c).toarray()
    expected = A.toarray() / c @ np.linalg.matrix_power(N.T @ N, 4) * c
    assert_close(model.entries(*np.ogrid[: A.shape[0], : A.shape[1]]), expected, 1e-4)
