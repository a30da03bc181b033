"""Assertions and small inputs that several test files use."""

import numpy as np
import scipy.sparse as sp


def eps(dtype):
    return float(np.finfo(dtype).eps)


def assert_close(actual, expected, tolerance):
    """Equal shapes, all finite, and equal to `tolerance` times the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    limit = tolerance * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=limit, equal_nan=False)


def assert_orthonormal(columns):
    wide = columns.astype(np.float64)
    assert_close(wide.T @ wide, np.eye(columns.shape[1]), 100 * eps(columns.dtype))


def random_sparse(m, n, density=0.1, dtype=np.float64, seed=0, index=np.int32):
    rng = np.random.default_rng(seed)
    A = sp.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal).tocsr()
    return with_index(A.astype(dtype), index)


def with_index(A, index):
    return sp.csr_array((A.data, A.indices.astype(index), A.indptr.astype(index)), A.shape)


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)
