"""The search that shortlists centres in 8 bits must find exactly the nearest, on any data."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.cpu.native import instruction_sets

ROWS = 1101


def centred_on_points(X, k, rng):
    return X, X[rng.choice(ROWS, k, replace=False)] + np.float32(0.3) * X.std() * noise(k, X, rng)


def noise(rows, like, rng):
    return rng.standard_normal((rows, like.shape[1]), np.float32)


def near_ties(X, k, rng):
    """Centres come in threes, whose differences are far below the step of 8 bits."""
    return X, np.repeat(X[: k // 3 + 1], 3, axis=0)[:k] + np.float32(1e-3) * noise(k, X, rng)


def aligned_errors(X, k, rng):
    """One huge column sets the step, so every other entry is rounded to zero."""
    X[:, 0] = 3000 * np.sign(X[:, 0])
    return X, X[:k] + noise(k, X, rng)


def one_remote_centre(X, k, rng):
    return X, np.vstack([X[: k - 1], 1e4 + X[:1]])


KINDS = {
    "plain": centred_on_points,
    "far from the origin": lambda X, k, rng: (X + 1000, X[:k] + 1000 + noise(k, X, rng)),
    "heavy tails": lambda X, k, rng: centred_on_points(X**5, k, rng),
    "signs": lambda X, k, rng: (np.sign(X), np.sign(noise(k, X, rng))),
    "tiny": lambda X, k, rng: centred_on_points(X * np.float32(1e-12), k, rng),
    "huge": lambda X, k, rng: centred_on_points(X * np.float32(1e12), k, rng),
    "equal centres": lambda X, k, rng: (X, np.tile(X[:7], (k // 7 + 1, 1))[:k]),
    "zeros": lambda X, k, rng: (0 * X, 0 * X[:k]),
    "column-major": lambda X, k, rng: (np.asfortranarray(X), noise(k, X, rng)),
    **{kind.__name__: kind for kind in (near_ties, aligned_errors, one_remote_centre)},
}


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize(("k", "dims"), [(64, 192), (193, 67), (1031, 130)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_winner_is_exact_and_the_runner_up_is_bounded(name, kind, k, dims):
    rng = np.random.default_rng(0)
    X, centres = KINDS[kind](rng.standard_normal((ROWS, dims), np.float32), k, rng)
    true = cdist(X, centres, "sqeuclidean")
    least, second = np.sort(true, axis=1)[:, :2].T
    # Where the search falls back on floats, it errs by roundings of the norms.
    slack = 1e-5 * (np.square(X - centres.mean(axis=0), dtype=float).sum(axis=1) + least)
    backend = CpuBackend(name)
    rows = rng.permutation(ROWS)[:1030]
    everyone = np.arange(k, dtype=np.int32)[None]
    *among, bounds = backend.nearest_among(X, centres, everyone, np.zeros(1030, np.int32), rows)
    plain = [part[0] for part in backend.nearest_centres(X, centres[None])]
    for chosen, (labels, squares) in [(np.arange(ROWS), plain), (rows, among)]:
        assert (true[chosen, labels] <= (least + slack)[chosen]).all()
        assert (np.abs(squares - least[chosen]) <= slack[chosen]).all()
    assert (bounds <= (second + slack)[rows]).all()
    if kind in ("equal centres", "zeros"):
        assert plain[0].max() < 7


@pytest.mark.parametrize("name", sorted(set(instruction_sets()) - {"baseline"}))
def test_ordinary_points_stay_in_8_bits(name):
    """Wrong bounds would only send the search back to floats, whose bounds are far tighter."""
    flags = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    if name == "avx512" and "avx512_vnni" not in flags:
        pytest.skip("needs VNNI")
    X, centres = np.split(np.random.default_rng(0).standard_normal((3000, 130), np.float32), [2000])
    everyone, groups = np.arange(1000, dtype=np.int32)[None], np.zeros(2000, np.int32)
    squares, bounds = CpuBackend(name).nearest_among(X, centres, everyone, groups)[1:]
    second = np.sort(cdist(X, centres, "sqeuclidean"), axis=1)[:, 1]
    assert (0.9 * second < bounds).all()
    assert (bounds <= np.maximum(0.995 * second, squares)).all()


@pytest.mark.parametrize("name", instruction_sets())
def test_a_row_that_overflows_disturbs_no_other(name):
    X = np.random.default_rng(0).standard_normal((ROWS, 128), np.float32)
    centres = X[None, :128].copy()
    expected = CpuBackend(name).nearest_centres(X, centres)[0]
    X[[200, 900]] = [[3e38], [np.nan]]
    labels = CpuBackend(name).nearest_centres(X, centres)[0]
    assert 0 <= labels.min() <= labels.max() < 128
    assert np.flatnonzero(labels != expected).tolist() in ([200, 900], [200], [900], [])
