"""KMeans with a cap on the clusters' sizes, and the auction behind it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import gpusketch as gs
from gpusketch.backends.auction import auction, reference_auction
from gpusketch.kmeans.tuning import TUNING

from ..checks import assert_close
from ..tuning import retune
from .test_kmeans import blobs, forms
from .test_many_centres import in_chunks, shortcuts  # noqa: F401


def uneven(sizes=(120, 40, 20, 10, 10), dims=6, dtype=np.float64):
    rng = np.random.default_rng(0)
    centres = np.repeat(6 * rng.standard_normal((len(sizes), dims)), sizes, axis=0)
    return rng.permutation(centres + rng.standard_normal(centres.shape)).astype(dtype)


def least_cost(costs, room):
    """The optimum of the transport problem, with a column for each place in a cluster."""
    places = np.repeat(costs, room, axis=1)
    return places[linear_sum_assignment(places)].sum()


def assert_capped(model, X, weights=1):
    labels = np.asarray(model.labels_)
    assert np.bincount(labels).max() <= model.max_cluster_size
    costs = np.square(X - model.cluster_centers_[labels]).sum(axis=1)
    assert model.inertia_ == pytest.approx((weights * costs).sum(), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("spare", [0, 3])
@pytest.mark.parametrize("seed", range(5))
def test_the_auction_is_within_its_increment_of_the_optimum(seed, spare):
    rng = np.random.default_rng(seed)
    costs = np.float32(rng.random((60, 7)) + np.arange(7) / 3)
    room = np.bincount(rng.integers(1, 7, 60 + spare), minlength=7)
    lists = np.tile(np.arange(7, dtype=np.int32), (60, 1))
    given = lists, costs, np.full(60, 100.0), room, 1e-3, 10**9
    choices = auction(*given)
    np.testing.assert_array_equal(choices, reference_auction(*given))
    assert (np.bincount(choices, minlength=7) <= room).all()
    assert costs[np.arange(60), choices].sum() <= least_cost(costs, room) + 60e-3


def test_a_price_war_ends_with_the_surplus_withdrawn():
    lists = np.tile(np.arange(3, dtype=np.int32), (50, 1))
    given = lists, np.zeros((50, 3), np.float32), np.full(50, 1e9), np.full(3, 10), 1e-9, 50
    choices = auction(*given)
    np.testing.assert_array_equal(choices, reference_auction(*given))
    assert np.bincount(choices + 1).tolist() == [20, 10, 10, 10]


@forms
@pytest.mark.parametrize("cap", [25, 34])
def test_the_labels_are_the_best_for_the_centres(device, dtype, form, cap):
    X = uneven(dtype=dtype)
    model = gs.KMeans(8, max_cluster_size=cap, random_state=0, device=device).fit(form(X))
    assert_capped(model, X)
    costs = cdist(X, model.cluster_centers_, "sqeuclidean")
    assert model.inertia_ <= 1.002 * least_cost(costs, cap)
    np.testing.assert_array_equal(model.predict(form(X)), costs.argmin(axis=1))
    assert (model.predict(form(X)) != model.labels_).any()


def test_a_crowd_gets_centres_from_elsewhere():
    """Without the cap, the wide blob takes nearly all centres, and the dense crowd one."""
    rng = np.random.default_rng(0)
    X = np.vstack([0.01 * rng.standard_normal((900, 2)), 100 + rng.standard_normal((300, 2))])
    assert np.bincount(gs.KMeans(16, random_state=0).fit(X).labels_).max() == 900
    model = gs.KMeans(16, max_cluster_size=100, random_state=0).fit(X)
    assert_capped(model, X)
    assert model.inertia_ < 1.1 * gs.KMeans(7, random_state=0).fit(X[900:]).inertia_


def test_a_cap_that_does_not_bind_changes_nothing():
    X = blobs()[0]
    free, capped = (gs.KMeans(4, max_cluster_size=c, random_state=0).fit(X) for c in (None, 50))
    np.testing.assert_array_equal(capped.cluster_centers_, free.cluster_centers_)


@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
@pytest.mark.parametrize("copies", [2000, 3000])
def test_equal_points_are_shared_out(copies):
    X = np.random.default_rng(0).standard_normal((3000, 5), np.float32)
    X[:copies] = 7
    model = gs.KMeans(100, max_cluster_size=40, random_state=0).fit(X)
    assert_capped(model, X)
    assert model.inertia_ < 5 * (3000 - copies) + 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"effort": "low"},
        {"effort": "high"},
        {"sketch": None},
        {"sketch": "svd", "polish": 0},
        {"init": "random", "n_init": 2},
        {"max_iter": 1},
    ],
    ids=str,
)
def test_every_route_keeps_to_the_cap(shortcuts, monkeypatch, options):  # noqa: F811
    retune(monkeypatch, TUNING, least_work=0, least_sample=300, capped_points_per_centre=20)
    X = uneven((1500, 300, 100, 60, 40))
    X[:, 0] **= 3
    assert_capped(gs.KMeans(24, max_cluster_size=100, random_state=0, **options).fit(X), X)


def test_the_cosine(device):
    X = uneven()
    X[3] = 0
    model = gs.KMeans(8, metric="cosine", max_cluster_size=25, random_state=0, device=device).fit(X)
    assert np.bincount(model.labels_).tolist() == [25] * 8
    assert_close(np.linalg.norm(model.cluster_centers_, axis=1), np.ones(8), 1e-12)
    cosines = 1 - cdist(np.delete(X, 3, 0), model.cluster_centers_, "cosine")
    own = cosines[np.arange(199), np.delete(model.labels_, 3)]
    assert model.inertia_ == pytest.approx((1 - own).sum())


@pytest.mark.parametrize("filler", [None, 1e300])
def test_rows_count_whatever_their_weights(filler):
    X, weights = uneven(), np.arange(200) % 4.0
    clean = X.copy()
    if filler:
        X[weights == 0] = filler
    model = gs.KMeans(8, max_cluster_size=26, random_state=0).fit(X, sample_weight=weights)
    assert_capped(model, clean, weights)
    costs = weights[:, None] * cdist(clean, model.cluster_centers_, "sqeuclidean")
    assert model.inertia_ <= 1.002 * least_cost(costs, 26)


@pytest.mark.parametrize("weights", [None, np.arange(400) % 3])
def test_chunks_give_the_same(shortcuts, in_chunks, weights):  # noqa: F811
    X = uneven((240, 80, 40, 20, 20))
    ours, theirs = (
        gs.KMeans(20, max_cluster_size=24, random_state=0).fit(M, sample_weight=weights)
        for M in (in_chunks(X), X)
    )
    assert_capped(ours, X, 1 if weights is None else weights)
    assert ours.inertia_ == pytest.approx(theirs.inertia_, rel=0.02)


def test_a_saved_model_keeps_its_options(tmp_path):
    model = gs.KMeans(8, max_cluster_size=25, effort="low", random_state=0).fit(uneven())
    model.save(tmp_path / "model.npz")
    loaded = gs.load(tmp_path / "model.npz")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(loaded.labels_, model.labels_)


def test_errors():
    X = sp.csr_array(uneven())
    with pytest.raises(ValueError, match=r"cannot hold 200 rows.*at least 29.*at least 8\."):
        gs.KMeans(7, max_cluster_size=28).fit(X)
    for cap in (0, 30.5, "30"):
        with pytest.raises((TypeError, ValueError), match="max_cluster_size"):
            gs.KMeans(7, max_cluster_size=cap).fit(X)
    with pytest.raises(ValueError, match=r"partial_fit cannot keep to max_cluster_size.*Call fit"):
        gs.KMeans(7, max_cluster_size=50).partial_fit(X)
