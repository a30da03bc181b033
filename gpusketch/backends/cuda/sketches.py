"""The CUDA primitives that sparsify and sample. See protocol.py."""

from __future__ import annotations

import numpy as np

from ..structures import BINS, Array, HostInts, KeepRule, Operand, Sparse
from .base import ceil_div, csr_arrays, flat, strides
from .kernels import THREADS, WARP, launch
from .products import ProductPrimitives
from .runtime import canonical_sparse, is_device_sparse

_ENTRIES_PER_HISTOGRAM = 1 << 16
_BAND_ROWS = 64  # kBandRows of sampling.cu.


class SketchPrimitives(ProductPrimitives):
    def magnitude_histogram(self, values: Array) -> HostInts:
        out = self.xp.zeros((2, BINS), np.uint64)
        each = min(max(values.size // 512, 4 * THREADS), _ENTRIES_PER_HISTOGRAM)
        threads = ceil_div(values.size, each) * THREADS
        launch(
            "magnitude_histogram", (values.dtype,), threads, flat(values), values.size, each, out
        )
        return out.get().astype(np.int64)

    def sparsify(
        self, matrix: Operand, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        xp, (m, n) = self.xp, matrix.shape
        if is_device_sparse(matrix):
            items, index = matrix.nnz, matrix.indices.dtype
            source: tuple[Array | int | None, ...] = *csr_arrays(matrix), m, n, 0, 0
        else:
            items, index = m * ceil_div(n, 4), np.dtype(np.int32 if m * n < 2**31 else np.int64)
            source = None, None, flat(matrix), m, n, *strides(matrix)
        draws = xp.asarray(np.array(rule[:3], np.float32)), np.uint64(seed), stream, first_row
        offsets, types = xp.zeros(ceil_div(items, THREADS) + 1, np.int64), (matrix.dtype, index)
        launch("sparsify", types, items, source, draws, offsets, (None, None, None))
        offsets = offsets.cumsum()
        kept = int(offsets[-1])
        rows, columns, values = out = tuple(xp.empty(kept, t) for t in (index, index, matrix.dtype))
        launch("sparsify", types, items * (kept > 0), source, draws, offsets, out)
        indptr = xp.searchsorted(rows, xp.arange(m + 1, dtype=index)).astype(index)
        return canonical_sparse("csr", values, columns, indptr, (m, n))

    def squared_norms(self, matrix: Operand, axis: int, unit: float) -> Array:
        out, (m, n) = self.xp.zeros(matrix.shape[axis], np.uint64), matrix.shape
        rest = m, n, unit, out
        if is_device_sparse(matrix):
            owners = (matrix.indices, None) if axis else (None, matrix.indptr)
            types = matrix.dtype, matrix.indices.dtype
            launch("entry_weights", types, matrix.nnz, matrix.data, matrix.nnz, owners, rest)
        elif not matrix.flags.c_contiguous:
            return self.squared_norms(matrix.T, 1 - axis, unit)
        elif axis:
            launch("column_weights", (matrix.dtype,), ceil_div(m, _BAND_ROWS) * n, matrix, rest)
        elif n >= WARP:
            warps = m * ceil_div(n, _BAND_ROWS * WARP)
            launch("row_weights", (matrix.dtype,), warps * WARP, matrix, rest)
        else:
            launch("entry_weights", (matrix.dtype, "int"), m * n, matrix, m * n, (None, None), rest)
        return out.astype(np.int64)

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        out, key = self.xp.empty(count, np.int64), (np.uint64(seed), stream)
        launch("weighted_draws", (), count, weights.cumsum(), len(weights), count, key, out)
        return out

    def gather(self, matrix: Operand, axis: int, chosen: Array, scales: Array) -> Operand:
        xp, dtype, (m, n) = self.xp, matrix.dtype, matrix.shape
        picks = xp.ascontiguousarray(chosen), xp.ascontiguousarray(scales, dtype)
        if not is_device_sparse(matrix):
            out = xp.empty((m, len(chosen)) if axis else (len(chosen), n), dtype)
            source = flat(matrix), *strides(matrix), not axis
            launch("gather_dense", (dtype,), out.size, source, picks, out.shape, out)
            return out
        if axis:
            return self.transpose(self.gather(self._derived(matrix, self.transpose), 0, *picks))
        index, indptr = matrix.indices.dtype, xp.zeros(len(chosen) + 1, np.int64)
        indptr[1:] = (matrix.indptr[chosen + 1] - matrix.indptr[chosen]).astype(np.int64).cumsum()
        size, indptr = int(indptr[-1]), indptr.astype(index)
        indices, values = xp.empty(size, index), xp.empty(size, dtype)
        target = indptr, len(chosen), indices, values
        launch("gather_csr", (dtype, index), size, csr_arrays(matrix), picks, target)
        return canonical_sparse("csr", values, indices, indptr, (len(chosen), n))
