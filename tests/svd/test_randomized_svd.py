import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.utils.extmath import randomized_svd as sklearn_svd

import gpusketch as gs

from ..checks import assert_close, assert_orthonormal, dense, eps, random_sparse
from ..datasets import karate, with_spectrum

STEPS = np.arange(1.0, 401)
SPECTRA = {
    "slow": STEPS**-0.5,
    "fast": STEPS**-2,
    "geometric": 0.9**STEPS,
    "flat": np.linspace(1, 0.1, 400),
    "plateau wider than the sketch": np.where(STEPS <= 60, 1 - STEPS / 1e4, 0.3 - STEPS / 2e3),
    "one huge value": np.where(STEPS == 1, 1e3, STEPS**-0.5),
}


def assert_factors(A, result):
    """Orthonormal, ordered, and as accurate as it says."""
    A, (U, s, Vt) = dense(A).astype(np.float64), result
    assert_orthonormal(U)
    assert_orthonormal(Vt.T)
    assert (np.diff(s) <= 0).all()
    assert s[-1] >= 0
    error = np.linalg.norm(A - U.astype(np.float64) * s @ Vt) / (np.linalg.norm(A) or 1)
    assert result.relative_error**2 == pytest.approx(error**2, abs=30 * eps(s.dtype))


@pytest.mark.parametrize(("k", "error"), [(3, 0.6497), (4, 0.5882)])
def test_karate(device, k, error):
    result = gs.randomized_svd(karate(), k, random_state=0, device=device)
    assert result.relative_error == pytest.approx(error, abs=5e-5)
    assert result.device == device


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("k", [2, 6, 20])
def test_default_is_as_accurate_as_scikit_learn(device, spectrum, k):
    values = SPECTRA[spectrum]
    A = sp.diags_array(values).tocsr()

    def shortfall(svd, **options):
        found = [svd(A, k, random_state=seed, **options)[1] for seed in range(3)]
        return np.mean([np.abs(s / values[:k] - 1).mean() for s in found])

    assert shortfall(gs.randomized_svd, device=device) <= max(shortfall(sklearn_svd), 1e-9)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_tolerance_is_met(device, dtype, spectrum, tol):
    values = SPECTRA[spectrum]
    A = with_spectrum(450, 400, values, dtype)
    result = gs.randomized_svd(A, 6, tol=tol, random_state=0, device=device)
    assert result.converged
    np.testing.assert_allclose(result.s, values[:6], rtol=tol)
    assert_factors(A, result)


def test_iteration_counts(device):
    A = sp.diags_array(SPECTRA["slow"])
    runs = [gs.randomized_svd(A, 5, n_iter=q, random_state=0, device=device) for q in (0, 1, 3, 7)]
    assert [run.n_iter for run in runs] == [0, 1, 3, 7]
    assert (np.diff([run.relative_error for run in runs]) < 0).all()
    assert (runs[0].converged, runs[-1].converged) == (False, True)
    with pytest.warns(gs.ConvergenceWarning, match="tol=1e-09 in 3 iterations") as caught:
        assert not gs.randomized_svd(A, 5, tol=1e-9, n_iter=3, device=device).converged
    assert caught[0].filename == __file__


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("ones", [5, 0])
def test_rank_below_k(device, dtype, form, ones):
    A = np.zeros((100, 1000), dtype)
    A[range(ones), range(ones)] = 1
    result = gs.randomized_svd(form(A), 6, random_state=0, device=device)
    np.testing.assert_allclose(result.s, [1] * ones + [0] * (6 - ones), atol=10 * eps(dtype))
    assert_factors(A, result)


@pytest.mark.parametrize("options", [{}, {"tol": 0}, {"oversampling": 0, "n_iter": 8}])
def test_repeated_values(device, dtype, options):
    for diagonal in (np.ones(200), np.repeat([3.0, 1.0], [20, 180])):
        A = sp.diags_array(diagonal.astype(dtype))
        result = gs.randomized_svd(A, 20, random_state=0, device=device, **options)
        assert_close(result.s, diagonal[:20], 30 * eps(dtype))
        assert_factors(A, result)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        *[(np.float32, scale) for scale in (1e6, 1e18, 1e-20, 1e36, 1e-33)],
        *[(np.float64, scale) for scale in (1e100, 1e300, 1e-300)],
    ],
)
def test_results_scale_with_the_input(device, dtype, scale):
    A = np.random.default_rng(0).standard_normal((150, 100)).astype(dtype)
    expected = np.linalg.svd(A, compute_uv=False)[:4]
    plain, scaled, longer = (
        gs.randomized_svd(A * dtype(factor), 4, n_iter=q, random_state=0, device=device)
        for factor, q in ((1, 4), (scale, 4), (scale, 25))
    )
    assert_close(scaled.s / scale, plain.s, 1e-5)
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-5)
    assert_close(longer.s / scale, expected, 1e-5)


def test_singular_values_beyond_the_dtype_are_refused(device):
    with pytest.raises(ValueError, match="overflow float32"):
        gs.randomized_svd(np.full((9, 9), 1e38, np.float32), 1, device=device)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 6), (np.float64, 6), (np.float64, 13)])
@pytest.mark.parametrize(("n", "tail"), [(200, 0), (200, 100), (40, 28)])
def test_values_over_many_decades(device, dtype, decades, n, tail):
    values = np.logspace(0, -decades, 12)
    A = with_spectrum(300, n, np.append(values, np.full(tail, values[-1] / 30)), dtype)
    result = gs.randomized_svd(A, 12, random_state=0, device=device)
    assert_close(result.s, values, 10 * eps(dtype))
    assert_factors(A, result)


@pytest.mark.parametrize("shape", [(160, 100), (100, 160), (160, 30)])
def test_one_large_column_or_row_costs_the_rest_no_digits(device, dtype, shape):
    A = with_spectrum(*shape, 0.8 ** np.arange(30))
    A[:, 0] /= eps(dtype)
    for B in (A.astype(dtype), A.T.astype(dtype)):
        result = gs.randomized_svd(B, 6, random_state=0, device=device)
        # Beside so large a column, the other values are those of the rest, less its direction.
        direction = A[:, :1] / np.linalg.norm(A[:, 0])
        rest = np.linalg.svd(A[:, 1:] - direction @ (direction.T @ A[:, 1:]), compute_uv=False)
        np.testing.assert_allclose(result.s[1:], rest[:5], rtol=1e-3)
        assert_factors(B, result)


@pytest.mark.parametrize("tol", [None, 0.01])
def test_a_value_just_above_a_bulk_is_not_missed(tol):
    A = sp.diags_array(np.r_[1.1, np.linspace(1, 0.95, 99999)].astype(np.float32))
    for seed in range(6):
        result = gs.randomized_svd(A, 1, tol=tol, random_state=seed)
        assert (result.converged, result.s[0]) == (True, pytest.approx(1.1, rel=tol or 0.05))
    assert not gs.randomized_svd(A, 1, n_iter=2, random_state=0).converged


def test_an_operator_whose_offsets_cancel_its_digits_warns():
    A = np.c_[with_spectrum(200, 120, SPECTRA["slow"][:120]), np.full(200, 1.7e9)].astype("f")
    with pytest.warns(gs.ConvergenceWarning, match="use float64"):
        assert not gs.randomized_svd(aslinearoperator(A), 3, center=True).converged


def test_one_sign_rule(device):
    A = with_spectrum(120, 90, 0.5 ** np.arange(30))
    U, _, Vt = gs.randomized_svd(A, 5, random_state=0, device=device)
    both = np.vstack([U, Vt.T])
    assert (both[np.abs(both).argmax(axis=0), range(5)] > 0).all()
    assert_close(gs.randomized_svd(A.T, 5, random_state=1, device=device).U, Vt.T, 1e-8)
    assert_close(gs.randomized_svd(sp.csr_array(A), 5, random_state=2, device=device).U, U, 1e-8)


@given(m=st.integers(1, 70), n=st.integers(1, 70), data=st.data())
def test_any_shape(device, dtype, m, n, data):
    k = data.draw(st.integers(1, min(m, n)))
    A = random_sparse(m, n, data.draw(st.sampled_from([0.02, 0.3, 1])), dtype)
    A = data.draw(st.sampled_from([A, A.toarray()]))
    oversampling = data.draw(st.sampled_from([None, 3]))
    result = gs.randomized_svd(
        A, k, tol=0, oversampling=oversampling, random_state=0, device=device
    )
    assert result.U.dtype == result.s.dtype == result.Vt.dtype == dtype
    assert_close(result.s, np.linalg.svd(dense(A).astype(float))[1][:k], 100 * eps(dtype))
    assert_factors(A, result)


@pytest.mark.parametrize("shape", [(1, 1), (4, 3)])
def test_tiny(device, shape):
    A = -np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    result = gs.randomized_svd(A, 1, device=device)
    assert_close(result.s, [np.linalg.norm(A, 2)], 1e-14)
    assert_factors(A, result)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(160, 90), (90, 160)])
def test_centring(device, form, shape):
    A = with_spectrum(*shape, 0.7 ** np.arange(40)) + np.linspace(-5, 50, shape[1])
    centred = A - A.mean(axis=0)
    expected = gs.randomized_svd(centred, 4, tol=0, random_state=0, device="numpy")
    result = gs.randomized_svd(form(A), 4, center=True, tol=0, random_state=0, device=device)
    for ours, theirs in zip(result, expected, strict=True):
        assert_close(ours, theirs, 1e-9)
    if form is not aslinearoperator:
        assert result.relative_error == pytest.approx(expected.relative_error)


def test_linear_operator(device, dtype):
    A = with_spectrum(90, 120, 1e-12 * 0.5 ** np.arange(20), dtype)
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=dtype)
    result = gs.randomized_svd(operator, 3, random_state=0, device=device)
    assert_close(result.s, [1e-12, 5e-13, 2.5e-13], 30 * eps(dtype))
    assert (result.s.dtype, result.relative_error) == (dtype, None)
    identity = LinearOperator((80, 80), lambda x: x, lambda x: x, lambda x: x, float, lambda x: x)
    assert_close(gs.randomized_svd(identity, 3, device=device).s, np.ones(3), 1e-14)
    with pytest.raises(TypeError, match="needs both matvec and rmatvec"):
        gs.randomized_svd(LinearOperator(A.shape, lambda x: A @ x), 3, device=device)
    with pytest.raises(ValueError, match="NaN"):
        gs.randomized_svd(aslinearoperator(A * np.nan), 3, device=device)


def test_range_finder(device, dtype):
    A = with_spectrum(200, 120, SPECTRA["slow"][:120], dtype)
    errors = []
    for n_iter in (0, 1, 4):
        Q = gs.range_finder(A, 15, n_iter=n_iter, random_state=0, device=device)
        assert (Q.shape, Q.dtype) == ((200, 15), dtype)
        assert_orthonormal(Q)
        errors.append(np.linalg.norm(A - Q @ (Q.T @ A)))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1.01 * np.linalg.norm(SPECTRA["slow"][15:120])
    assert gs.range_finder(A[:, :7], 15, device=device).shape == (200, 7)


def test_one_seed_gives_one_result_on_every_back_end(device):
    A = random_sparse(300, 200)
    expected = gs.randomized_svd(A, 5, n_iter=1, random_state=7, device="numpy")
    assert_close(
        gs.randomized_svd(A, 5, n_iter=1, random_state=7, device=device).U, expected.U, 1e-4
    )
    assert not np.allclose(gs.randomized_svd(A, 5, n_iter=1, random_state=8).s, expected.s)


def test_the_last_value_of_a_round_keeps_its_digits():
    """Its square is 1e-13 of the largest, and the projection is too ill-conditioned to factor."""
    values = 0.29 ** np.arange(600)
    A = with_spectrum(900, 600, values)
    for seed in range(25):
        found = gs.randomized_svd(A, 30, tol=0.01, random_state=seed, device="cpu").s
        np.testing.assert_allclose(found[:20], values[:20], rtol=0.01)
