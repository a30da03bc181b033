import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal
from sklearn import decomposition
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs

from ..checks import assert_close, random_sparse
from ..datasets import with_spectrum

X = with_spectrum(120, 40, 0.8 ** np.arange(40)) * (random_sparse(120, 40, 0.7).toarray() != 0)
X = X * 10.0 ** (np.arange(40) % 3) + (np.arange(40) == 5)
forms = pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
ATTRIBUTES = ["components_", "explained_variance_", "explained_variance_ratio_", "singular_values_"]


@parametrize_with_checks([gs.PCA(), gs.PCA(1, scale=True, whiten=True)])
def test_estimator_checks(estimator, check):
    check(estimator)


@forms
@pytest.mark.parametrize(("wanted", "whiten", "rows"), [(4, True, 120), (0.9, False, 30)])
def test_it_is_scikit_learns(device, form, wanted, whiten, rows):
    ours = gs.PCA(wanted, whiten=whiten, random_state=0, device=device).fit(form(X[:rows]))
    theirs = decomposition.PCA(wanted, whiten=whiten, svd_solver="full").fit(X[:rows])
    for name in [*ATTRIBUTES, "mean_", "noise_variance_", "n_components_"]:
        assert_close(np.asarray(getattr(ours, name)), np.asarray(getattr(theirs, name)), 1e-8)
    assert_close(scores := ours.transform(form(X)), theirs.transform(X), 1e-8)
    assert_close(ours.inverse_transform(scores), theirs.inverse_transform(scores), 1e-8)


@forms
def test_scale_is_a_standard_scaler_first(device, form, dtype):
    odd = np.c_[X, np.full(120, 0.1), 1e3 + X[:, 0], 1e-12 * X[:, 3]].astype(dtype)
    ours = gs.PCA(3, scale=True, random_state=0, device=device)
    theirs = make_pipeline(StandardScaler(), decomposition.PCA(3, svd_solver="full"))
    scores = ours.fit_transform(form(odd))
    assert_close(scores, theirs.fit_transform(np.float64(odd)), 1e-3)
    np.testing.assert_allclose(ours.scale_, theirs[0].scale_, rtol=1e-5)
    for name in ATTRIBUTES:
        assert_close(getattr(ours, name), getattr(theirs[1], name), 1e-3)
    assert_close(ours.inverse_transform(scores), theirs.inverse_transform(np.float64(scores)), 1e-4)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_extreme_magnitudes(factor, scale):
    plain, far = (gs.PCA(3, whiten=True, scale=scale, random_state=0) for _ in range(2))
    assert_close(far.fit_transform(np.float32(factor * X)), plain.fit_transform(X), 1e-3)
    squared = 1 if scale else factor**2
    assert_close(far.explained_variance_ / squared, plain.explained_variance_, 1e-4)


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"scale": True}])
def test_the_probabilistic_model(options):
    model = gs.PCA(6, random_state=0, **options).fit(X)
    covariance = model.get_covariance()
    assert_close(covariance @ model.get_precision(), np.eye(40), 1e-9)
    units = model.scale_**2 if model.scale else 1
    total = (X.var(axis=0, ddof=1) / units).sum()
    assert (covariance.diagonal() / units).sum() == pytest.approx(total)
    expected = multivariate_normal(model.mean_, covariance).logpdf(X)
    assert_close(model.score_samples(sp.csr_array(X)), expected, 1e-9)


@pytest.mark.parametrize("rank", [1, 3, 9])
def test_mle_agrees(rank):
    rng = np.random.default_rng(rank)
    A = rng.standard_normal((90, rank)) @ rng.standard_normal((rank, 14)) + rng.random((90, 14))
    assert gs.PCA("mle").fit(A).n_components_ == decomposition.PCA("mle").fit(A).n_components_


def test_a_share_that_takes_many_components():
    A = with_spectrum(900, 600, 0.99 ** np.arange(600))
    ours, theirs = gs.PCA(0.9, random_state=0).fit(A), decomposition.PCA(0.9).fit(A)
    assert ours.n_components_ == theirs.n_components_ > 64


@pytest.mark.parametrize("wanted", [-1, 41, 1.0, 2.5, "all", True])
def test_bad_counts(wanted):
    with pytest.raises((TypeError, ValueError), match="n_components"):
        gs.PCA(wanted).fit(X)


def with_scales(scales, dtype, rows=500):
    return (np.random.default_rng(0).standard_normal((rows, len(scales))) * scales).astype(dtype)


def huge(dtype):
    return 1e7 if dtype == np.float32 else 1e12


@forms
@pytest.mark.parametrize("offset", [0, 50])
def test_the_model_beside_a_huge_column(device, form, dtype, offset):
    """All but the huge column's own variance is what a merely large column would give."""
    plain = with_scales([1, 5, 3, *[1] * 9], np.float64) + offset * np.eye(12)[0]
    A, mild = (plain * np.r_[size, np.ones(11)] for size in (huge(dtype), 1e4))
    ours = gs.PCA(3, random_state=0, device=device).fit(form(A.astype(dtype)))
    theirs = decomposition.PCA(3, svd_solver="full").fit(mild)
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_, rel=1e-4)
    expected = theirs.score(mild) - np.log(huge(dtype) / 1e4)
    assert ours.score(form(A.astype(dtype))) == pytest.approx(expected, abs=0.05)
    units = np.r_[huge(dtype) / 1e4, np.ones(11)] ** 2
    precisions = ours.get_precision().diagonal() * units
    np.testing.assert_allclose(precisions, theirs.get_precision().diagonal(), rtol=1e-2)


@pytest.mark.parametrize("scale", [False, True])
def test_faint_noise_under_a_low_rank(device, scale):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 12))
    A = np.float32(A + 1e-4 * rng.standard_normal(A.shape))
    wide = StandardScaler(with_std=scale).fit_transform(np.float64(A))
    expected = decomposition.PCA(3, svd_solver="full").fit(wide).noise_variance_
    found = gs.PCA(3, scale=scale, random_state=0, device=device).fit(A).noise_variance_
    assert found == pytest.approx(expected, rel=1e-3)


@forms
def test_small_components_are_whitened_and_counted(device, form, dtype):
    A = form(with_scales([huge(dtype), 5, 3, 2, *[0.1] * 6], dtype))
    scores = gs.PCA(whiten=True, random_state=0, device=device).fit_transform(A)
    np.testing.assert_allclose(scores.var(axis=0, ddof=1), 1, atol=0.01)
    assert gs.PCA("mle", random_state=0, device=device).fit(A).n_components_ == 4


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("flaw", ["zeros", "constant", "copy", "few rows"])
def test_whitening_does_not_magnify_rounding(dtype, flaw, large):
    A = with_scales([huge(dtype) if large else 1, *[1] * 11], dtype)
    if flaw == "few rows":
        A = A[:8]
    else:
        A[:, 3] = {"zeros": 0, "constant": 5.1, "copy": A[:, 2]}[flaw]
        assert gs.PCA("mle", random_state=0).fit(A).n_components_ == 11
    variances = gs.PCA(whiten=True, random_state=0).fit_transform(A).var(axis=0, ddof=1)
    np.testing.assert_allclose(variances[:-1], 1, atol=0.01)
    assert variances[-1] < 100


@pytest.mark.parametrize("options", [{"iterated_power": 0}, {"iterated_power": 4, "tol": 1e-6}])
def test_a_table_with_few_columns_is_exact_whatever_the_iterations(options):
    X = np.random.default_rng(0).standard_normal((600, 45)) * np.linspace(2, 1, 45)
    model = gs.PCA(3, svd_solver="randomized", random_state=0, **options).fit(X)
    expected = np.linalg.svdvals(X - X.mean(axis=0))[:3]
    np.testing.assert_allclose(model.singular_values_, expected, rtol=1e-12)
