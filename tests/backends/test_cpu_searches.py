"""The paths of the CPU's kernels that only few dimensions, many points or bad input take."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.cpu.canonical import is_plainly_canonical
from gpusketch.backends.cpu.native import instruction_sets
from gpusketch.backends.reference import NumpyBackend

from ..checks import assert_close

each_instruction_set = pytest.mark.parametrize("name", instruction_sets())


@each_instruction_set
@pytest.mark.parametrize("dims", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("length", [1, 6, 18, 64, 65])
def test_candidates_in_few_dimensions(name, dtype, dims, length):
    """On a lattice far from the origin, every distance is exact and many are equal."""
    rng = np.random.default_rng(0)
    points, centres = (1000 + rng.integers(30, size=(n, dims)).astype(dtype) for n in (5003, 70))
    lists = rng.permuted(np.tile(np.arange(70, dtype=np.int32), (9, 1)), axis=1)[:, :length].copy()
    for X, rows in (points, None), (np.asfortranarray(points), rng.integers(5003, size=77)):
        groups = rng.integers(9, size=len(X if rows is None else rows), dtype=np.int32)
        labels, squares, bounds = CpuBackend(name).nearest_among(X, centres, lists, groups, rows)
        chosen = X if rows is None else X[rows]
        true = np.sort(np.square(chosen[:, None] - centres[lists[groups]]).sum(axis=2), axis=1)
        assert (lists[groups] == labels[:, None]).any(axis=1).all()
        np.testing.assert_array_equal(np.square(chosen - centres[labels]).sum(axis=1), true[:, 0])
        assert_close(squares, true[:, 0], 1e-4)
        if length > 1:
            np.testing.assert_allclose(bounds, true[:, 1], rtol=0, atol=0.02)


@each_instruction_set
def test_sums_in_pieces(name, dtype):
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal((50_001, 3)).astype(dtype), rng.integers(3, size=50_001)
    now, before = rng.integers(7, size=(2, 2, 50_001), dtype=np.int32)
    for given in (None, now, 7), (weights / 2, now, 7, before):
        ours, theirs = (b.centre_sums(points, *given) for b in (CpuBackend(name), NumpyBackend()))
        assert_close(ours[0], theirs[0], 1e-12)
        np.testing.assert_array_equal(ours[1], theirs[1])


@each_instruction_set
def test_a_point_without_a_chance_is_never_drawn(name):
    costs = np.zeros((1, 1000), np.float32)
    costs[0, [63, 64, 700]] = 1e-30, 1, 1e-9
    uniforms = np.array([[0, 0.5, 1 - 1e-10, np.nextafter(1, 0)]])
    assert CpuBackend(name).draw_points(costs, None, uniforms).tolist() == [[63, 64, 700, 700]]


@pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_only_a_canonical_matrix_passes_the_quick_check(index):
    rng = np.random.default_rng(0)
    verdicts = set()
    for _ in range(500):
        A = sp.random_array((6, 5), density=0.4, format="csr", rng=rng)
        A.indptr, A.indices = A.indptr.astype(index), A.indices.astype(index)
        spoiled = (A.indptr, A.indices, A.data)[rng.integers(3)]
        spoiled[rng.integers(len(spoiled))] = rng.choice([-1, 0, 1, 3, 4, 5, 7, 10**9])
        rows = np.split(A.indices, A.indptr[1:-1])
        expected = bool(
            (A.indptr[0], A.indptr[-1]) == (0, len(A.data))
            and (np.diff(A.indptr) >= 0).all()
            and A.data.all()
            and all((np.diff(row, prepend=-1, append=5) > 0).all() for row in rows)
        )
        assert is_plainly_canonical(A) == expected
        verdicts.add(expected)
    assert verdicts == {False, True}


@each_instruction_set
def test_a_matrix_plus_its_transpose(name, dtype):
    """The rows are out of order, repeat columns, and have entries that cancel."""
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 0, 1, 0.1, 0.7], 6000).astype(dtype)
    indptr = np.r_[0, np.sort(rng.integers(6000, size=299)), 6000]
    A = sp.csr_array((values, rng.integers(300, size=6000) // 9 * 9, indptr), (300, 300))
    found = CpuBackend(name).plus_transpose(A)
    assert is_plainly_canonical(found)
    assert (found != found.T).nnz == 0
    assert_close(found.toarray(), A.toarray() + A.toarray().T, 1e-6)
