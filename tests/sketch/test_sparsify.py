import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import gpusketch as gs
from gpusketch.backends.reference import NumpyBackend
from gpusketch.sketch import projection
from gpusketch.sketch.sparsify import SCHEMES, keep_rule

from ..checks import assert_close, eps, random_sparse

HEAVY_TAILED = np.random.default_rng(0).standard_cauchy((60, 70)) * (np.arange(70) % 5 > 0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_pattern_for_every_back_end_and_storage(device, dtype, scheme):
    A = HEAVY_TAILED.astype(dtype)
    expected = gs.sparsify(A, 0.3, scheme=scheme, random_state=1, device="numpy")
    for form in (np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array):
        S = gs.sparsify(form(A), 0.3, scheme=scheme, random_state=1, device=device)
        assert (S.format, S.dtype, S.has_canonical_format, S.data.all()) == (
            "csr",
            dtype,
            True,
            True,
        )
        np.testing.assert_array_equal(S.toarray(), expected.toarray())


@pytest.mark.parametrize("scheme", ["uniform", "magnitude"])
def test_entries_are_kept_independently_at_their_rates(device, scheme):
    row, copies = np.array([0.1, -0.2, 0, 0.4, 0.3, 50]), 6000
    S = gs.sparsify(
        np.tile(row, (copies, 1)), 0.4, scheme=scheme, random_state=0, device=device
    ).toarray()
    # Clamping the largest at one leaves a budget of one entry a row for the other four.
    rates = 0.4 * (row != 0) if scheme == "uniform" else np.minimum(np.abs(row), 1)
    for column, value, rate in zip(S.T, row, rates, strict=True):
        assert stats.binomtest(np.count_nonzero(column), copies, rate).pvalue > 1e-3
        np.testing.assert_allclose(column[column != 0] * rate, value, rtol=1e-5)
    kept = S[:, [0, 1, 3, 4]] != 0
    neighbours = np.corrcoef(np.hstack([kept[1:], kept[:-1]]).T)
    assert np.abs(neighbours - np.eye(8)).max() < 4 / np.sqrt(copies)


@pytest.mark.large
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("density", [0.01, 0.5, 0.95])
def test_density_is_met_despite_clamping(device, scheme, density):
    A = np.tile(HEAVY_TAILED.astype(np.float32), (20, 20))
    expected = density * np.count_nonzero(A)
    kept = gs.sparsify(A, density, scheme=scheme, random_state=0, device=device).nnz
    assert abs(kept - expected) < 4 * np.sqrt(expected)


def test_unbiased_over_seeds():
    A = np.random.default_rng(0).uniform(0.5, 2, (8, 9))
    draws = np.array([gs.sparsify(A, 0.3, random_state=seed).toarray() for seed in range(600)])
    assert np.abs((draws.mean(axis=0) - A) / stats.sem(draws)).max() < 4


def test_achlioptas_mcsherry_turns_quadratic_only_for_huge_matrices():
    histogram = NumpyBackend().magnitude_histogram(HEAVY_TAILED)
    plain = keep_rule(histogram, 0.2, "magnitude", 10**6)
    assert keep_rule(histogram, 0.2, "achlioptas-mcsherry", 7 * 10**8).linear == plain.linear
    assert keep_rule(histogram, 0.2, "achlioptas-mcsherry", 10**11).linear < plain.linear


def test_edge_cases(device):
    np.testing.assert_array_equal(
        gs.sparsify(HEAVY_TAILED, 1, device=device).toarray(), HEAVY_TAILED
    )
    for zero in (np.zeros((3, 4)), sp.csr_array((3, 4))):
        assert gs.sparsify(zero, 0.5, device=device).nnz == 0
    with pytest.raises(ValueError, match="density must be above 0"):
        gs.sparsify(HEAVY_TAILED, 0)
    with pytest.raises(ValueError, match="overflow float32"):
        gs.sparsify(np.full((30, 30), 3e38, np.float32), 0.1, random_state=0, device=device)


@pytest.mark.parametrize(("dtype", "power"), [("f4", 60), ("f4", -70), ("f8", 900), ("f8", -900)])
def test_the_pattern_does_not_depend_on_the_scale(device, dtype, power):
    plain, scaled = (
        gs.sparsify(np.ldexp(HEAVY_TAILED.astype(dtype), p), 0.3, random_state=0, device=device)
        for p in (0, power)
    )
    assert_close(np.ldexp(scaled.toarray(), -power), plain.toarray(), 1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "sparse"])
def test_projection_is_one_linear_map_however_it_is_computed(device, dtype, kind, monkeypatch):
    A = random_sparse(70, 90, 0.3, dtype)
    R = gs.random_projection(np.eye(90), 23, kind=kind, random_state=0, device="numpy")
    monkeypatch.setattr(projection, "_STRIP_ENTRIES", 1)
    for form in (A, A.toarray()):
        projected = gs.random_projection(form, 23, kind=kind, random_state=0, device=device)
        assert projected.dtype == dtype
        assert_close(projected, A @ R, max(1e-5, eps(dtype)))


@pytest.mark.parametrize("kind", ["gaussian", "sparse"])
def test_projection_keeps_distances_and_chains_with_sparsification(kind):
    A = np.random.default_rng(0).standard_normal((30, 900))
    projected = gs.random_projection(A, 800, kind=kind, random_state=0)
    ratios = np.linalg.norm(projected[1:] - projected[0], axis=1) / np.linalg.norm(
        A[1:] - A[0], axis=1
    )
    assert np.abs(ratios - 1).max() < 0.1
    assert gs.sparsify(projected, 0.25, random_state=0).nnz == pytest.approx(6000, rel=0.05)
