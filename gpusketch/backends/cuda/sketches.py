"""The CUDA primitives that sparsify and sample. See protocol.py."""

from __future__ import annotations

import numpy as np

from ..structures import BINS, Array, HostInts, KeepRule, Sparse
from .dense import DensePrimitives, flat, strides
from .kernels import THREADS
from .runtime import is_device_sparse

_ENTRIES_PER_HISTOGRAM = 1 << 16
_BAND_ROWS = 64  # kBandRows of sampling.cu.


class SketchPrimitives(DensePrimitives):
    def magnitude_histogram(self, values: Array) -> HostInts:
        out, blocks = self.xp.zeros((2, BINS), np.uint64), -(-values.size // _ENTRIES_PER_HISTOGRAM)
        self._launch(
            "magnitude_histogram",
            (values.dtype,),
            blocks * THREADS,
            flat(values),
            values.size,
            _ENTRIES_PER_HISTOGRAM,
            out,
        )
        return out.get().astype(np.int64)

    def sparsify(
        self, matrix: Array | Sparse, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        xp, (m, n) = self.xp, matrix.shape
        if is_device_sparse(matrix):
            items, index = matrix.nnz, matrix.indices.dtype
            source = matrix.indptr, matrix.indices, matrix.data, m, n, 0, 0
        else:
            items, index = m * -(-n // 4), np.dtype(np.int32 if m * n < 2**31 else np.int64)
            source = None, None, flat(matrix), m, n, *strides(matrix)
        inputs = (
            *source,
            xp.asarray(np.array(rule[:3], np.float32)),
            np.uint64(seed),
            stream,
            first_row,
        )
        offsets, types = xp.zeros(-(-items // THREADS) + 1, np.int64), (matrix.dtype, index)
        self._launch("sparsify", types, items, *inputs, offsets, None, None, None)
        offsets = offsets.cumsum()
        kept = int(offsets[-1])
        rows, columns, values = (
            xp.empty(kept, index),
            xp.empty(kept, index),
            xp.empty(kept, matrix.dtype),
        )
        self._launch("sparsify", types, items * (kept > 0), *inputs, offsets, rows, columns, values)
        indptr = xp.searchsorted(rows, xp.arange(m + 1, dtype=index)).astype(index)
        return self._canonical_csr(values, columns, indptr, (m, n))

    def squared_norms(self, matrix: Array | Sparse, axis: int, unit: float) -> Array:
        out, (m, n) = self.xp.zeros(matrix.shape[axis], np.uint64), matrix.shape
        if is_device_sparse(matrix):
            owners = (matrix.indices, None) if axis else (None, matrix.indptr)
            types = matrix.dtype, matrix.indices.dtype
            self._launch(
                "entry_weights",
                types,
                matrix.nnz,
                matrix.data,
                matrix.nnz,
                *owners,
                m,
                n,
                unit,
                out,
            )
        elif not matrix.flags.c_contiguous:
            return self.squared_norms(matrix.T, 1 - axis, unit)
        elif axis:
            self._launch(
                "column_weights", (matrix.dtype,), -(-m // _BAND_ROWS) * n, matrix, m, n, unit, out
            )
        else:
            self._launch(
                "entry_weights",
                (matrix.dtype, "int"),
                m * n,
                matrix,
                m * n,
                None,
                None,
                m,
                n,
                unit,
                out,
            )
        return out.astype(np.int64)

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        out = self.xp.empty(count, np.int64)
        self._launch(
            "weighted_draws",
            (),
            count,
            weights.cumsum(),
            len(weights),
            count,
            np.uint64(seed),
            stream,
            out,
        )
        return out

    def gather(
        self, matrix: Array | Sparse, axis: int, chosen: Array, scales: Array
    ) -> Array | Sparse:
        xp, dtype, (m, n) = self.xp, matrix.dtype, matrix.shape
        chosen, scales = xp.ascontiguousarray(chosen), xp.ascontiguousarray(scales, dtype)
        if not is_device_sparse(matrix):
            out = xp.empty((m, len(chosen)) if axis else (len(chosen), n), dtype)
            self._launch(
                "gather_dense",
                (dtype,),
                out.size,
                flat(matrix),
                *strides(matrix),
                not axis,
                chosen,
                scales,
                *out.shape,
                out,
            )
            return out
        if axis:
            return self.transpose(
                self.gather(self._derived(matrix, self.transpose), 0, chosen, scales)
            )
        index, indptr = matrix.indices.dtype, xp.zeros(len(chosen) + 1, np.int64)
        indptr[1:] = (matrix.indptr[chosen + 1] - matrix.indptr[chosen]).astype(np.int64).cumsum()
        size, indptr = int(indptr[-1]), indptr.astype(index)
        indices, values = xp.empty(size, index), xp.empty(size, dtype)
        self._launch(
            "gather_csr",
            (dtype, index),
            size,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            chosen,
            scales,
            indptr,
            len(chosen),
            indices,
            values,
        )
        return self._canonical_csr(values, indices, indptr, (len(chosen), n))

    def _canonical_csr(
        self, values: Array, indices: Array, indptr: Array, shape: tuple[int, int]
    ) -> Sparse:
        matrix = self._sparse.csr_array((values, indices, indptr), shape=shape)
        matrix.has_canonical_format = True
        return matrix
