"""Generated inputs of the benchmarks."""

from functools import cache

import numpy as np

from tests.datasets import ROOT, with_spectrum


@cache
def dense():
    """20000 x 4000 with singular values i^-0.5; kept on disk, as it takes a minute to make."""
    path = ROOT / ".cache" / "dense.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, with_spectrum(20000, 4000, np.arange(1, 4001) ** -0.5, np.float32))
    return np.load(path)


@cache
def blobs():
    """500,000 points about 64 centres in 256 dimensions, 6.5 standard deviations apart."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500_000, 256), np.float32)
    points *= 20
    points += rng.uniform(-10, 10, (64, 256)).astype(np.float32)[rng.integers(64, size=len(points))]
    return points
