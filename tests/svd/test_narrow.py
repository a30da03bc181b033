"""Narrow panels either agree with LAPACK or hand the work to wide ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd as sklearn_svd

import gpusketch as gs
from gpusketch.svd import driver

from .test_randomized_svd import SPECTRA


@pytest.fixture
def outcomes(monkeypatch):
    """Makes every matrix seem worth narrow panels, and lists whether they gave the answer."""
    found = []
    plan_svd, by_narrow_panels = driver.plan_svd, driver._by_narrow_panels

    def planned(shape, *rest):
        return plan_svd(shape._replace(work=1e8), *rest)

    def recorded(*arguments):
        found.append(by_narrow_panels(*arguments))
        return found[-1]

    monkeypatch.setattr(driver, "plan_svd", planned)
    monkeypatch.setattr(driver, "_by_narrow_panels", recorded)
    return found


def diagonal(values, dtype=np.float64):
    return sp.diags_array(np.random.default_rng(0).permutation(values).astype(dtype)).tocsr()


@pytest.mark.parametrize("host", ["cpu", "numpy"])
@pytest.mark.parametrize("k", [1, 10, 60])
def test_many_digits_through_restarts(outcomes, host, k):
    values = np.linspace(1, 0.1, 2000)
    result = gs.randomized_svd(diagonal(values), k, tol=1e-10, random_state=0, device=host)
    np.testing.assert_allclose(result.s, values[:k], rtol=1e-10)
    assert outcomes[0] is not None


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("k", [2, 6, 20, 35])
def test_default_is_as_accurate_as_scikit_learn(outcomes, spectrum, k):
    values = SPECTRA[spectrum]

    def shortfall(svd):
        found = [svd(diagonal(values), k, random_state=seed)[1] for seed in range(3)]
        return np.mean([np.abs(s / values[:k] - 1).mean() for s in found])

    assert shortfall(gs.randomized_svd) <= max(shortfall(sklearn_svd), 1e-9)
    assert outcomes


@pytest.mark.parametrize("tol", [None, 1e-3, 1e-5])
@pytest.mark.parametrize("spread", [0, 1e-12, 1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("copies", [5, 9, 17, 30])
def test_no_copy_of_a_value_is_missed(outcomes, dtype, copies, spread, tol):
    close = 1 - spread * np.arange(copies) / copies
    for above, bulk in ([], 0.8), ([4, 3, 2], 0.3):
        values = np.r_[above, close, bulk * np.arange(1, 3000) ** -0.2]
        for seed in range(2):
            result = gs.randomized_svd(diagonal(values, dtype), 35, tol=tol, random_state=seed)
            np.testing.assert_allclose(result.s, values[:35], rtol=tol or 0.05)
    assert len(outcomes) == 4


@pytest.mark.parametrize(
    "values",
    [np.repeat([3.0, 1.0], [20, 980]), np.arange(1000) < 12, np.r_[1e6, np.linspace(1, 0.1, 999)]],
    ids=["two values", "low rank", "a wide range"],
)
def test_wide_panels_take_over(outcomes, values):
    result = gs.randomized_svd(diagonal(values, np.float32), 20, tol=1e-3, random_state=0)
    np.testing.assert_allclose(result.s, values[:20], rtol=1e-3, atol=1e-6)
    assert outcomes[0] is None


def test_a_value_just_above_a_bulk_is_not_missed(outcomes):
    A = diagonal(np.r_[1.1, np.linspace(1, 0.95, 99999)], np.float32)
    for seed in range(6):
        assert gs.randomized_svd(A, 1, random_state=seed).s[0] == pytest.approx(1.1, rel=0.05)
    assert [bool(outcome) for outcome in outcomes] == [True] * 6
