import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs
from gpusketch.backends import sequential

from ..checks import assert_close, eps, random_sparse
from ..datasets import with_spectrum


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(200, 90), (90, 200)])
def test_fit_transform_equals_fit_then_transform(device, dtype, center, shape):
    X = random_sparse(*shape, dtype=dtype)
    model = gs.TruncatedSVD(4, center=center, n_iter=1, random_state=0, device=device)
    scores = model.fit_transform(X)
    assert scores.dtype == dtype
    assert_close(model.fit(X).transform(X), scores, 30 * eps(dtype))
    assert_close(model.transform(X.toarray()), scores, 30 * eps(dtype))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("center", [False, True])
def test_agrees_with_scikit_learn(device, form, center):
    X = with_spectrum(150, 80, 0.6 ** np.arange(30)) + 0.02
    ours = gs.TruncatedSVD(4, center=center, random_state=0, device=device).fit(form(X))
    theirs = (decomposition.PCA if center else decomposition.TruncatedSVD)(4, random_state=0).fit(X)
    assert_close(np.abs(ours.components_), np.abs(theirs.components_), 1e-6)
    for name in ("singular_values_", "explained_variance_", "explained_variance_ratio_"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-7)
    restored = [model.inverse_transform(model.transform(X)) for model in (ours, theirs)]
    assert_close(*restored, 1e-7)


@pytest.mark.parametrize("form", ["dense", "sparse", "in chunks"])
def test_large_offsets_cost_no_digits(device, form, monkeypatch):
    X = np.c_[with_spectrum(200, 110, 0.8 ** np.arange(40)), np.full(200, 1.7e9)]
    X = (X + np.r_[300, np.zeros(110)]).astype(np.float32)
    if form == "in chunks":
        monkeypatch.setattr(sequential, "CHUNK_BYTES", 30_000)
    given = sp.csr_array(X) if form == "sparse" else X
    model = gs.TruncatedSVD(4, center=True, random_state=0, device=device)
    scores, centred = model.fit_transform(given), X - X.mean(axis=0, dtype=np.float64)
    assert_close(model.singular_values_, np.linalg.svd(centred, compute_uv=False)[:4], 1e-5)
    assert_close(scores, centred @ model.components_.T, 1e-3)
    assert_close(model.transform(given), scores, 1e-3)


@pytest.mark.parametrize("order", "CF")
def test_a_tall_narrow_matrix_gets_exact_components(order):
    X = np.random.default_rng(0).standard_normal((20000, 150)).astype(np.float32, order)
    found = gs.TruncatedSVD(2, center=True, random_state=0).fit(X).components_
    assert_close(np.abs(found @ np.linalg.eigh(np.cov(X.T))[1][:, :-3:-1]), np.eye(2), 1e-3)


def test_misuse():
    X = np.eye(5)
    with pytest.raises(NotFittedError):
        gs.TruncatedSVD().transform(X)
    with pytest.raises(ValueError, match=r"n_components=6 .* \(5, 5\)"):
        gs.TruncatedSVD(6).fit(X)
    with pytest.raises(ValueError, match="X has 4 features"):
        gs.TruncatedSVD().fit(X).transform(X[:, :4])
    with pytest.raises(ValueError, match="3 columns, but there are 2 components"):
        gs.TruncatedSVD().fit(X).inverse_transform(X[:, :3])


@parametrize_with_checks([gs.TruncatedSVD(1), gs.TruncatedSVD(1, center=True)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
