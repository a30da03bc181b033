"""The levels of effort."""

from collections import Counter

import numpy as np
import pytest

import gpusketch as gs
from gpusketch.backends.cpu import CpuBackend
from gpusketch.kmeans.tuning import TUNING

from ..tuning import retune
from .test_kmeans import assert_consistent, blobs, forms
from .test_many_centres import in_chunks, shortcuts  # noqa: F401

EFFORTS = "low", "normal", "high"


@pytest.fixture
def sampled(monkeypatch):
    retune(monkeypatch, TUNING, least_work=0, least_sample=100)


@pytest.mark.parametrize("k", [20, 150])
def test_more_effort_takes_more_distances_and_gives_less_inertia(monkeypatch, k):
    X = np.random.default_rng(0).standard_normal((30_000, 24), np.float32)
    rows, move = Counter(), CpuBackend.move_centres

    def counted(self, points, *rest):
        rows[effort] += len(points)
        return move(self, points, *rest)

    monkeypatch.setattr(CpuBackend, "move_centres", counted)
    inertias = []
    for effort in EFFORTS:
        model = gs.KMeans(k, effort=effort, random_state=0, device="cpu").fit(X)
        np.testing.assert_array_equal(model.labels_, model.predict(X))
        inertias.append(model.inertia_)
    assert 1.05 * inertias[2] > inertias[0] > inertias[1] > inertias[2]
    assert 2 * rows["low"] < rows["normal"] < rows["high"]


@forms
@pytest.mark.parametrize("effort", ["low", "high"])
def test_the_labels_are_exact(device, shortcuts, sampled, form, effort):  # noqa: F811
    X = blobs(700, 10, 12, dtype=np.float32)[0]
    model = gs.KMeans(12, effort=effort, random_state=0, device=device).fit(form(X))
    assert_consistent(model, X)
    assert model.inertia_ < 1.1 * 0.3**2 * X.size


def test_a_low_effort_still_finds_a_distant_cluster():
    X = blobs(100_000, 16, 4, 1)[0]
    X[[5, 777]] += 300
    labels = gs.KMeans(6, effort="low", random_state=0).fit(X).labels_
    assert np.bincount(labels)[labels[[5, 777]]].max() <= 2


@pytest.mark.parametrize("effort", ["low", "high"])
def test_chunks_give_the_same(shortcuts, sampled, in_chunks, effort):  # noqa: F811
    X = blobs(700, 10, 12)[0]
    ours, theirs = (gs.KMeans(12, effort=effort, random_state=0).fit(M) for M in (in_chunks(X), X))
    assert ours.inertia_ == pytest.approx(theirs.inertia_)


def test_errors():
    X = blobs()[0]
    with pytest.raises(ValueError, match=r"effort.*'low', 'normal'"):
        gs.KMeans(4, effort="medium").fit(X)
    for options in ({"sketch": None}, {"init": X[:4]}):
        with pytest.raises(ValueError, match="needs sketch='auto'"):
            gs.KMeans(4, effort="low", **options).fit(X)
