"""A caller's entries on the current GPU: rescaled, checked and put in canonical order.

CuPy's own conversions will not do. Its kernels flush subnormal floats to zero, `sum_duplicates`
adds in varying order, and `eliminate_zeros` drops negative entries too (CuPy issue 7335).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array, Sparse
from . import runtime
from .kernels import THREADS, WARP, launch


class Survey(NamedTuple):
    """Counts, from one pass over a compressed matrix."""

    indptr_faults: int
    indices_out_of_range: int
    untidy: int
    """Entries that are zero, repeated or out of order."""
    entries: int


def rescaled(values: Array, shift: int, dtype: DTypeLike) -> Array:
    """values * 2**shift, subnormals included."""
    xp = runtime.libraries().cupy
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return rescaled(values.T, shift, dtype).T
    out, half = xp.empty(values.shape, dtype), shift // 2
    scales = math.ldexp(1, half), math.ldexp(1, shift - half)
    given = xp.ascontiguousarray(values), values.size
    launch("rescale", (values.dtype, out.dtype), out.size, given, scales, out)
    return out


def extremes(values: Array) -> Array:
    """Host values among which are the least, the greatest and any NaN, found by their bits."""
    kind = np.iinfo(f"i{values.itemsize}")
    bits, found = (
        values.ravel("A").view(kind.dtype),
        runtime.libraries().cupy.full(2, kind.min, np.int64),
    )
    launch("extremes", (kind.dtype,), min(bits.size, 512 * THREADS), bits, bits.size, found)
    keys = (found.get() ^ [0, -1]).astype(kind.dtype)
    return np.where(keys < 0, keys ^ kind.max, keys).view(values.dtype)


def nonzero(values: Array) -> Array:
    return (values.view(f"i{values.itemsize}") << 1) != 0


def survey(indptr: Array, indices: Array, values: Array, width: int) -> Survey:
    found, stored = runtime.libraries().cupy.zeros(4, np.uint64), min(len(indices), len(values))
    threads = min(max(stored, len(indptr)), 1024 * THREADS)
    matrix = indptr, indices, values, len(indptr) - 1, width, stored
    launch("survey", (values.dtype, indices.dtype), threads, matrix, found)
    return Survey(*found.get().astype(np.int64).tolist())


def run_numbers(starts: Array, items: int) -> Array:
    """The run that each item lies in, such as each entry's row."""
    out = runtime.libraries().cupy.empty(items, starts.dtype)
    launch(
        "run_numbers", (starts.dtype,), -(-items // 256) * WARP, starts, len(starts) - 1, items, out
    )
    return out


def runs_of(keys: Array) -> Array:
    """Where each run of equal keys starts, followed by the number of keys."""
    xp = runtime.libraries().cupy
    opens = xp.ones(len(keys) + 1, bool)
    opens[1:-1] = keys[1:] != keys[:-1]
    return xp.flatnonzero(opens)


def csr_of(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """Canonical, with repeated entries added up in float64."""
    xp = runtime.libraries().cupy
    if math.prod(shape) >= 2**63:
        raise ValueError(f"A GPU cannot sort the entries of a matrix of shape {shape}.")
    keys = rows.astype(np.int64) * shape[1] + columns
    order = xp.argsort(keys)  # CuPy's sorts are stable.
    keys, values = keys[order], values[order]
    if len(starts := runs_of(keys)) <= len(keys):
        sums, runs = xp.empty(len(starts) - 1), (starts, len(starts) - 1, 0, 1)
        launch(
            "row_sums", (values.dtype, starts.dtype), len(sums) * WARP, values, runs, None, 0, sums
        )
        keys, values = keys[starts[:-1]], rescaled(sums, 0, values.dtype)
    kept = xp.flatnonzero(nonzero(values))
    return _from_keys(values[kept], keys[kept], shape)


def csr_of_dense(matrix: Array) -> Sparse:
    values = matrix.ravel()
    keys = runtime.libraries().cupy.flatnonzero(nonzero(values))
    return _from_keys(values[keys], keys, matrix.shape)


def _from_keys(values: Array, keys: Array, shape: tuple[int, int]) -> Sparse:
    xp, index = runtime.libraries().cupy, np.int32 if max(len(keys), *shape) < 2**31 else np.int64
    indptr = xp.searchsorted(keys, xp.arange(shape[0] + 1) * shape[1]).astype(index)
    return runtime.canonical_sparse("csr", values, (keys % shape[1]).astype(index), indptr, shape)


def dense_of(matrix: Sparse) -> Array:
    """`toarray` would first sort the entries again."""
    out = runtime.libraries().cupy.zeros(matrix.shape, matrix.dtype)
    major = run_numbers(matrix.indptr, matrix.nnz)
    out[(major, matrix.indices) if matrix.format == "csr" else (matrix.indices, major)] = (
        matrix.data
    )
    return out
