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
