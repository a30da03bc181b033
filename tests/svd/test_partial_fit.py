"""`PCA.partial_fit` gives what `fit` does on the joined batches."""

import io
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs
from gpusketch.core import limits
from gpusketch.svd import batches

from ..checks import assert_close, random_sparse
from ..datasets import ROOT, with_spectrum

X = with_spectrum(300, 20, 0.8 ** np.arange(20)) + np.linspace(0, 0.2, 300)[:, None] + 3
CUTS = [1, 2, 40, 41, 170, 295]
pca = partial(gs.PCA, random_state=0)
ATTRIBUTES = """components_ explained_variance_ explained_variance_ratio_ singular_values_ mean_
noise_variance_ n_components_ n_samples_""".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def _fold_small_batches(monkeypatch):
    monkeypatch.setattr(batches, "_LEAST_HELD_BYTES", 0)


def in_batches(model, rows, cuts=CUTS, form=np.asarray):
    for batch in np.split(rows, cuts):
        model.partial_fit(form(batch))
    return model


def assert_same_model(ours, theirs, rows, tolerance):
    for name in ATTRIBUTES:
        ours_value, their_value = (np.asarray(getattr(model, name)) for model in (ours, theirs))
        assert ours_value.dtype == their_value.dtype, name
        assert_close(ours_value, their_value, tolerance)
    assert_close(ours.transform(rows), theirs.transform(rows), tolerance)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 4},
        {"n_components": 0.9, "whiten": True},
        {"n_components": "mle"},
        {"scale": True},
    ],
)
def test_it_equals_fit(device, form, options):
    ours = in_batches(pca(**options, device=device), X, form=form)
    assert ours.n_samples_seen_ == 300
    assert_same_model(ours, pca(**options).fit(X), X, 1e-8)


def test_the_model_is_right_after_every_batch():
    model = pca(3)
    for start, stop in zip([0, 5, 9, 100], [5, 9, 100, 103], strict=True):
        assert_same_model(model.partial_fit(X[start:stop]), pca(3).fit(X[:stop]), X, 1e-9)


@pytest.mark.parametrize("unit", [1e-170, 1e150])
def test_extreme_scales_that_change_between_batches(unit):
    rows = np.vstack([np.zeros((30, 20)), X[:100] * unit / 8, X[100:] * unit])
    ours, theirs = in_batches(pca(3), rows, [30, 130]), pca(3).fit(rows)
    assert_close(ours.singular_values_ / unit, theirs.singular_values_ / unit, 1e-9)
    assert_close(ours.components_, theirs.components_, 1e-8)


def test_float32_far_from_the_origin():
    rows = np.float32(100 * X + 1e4)
    ours, exact = in_batches(pca(5), rows), pca(5).fit(np.float64(rows))
    assert ours.components_.dtype == ours.transform(rows).dtype == np.float32
    assert_close(ours.components_, exact.components_, 1e-6)


def test_small_columns_keep_their_digits_beside_huge_ones():
    rows = np.random.default_rng(0).standard_normal((300, 6)) * [1e9, 1, 1e5, 1e-2, 1, 3]
    expected = np.linalg.svdvals(rows - rows.mean(axis=0)) ** 2 / 299
    model = in_batches(pca(4), rows)
    np.testing.assert_allclose(model.explained_variance_, expected[:4], rtol=1e-4)
    assert model.noise_variance_ == pytest.approx(expected[4:].mean(), rel=1e-3)


def test_constant_and_repeated_columns():
    rows = np.hstack([X, X[:, :3], np.full((300, 1), 0.1)])
    ours, theirs = in_batches(pca(6, scale=True), rows), pca(6, scale=True).fit(rows)
    assert_same_model(ours, theirs, rows, 1e-8)
    assert_close(ours.scale_, theirs.scale_, 1e-9)


def test_wide_rows_never_form_their_covariance():
    rows = random_sparse(90, 300_000, 1e-3)
    model = pca(3)
    for top in range(0, 90, 30):
        model.partial_fit(rows[top : top + 30])
    np.testing.assert_array_equal(model.components_, pca(3).fit(rows).components_)


def test_a_refused_batch_loses_nothing(monkeypatch):
    model = pca(3).partial_fit(batch := X[:5].copy())
    batch[:] = 0
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X[5:9] * np.nan)
    with pytest.raises(ValueError, match="19 features"):
        model.partial_fit(X[5:9, 1:])
    with monkeypatch.context() as patch:
        patch.setattr(limits, "memory_bytes", lambda: 4000)
        with pytest.raises(MemoryError, match="covariance of 20 columns"):
            model.partial_fit(X[5:])
    assert_same_model(model.partial_fit(X[5:]), pca(3).fit(X), X, 1e-9)


def test_too_few_rows_are_an_error_only_when_the_model_is_used():
    model = pca(4).partial_fit(X[:3])
    with pytest.raises(ValueError, match=r"n_components=4 is impossible .* \(3, 20\)"):
        model.transform(X)
    assert not hasattr(pca(), "components_")


@pytest.mark.parametrize("scale", [False, True])
def test_fit_starts_afresh_and_partial_fit_goes_on_from_it(scale):
    model = pca(scale=scale).partial_fit(-X).fit(X[:100])
    assert not hasattr(model, "n_samples_seen_")
    assert_same_model(model.partial_fit(X[100:]), pca(scale=scale).fit(X), X, 1e-8)
    truncated = pca(8, scale=scale).fit(X[:100])
    with pytest.warns(UserWarning, match="kept only 8 components"):
        truncated.partial_fit(X[100:])
    assert_close(truncated.explained_variance_, model.explained_variance_[:8], 1e-2)


def test_a_saved_model_goes_on():
    model = in_batches(pca(4), X[:175], CUTS[:-1])
    model.save(file := io.BytesIO())
    first_saved = gs.load(ROOT / "tests" / "saved" / "v2-neighbours" / "batches.npz")
    for copy in gs.load(file), pickle.loads(pickle.dumps(model)), first_saved:
        assert_same_model(copy, pca(4).fit(X[:175]), X, 1e-8)
        assert_same_model(copy.partial_fit(X[175:]), pca(4).fit(X), X, 1e-8)


def test_results_live_where_the_batches_do(gpu):
    model = in_batches(pca(4), X, [1, 100], gpu.cupy.asarray)
    assert_close(model.components_.get(), pca(4).fit(X).components_, 1e-8)
