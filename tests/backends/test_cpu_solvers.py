"""The CPU's own eigensolver, SVD, Cholesky and wide Gram matrix, beside LAPACK and BLAS."""

import numpy as np
import pytest

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.cpu.native import instruction_sets
from gpusketch.backends.structures import Batch

from ..checks import assert_close

pytestmark = pytest.mark.parametrize("name", instruction_sets())
EPS = np.finfo(np.float64).eps


def orthogonal(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n))).Q


def rotated(values):
    q = orthogonal(len(values))
    return q * values @ q.T


def tridiagonal(diagonal, beside):
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


def glued_wilkinson(n):
    """Its eigenvalues come in clusters that agree to every digit, or to nearly every one."""
    places = np.arange(n)
    return tridiagonal(np.abs(places % 21 - 10.0), np.where(places[1:] % 21, 1, 1e-12))


MATRICES = {
    "falling": lambda n: rotated(1 / np.arange(1, n + 1)),
    "both signs": lambda n: rotated(np.random.default_rng(1).standard_normal(n)),
    "negative": lambda n: rotated(-np.linspace(1, 2, n)),
    "graded": lambda n: rotated(np.geomspace(1, 1e-30, n)),
    "repeated": lambda n: rotated(np.arange(n) // 7 + 1.0),
    "rank one": lambda n: np.ones((n, n)),
    "identity": np.eye,
    "diagonal": lambda n: np.diag(np.arange(n) % 5 - 1.5),
    "path": lambda n: tridiagonal(np.zeros(n), np.ones(n - 1)),
    "glued": glued_wilkinson,
    "huge": lambda n: rotated(1e280 / np.arange(1, n + 1)),
    "tiny": lambda n: rotated(1e-280 / np.arange(1, n + 1)),
    "zero": lambda n: np.zeros((n, n)),
}


def assert_leading_pairs(A, values, vectors):
    true = np.linalg.eigvalsh(A)
    limit = (20 + len(A) / 2) * EPS * np.abs(true).max()
    leading = np.sort(np.abs(true))[-len(values) :]
    assert np.abs(np.sort(np.abs(values)) - leading).max() <= limit
    assert np.abs(A @ vectors - vectors * values).max() <= limit
    assert np.abs(vectors.T @ vectors - np.eye(len(values))).max() <= 500 * EPS


@pytest.mark.parametrize("kind", MATRICES)
def test_leading_eigenpairs(name, kind):
    for n, count in [(13, 13), (31, 1), (64, 17), (101, 101), (333, 50)]:
        A = MATRICES[kind](n)
        values, vectors = CpuBackend(name).eigh(np.stack([A, -A]), count)
        assert values.shape == (2, count)
        assert_leading_pairs(A, values[0], vectors[0])
        assert_leading_pairs(-A, values[1], vectors[1])


@pytest.mark.parametrize("kind", ["falling", "both signs", "repeated", "diagonal", "path"])
def test_the_kernel_needs_no_help_with_ordinary_spectra(name, kind):
    for n, count in [(1, 1), (2, 2), (90, 90), (400, 60)]:
        A = MATRICES[kind](n) + np.eye(n) / 8
        values, vectors = np.empty((1, count)), np.empty((1, n, count))
        CpuBackend(name)._kernels.eigenpairs(A[None], values, vectors, 2)
        assert_leading_pairs(A, values[0], vectors[0])


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_the_kernel_refuses_what_is_not_finite(name, entry):
    A, values = np.eye(20), np.zeros((1, 3))
    A[7, 2] = entry
    CpuBackend(name)._kernels.eigenpairs(A[None], values, np.empty((1, 20, 3)), 1)
    assert np.isnan(values).all()


@pytest.mark.parametrize(("least", "by_gram"), [(0.2, True), (1e-5, False), (1e-20, False)])
def test_an_svd_is_left_to_lapack_unless_squaring_is_harmless(name, least, by_gram):
    values = np.geomspace(1, least, 70)
    M = (orthogonal(70) * values @ orthogonal(70, 1))[None]
    assert (CpuBackend(name)._svd_by_gram(M) is not None) == by_gram
    u, s, v = (part[0] for part in CpuBackend(name).svd(M))
    np.testing.assert_allclose(np.sort(s)[::-1], values, rtol=0, atol=50 * EPS)
    np.testing.assert_allclose(u * s @ v.T, M[0], rtol=0, atol=50 * EPS)
    for side in (u, v):
        np.testing.assert_allclose(side.T @ side, np.eye(70), rtol=0, atol=500 * EPS)


@pytest.mark.parametrize("n", [23, 24, 25, 57, 201])
def test_cholesky_by_bands(name, n):
    G = rotated(np.linspace(1, 100, n))
    spoiled = G.copy()
    spoiled[-1, -1] = -1
    factors, inverses = CpuBackend(name).cholesky(np.stack([G, spoiled]))
    assert_close(factors[0], np.linalg.cholesky(G, upper=True), 1e-13)
    assert_close(inverses[0], np.linalg.inv(factors[0]), 1e-13)
    assert np.isnan([factors[1], inverses[1]]).all()
    np.testing.assert_array_equal(CpuBackend(name).cholesky(G[None])[1], inverses[:1])


@pytest.mark.parametrize(("rows", "width"), [(1, 321), (191, 337), (3500, 384), (700, 631)])
def test_a_gram_matrix_by_tiles(name, dtype, rows, width):
    rng = np.random.default_rng(0)
    x, y = (rng.standard_normal((rows, size)).astype(dtype) for size in (width, width + 50))
    for other in (x, y):
        found = CpuBackend(name).gram(Batch([rows]), x, other)[0]
        assert_close(found, x.T.astype(np.float64) @ other, 20 * np.finfo(dtype).eps)
