"""Random projection."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.chunked import RowChunks
from ..backends.structures import Array, Sparse
from ..core.options import check_choice, check_int, check_share
from ..core.seeds import RandomState, Streams
from ..data.convert import densified
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix

_STRIP_ENTRIES = 1 << 22
_BAND_ROWS, _BAND_ENTRIES = 64, 1 << 19


def random_projection(
    A: Any,
    n_components: int,
    *,
    kind: str = "gaussian",
    density: float | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Array:
    """A R, dense, for a random n x n_components matrix R with E[R R'] = I.

    Distances between rows are kept in expectation. R depends only on the seed and its shape, so
    the same seed projects further rows alike. It is made a strip of columns at a time.

    Parameters
    ----------
    kind : "gaussian" or "sparse"
        "sparse" has random signs in a share `density` of R, by default 1 / sqrt(n) (Li, Hastie
        and Church 2006). It is the faster on dense A, but distorts very sparse rows more.
    """
    k = check_int("n_components", n_components, 1)
    check_choice("kind", kind, ["gaussian", "sparse"])
    if density is not None:
        check_share("density", density)
        if kind != "sparse":
            raise ValueError("density applies only to kind='sparse'.")

    def compute(job: Job) -> Array:
        matrix = job.input()
        job.check_floats("This projection", matrix.shape[0] * k + 4 * matrix.shape[1], matrix.dtype)
        if kind == "gaussian":
            projected = gaussian_projection(job.streams, matrix, k)
        else:
            projected = _sparse_projection(
                job.streams, matrix, k, density or matrix.shape[1] ** -0.5
            )
        return job.export(matrix.unscale(projected, 1.0, "projections"))

    return run_job(compute, A, device, random_state)


def gaussian_projection(streams: Streams, matrix: Matrix, k: int) -> Array:
    backend, n, stream = matrix.backend, matrix.shape[1], streams.next_stream()
    parts = []
    for strip in [slice(0, k)] if isinstance(matrix.data, RowChunks) else _strips(n, k):
        panel = backend.gaussian(
            n, strip.stop - strip.start, matrix.dtype, streams.seed, stream, (0, strip.start)
        )
        parts.append(backend.product(matrix.rows, panel, k**-0.5))
    return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts, axis=1)


def _sparse_projection(streams: Streams, matrix: Matrix, k: int, density: float) -> Array:
    backend, xp, (m, n) = matrix.backend, matrix.backend.xp, matrix.shape
    out, rng = xp.empty((m, k), matrix.dtype), streams.host_generator()
    for strip in _strips(n * density, k) if not matrix.sparse else _strips(n, k):
        signs = _signs(rng, strip.stop - strip.start, n, density) / math.sqrt(k * density)
        signs = backend.load(signs.astype(matrix.dtype))
        if matrix.sparse:
            out[:, strip] = matrix.times(densified(signs).T)
            continue
        # The sparse factor must be on the left, so bands of A are transposed.
        step = max(_BAND_ROWS, _BAND_ENTRIES // n)
        for top in range(0, m, step):
            band = xp.ascontiguousarray(matrix.data[top : top + step].T)
            out[top : top + step, strip] = backend.product(signs, band).T
    return out


def _signs(rng: np.random.Generator, rows: int, n: int, density: float) -> Sparse:
    """Rows of R', drawn one by one so that they do not depend on the strips."""
    columns, signs = [], []
    for _ in range(rows):
        columns.append(np.sort(rng.choice(n, rng.binomial(n, density), replace=False)))
        signs.append(np.sign(rng.random(len(columns[-1])) - 0.5))
    indptr = np.cumsum([0, *map(len, columns)])
    return sp.csr_array((np.concatenate(signs), np.concatenate(columns), indptr), (rows, n))


def _strips(height: float, k: int) -> list[slice]:
    """In whole Philox counters of four columns."""
    step = max(int(_STRIP_ENTRIES / height) // 16 * 16, 4)
    return [slice(start, min(start + step, k)) for start in range(0, k, step)]
