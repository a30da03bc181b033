"""Each bound holds for measured errors, and has the value that its formula gives by hand."""

import numpy as np
import pytest

import gpusketch as gs
from gpusketch import bounds

from ..checks import random_sparse
from ..datasets import with_spectrum

VALUES = 0.8 ** np.arange(60)
A = with_spectrum(80, 60, VALUES)
norms = pytest.mark.parametrize(("norm", "order"), [("fro", "fro"), ("spectral", 2)])


def test_values_by_hand():
    assert bounds.sampled_excess(4, 100, 1 - 2 / np.e**2) == pytest.approx(2 * 5 * 0.2)
    assert bounds.samples_needed(4, 0.3, 1 - 2 / np.e**2) == 4445
    assert bounds.range_finder_error([9, 9, 9, 4, 3], 3, 2) == pytest.approx(10)
    assert bounds.range_finder_error([9, 2], 1, 2, norm="spectral") == pytest.approx(
        4 + np.e * 3**0.5
    )
    assert bounds.clustered_error([[9, 9, 9, 4, 3], [1]], [24], 3, 2) == pytest.approx(26)
    assert bounds.iterations_needed(100, 4, np.e, 0.1, 0.765) == 5


@norms
def test_samples_needed_are_enough(norm, order):
    c = bounds.samples_needed(3, 0.2, 0.9, norm=norm)
    assert (
        bounds.sampled_excess(3, c, 0.9, norm=norm)
        <= 0.2
        < bounds.sampled_excess(3, c - 1, 0.9, norm=norm)
    )
    optimal = np.linalg.norm(np.diag(VALUES[3:]), order) ** 2
    for seed in range(10):
        U, s, Vt = gs.sampled_svd(A, 3, n_samples=c, random_state=seed)
        assert np.linalg.norm(A - U * s @ Vt, order) ** 2 <= optimal + 0.2 * np.square(A).sum()


def test_iterations_needed_are_enough():
    top = np.linalg.svd(A)[0][:, :4]

    def successes(p):
        found = (gs.range_finder(A, 4, n_iter=p, random_state=seed) for seed in range(20))
        return sum(np.linalg.norm(Q @ Q.T - top @ top.T, 2) <= 0.01 for Q in found)

    needed = bounds.iterations_needed(60, 4, 1.25, 0.01, 0.9)
    assert successes(needed) >= 18 > successes(needed // 3)


@norms
@pytest.mark.parametrize("n_iter", [0, 2])
def test_range_finder_error(norm, order, n_iter):
    found = (gs.range_finder(A, 8, n_iter=n_iter, random_state=seed) for seed in range(20))
    measured = np.mean([np.linalg.norm(A - Q @ (Q.T @ A), order) for Q in found])
    assert (
        measured
        <= bounds.range_finder_error(VALUES, 5, 3, norm=norm, n_iter=n_iter)
        <= 8 * measured
    )


@norms
@pytest.mark.parametrize("n_iter", [0, 2])
def test_clustered_error(norm, order, n_iter):
    other, labels = 0.02 * random_sparse(60, 60).toarray(), np.arange(120) // 60
    B = np.block([[A[:60], other], [other, A[20:]]])
    options = {"labels": labels, "oversampling": 0, "n_iter": n_iter}
    measured = np.mean(
        [
            np.linalg.norm(
                B - gs.clustered_svd(B, 8, random_state=seed, **options).toarray(), order
            )
            for seed in range(10)
        ]
    )
    spectra = [np.linalg.svd(block)[1] for block in (A[:60], A[20:])]
    bound = bounds.clustered_error(
        spectra, [np.linalg.norm(other, order)] * 2, 5, 3, norm=norm, n_iter=n_iter
    )
    assert measured <= bound <= 12 * measured


def test_entries_kept():
    p, peak = 1e-5, np.abs(A).max()
    tau = p * (A / peak) ** 2
    density = np.minimum(np.maximum(tau, np.sqrt(tau * (8 * np.log(80)) ** 4 / 80)), 1).mean()
    kept = [
        gs.sparsify(A, density, scheme="achlioptas-mcsherry", random_state=seed).nnz
        for seed in range(20)
    ]
    assert (
        np.mean(kept)
        <= bounds.entries_kept(A.shape, np.linalg.norm(A), peak, p)
        <= 1.5 * np.mean(kept)
    )


def test_impossible_requests():
    with pytest.raises(ValueError, match="No number of iterations"):
        bounds.iterations_needed(60, 4, 1, 0.01, 0.9)
    with pytest.raises(ValueError, match="confidence must be below 1"):
        bounds.samples_needed(3, 0.1, 1)
    with pytest.raises(ValueError, match="oversampling must be at least 2"):
        bounds.range_finder_error(VALUES, 5, 1)
