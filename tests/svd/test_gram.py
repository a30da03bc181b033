"""The Gram matrix serves a wide range of values only if a further pass shows that it may."""

import logging

import numpy as np
import pytest

import gpusketch as gs
from gpusketch.linalg import operators


def steep(rows=20_000):
    """Return float32 data whose 20 leading variances span a factor of 50,000."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((120, 120))).Q
    return np.float32(rng.standard_normal((rows, 120)) * np.arange(1, 121) ** -1.8 @ axes)


def fit(caplog, X, device):
    """Check PCA against LAPACK, and return whether it gave the Gram matrix up."""
    with caplog.at_level(logging.INFO, "gpusketch"):
        pca = gs.PCA(20, random_state=0, device=device).fit(X)
    _, values, axes = np.linalg.svd(X - X.mean(axis=0, dtype=float), full_matrices=False)
    np.testing.assert_allclose(pca.singular_values_, values[:20], rtol=0.005)
    assert np.abs((pca.components_ * axes[:20]).sum(axis=1)).min() > 0.99
    assert "measuring the Gram matrix's rounding errors" in caplog.text
    return "Gram matrix is given up" in caplog.text


@pytest.mark.large
def test_errors_that_cancel_are_accepted(caplog, device):
    assert not fit(caplog, steep(), device)


def test_the_check_runs_on_every_back_end_and_on_chunks(caplog, device, tmp_path):
    np.save(tmp_path / "steep.npy", steep(600))
    for mode in (None, "r"):
        caplog.clear()
        assert not fit(caplog, np.load(tmp_path / "steep.npy", mmap_mode=mode), device)


@pytest.mark.large
@pytest.mark.parametrize(("place", "change"), [(-20, 0.02), (-15, -0.99)], ids=["high", "hidden"])
def test_a_wrong_gram_matrix_is_noticed(caplog, monkeypatch, device, place, change):
    """One value is a little high, or so low that its vector is not among those found."""
    right = operators._gram

    def wrong(*arguments):
        values, vectors = np.linalg.eigh(right(*arguments)[0])
        values[place] *= 1 + change
        return (vectors * values @ vectors.T)[None]

    monkeypatch.setattr(operators, "_gram", wrong)
    assert fit(caplog, steep(), device)


@pytest.mark.parametrize("center", [False, True])
def test_truncated_svd_has_the_usual_signs_without_forming_u(device, center):
    """A few large rows make the left vectors decide some signs."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 20)) * np.linspace(3, 1, 20) + 0.1
    X[:3] *= 30
    options = {"center": center, "random_state": 0, "device": device}
    U, s, Vt = gs.randomized_svd(X, 6, **options)
    assert (Vt.max(axis=1) + Vt.min(axis=1) < 0).any()
    model = gs.TruncatedSVD(6, **options)
    np.testing.assert_allclose(model.fit_transform(X), U * s, atol=1e-8)
    np.testing.assert_allclose(model.components_, Vt, atol=1e-10)
    np.testing.assert_allclose(model.singular_values_, s, rtol=1e-13)
