"""Cholesky QR on panels built to break it."""

import numpy as np
import pytest

from gpusketch.backends import choose_backend
from gpusketch.backends.structures import Batch
from gpusketch.core.seeds import Streams
from gpusketch.linalg.orthonormal import orthonormalize

from ..checks import assert_close, assert_orthonormal, eps
from ..datasets import with_spectrum


@pytest.mark.parametrize("seed", range(3))
def test_hard_panels_in_one_batch(device, dtype, seed):
    w = 24
    kahan = 0.8 ** np.arange(w)[:, None] * (np.eye(w) - 0.6 * np.triu(np.ones((w, w)), 1))
    blocks = [
        with_spectrum(90, w, np.logspace(0, -18, w), seed=seed),
        with_spectrum(w, w, np.ones(3), seed=seed),
        with_spectrum(70, w, np.ones(w), seed=seed) @ kahan,
        np.zeros((40, w)),
        np.ones((50, w)),
        with_spectrum(5, w, np.ones(5), seed=seed),
    ]
    batch, backend = Batch([len(block) for block in blocks]), choose_backend(device)
    with backend.running():
        panel = backend.load(np.vstack(blocks).astype(dtype))
        Q, R = map(backend.to_host, orthonormalize(backend, Streams(seed), batch, panel)[:2])
    for block, rows, triangle in zip(blocks, batch.slices(), R, strict=True):
        rank = min(len(block), w)
        assert_orthonormal(Q[rows, :rank])
        assert not Q[rows, rank:].any()
        # Multiplying by an explicit inverse costs digits on Kahan's matrix, and only there.
        tolerance = eps(dtype) ** 0.5 if block is blocks[2] else 100 * eps(dtype)
        assert_close((Q[rows] @ triangle)[:, :rank], block[:, :rank], tolerance)


@pytest.mark.parametrize("host", ["cpu", "numpy"])
def test_errors_do_not_grow_along_a_basis(host):
    """Each panel has one column that lies mostly along the last panel's least exact one."""
    rng, backend, batch, panels = np.random.default_rng(0), choose_backend(host), Batch([600]), []
    with backend.running():
        for _ in range(12):
            panel = rng.standard_normal((600, 32), np.float32) / np.float32(600**0.5)
            if panels:
                panel[:, -1] += 5 * panels[-1][:, -1]
            panels.append(orthonormalize(backend, Streams(0), batch, panel, against=panels).q)
    assert_orthonormal(np.hstack(panels))
