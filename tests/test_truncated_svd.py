import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs

from .checks import assert_close, eps, random_sparse
from .datasets import with_spectrum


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
