"""The CPU primitives that sparsify and sample."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ..structures import BINS, Array, HostInts, KeepRule, Operand, Sparse
from .native import Native, csr_arrays, in_memory_order

# The variance of the number of kept entries is at most its mean. Room for this many standard
# deviations above the mean makes a second pass, with a larger output, very unlikely.
_SPARE_DEVIATIONS = 8
# This much more room covers small means, whose tails are heavier than a Gaussian's.
_SPARE_ENTRIES = 64


class CpuSketches(Native):
    def magnitude_histogram(self, values: Array) -> HostInts:
        histogram = np.zeros((2, BINS), np.int64)
        self._kernels.magnitude_histogram(in_memory_order(values), histogram, self._threads)
        return histogram

    def sparsify(
        self, matrix: Operand, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        is_csr = sp.issparse(matrix)
        kernel = self._kernels.sparsify_csr if is_csr else self._kernels.sparsify_dense
        source = csr_arrays(matrix) if is_csr else (matrix,)
        coefficients = np.array(rule[:3], np.float32)
        room = int(rule.expected + _SPARE_DEVIATIONS * math.sqrt(rule.expected)) + _SPARE_ENTRIES
        room = min(room, matrix.size)
        while True:
            wide = matrix.indices.itemsize == 8 if is_csr else max(room, *matrix.shape) >= 2**31
            index = np.int64 if wide else np.int32
            indptr = np.empty(matrix.shape[0] + 1, index)
            indices = np.empty(room, index)
            values = np.empty(room, matrix.dtype)
            out = indptr, indices, values
            kept = kernel(*source, coefficients, seed, stream, first_row, *out, self._threads)
            if kept <= room:
                return sp.csr_array((values[:kept], indices[:kept], indptr), matrix.shape)
            room = kept

    def squared_norms(self, matrix: Operand, axis: int, unit: float) -> Array:
        if sp.issparse(matrix):
            return super().squared_norms(matrix, axis, unit)
        return self.squared_norms_and_sum(matrix, axis, unit)[0]

    def squared_norms_and_sum(self, matrix: Operand, axis: int, unit: float) -> tuple[Array, float]:
        if sp.issparse(matrix):
            return super().squared_norms_and_sum(matrix, axis, unit)
        norms = np.empty(matrix.shape[axis], np.int64)
        columns = matrix if axis else matrix.T
        return norms, self._kernels.column_weights(columns, unit, norms, self._threads)

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        drawn = np.empty(count, np.int64)
        self._kernels.weighted_draws(np.cumsum(weights), seed, stream, drawn)
        return drawn

    def gather(self, matrix: Operand, axis: int, chosen: Array, scales: Array) -> Operand:
        if sp.issparse(matrix):
            return super().gather(matrix, axis, chosen, scales)
        if abs(matrix.strides[0]) < abs(matrix.strides[1]) and axis:
            return np.ascontiguousarray(self.gather(matrix.T, 0, chosen, scales).T)
        shape = (len(matrix), len(chosen)) if axis else (len(chosen), matrix.shape[1])
        out = self._empty(shape, matrix.dtype)
        scales = scales.astype(matrix.dtype)
        if out.size:
            self._kernels.gather(
                matrix, not axis, np.ascontiguousarray(chosen), scales, out, self._threads
            )
        return out
