"""Random projection."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.chunked import RowChunks
from ..backends.fused import copied, fused
from ..backends.structures import Array, Sparse
from ..core.options import check_choice, check_int, check_share
from ..core.seeds import RandomState, Streams
from ..data.convert import densified
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.work import one_pass

# The random matrix is made in strips of columns with about this many entries, to bound its memory.
_STRIP_ENTRIES = 1 << 22
# A sparse projection transposes dense input in bands of rows with at least this many entries.
_BAND_ENTRIES = 1 << 19
# A band has at least this many rows, however wide the input is.
_MIN_BAND_ROWS = 64


@dispatched_function
def random_projection(
    A: Any,
    n_components: int,
    *,
    kind: str = "gaussian",
    density: float | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Array:
    """Return the dense product A R, for a random n x n_components matrix R with E[R R'] = I.

    Squared distances between rows are kept in expectation. R depends only on the seed and its
    shape, so the same seed projects further rows in the same way. R is made a strip of columns at
    a time.

    Parameters
    ----------
    kind : "gaussian" or "sparse"
        With "sparse", a share `density` of R's entries have random signs and the rest are zero.
        The default density is 1 / sqrt(n) (Li, Hastie and Church 2006). This kind is faster on
        dense A, but distorts very sparse rows more.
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

    return run_job(compute, A, device, random_state, work=one_pass(k))


def gaussian_projection(streams: Streams, matrix: Matrix, k: int) -> Array:
    """Return matrix.data @ G / sqrt(k), for an n x k matrix G of standard normals."""
    backend = matrix.backend
    n = matrix.shape[1]
    stream = streams.next_stream()
    # Each strip takes a pass over the matrix, so a chunked matrix gets all columns at once.
    strips = [slice(0, k)] if isinstance(matrix.data, RowChunks) else _strips(n, k)

    def projected(strip: slice) -> Array:
        panel = backend.gaussian(
            n, strip.stop - strip.start, matrix.dtype, streams.seed, stream, (0, strip.start)
        )
        return backend.product(matrix.rows, panel, k**-0.5)

    if len(strips) == 1:
        return projected(strips[0])
    out = backend.xp.empty((matrix.shape[0], k), matrix.dtype)
    for strip in strips:
        _assign(out[:, strip], projected(strip))
    return out


@fused
def _assign(target: Array, values: Array) -> None:
    target[...] = values


def _sparse_projection(streams: Streams, matrix: Matrix, k: int, density: float) -> Array:
    """Return matrix.data @ R / sqrt(k * density), for a sparse n x k matrix R of random signs."""
    backend = matrix.backend
    m, n = matrix.shape
    out = backend.xp.empty((m, k), matrix.dtype)
    rng = streams.host_generator()
    # A strip is made dense if the input is sparse, and otherwise stores only its non-zeros.
    column_entries = n if matrix.sparse else n * density
    for strip in _strips(column_entries, k):
        signs = _signs(rng, strip.stop - strip.start, n, density) / math.sqrt(k * density)
        signs = backend.load(signs.astype(matrix.dtype))
        if matrix.sparse:
            _assign(out[:, strip], matrix.times(densified(signs).T))
            continue
        # The sparse factor must be on the left, so bands of A are transposed.
        # Moving one should take longer than issuing an operation.
        worth_issuing = int(backend.costs.operation / backend.costs.byte) // matrix.dtype.itemsize
        step = max(_MIN_BAND_ROWS, max(_BAND_ENTRIES, worth_issuing) // n)
        for top in range(0, m, step):
            band = copied(matrix.data[top : top + step].T)
            _assign(out[top : top + step, strip], backend.product(signs, band).T)
    return out


def _signs(rng: np.random.Generator, rows: int, n: int, density: float) -> Sparse:
    """Return the next rows of R', drawn one by one so that they do not depend on the strips."""
    columns = []
    signs = []
    for _ in range(rows):
        columns.append(np.sort(rng.choice(n, rng.binomial(n, density), replace=False)))
        signs.append(np.sign(rng.random(len(columns[-1])) - 0.5))
    indptr = np.cumsum([0, *map(len, columns)])
    return sp.csr_array((np.concatenate(signs), np.concatenate(columns), indptr), (rows, n))


def _strips(column_entries: float, k: int) -> list[slice]:
    """Split k columns into strips that start at multiples of four.

    One Philox counter gives four columns, so a strip must not begin inside such a group.
    """
    step = max(int(_STRIP_ENTRIES / column_entries) // 16 * 16, 4)
    return [slice(start, min(start + step, k)) for start in range(0, k, step)]
