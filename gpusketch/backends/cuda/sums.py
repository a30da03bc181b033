"""The CUDA primitives that reduce a matrix. See protocol.py.

CuPy gives each result of a reduction along an axis one thread block at most, so few results
would leave the GPU idle.
"""

from __future__ import annotations

import numpy as np

from ..structures import Array, Operand
from . import runtime
from .base import ceil_div, flat
from .kernels import WARP, launch
from .products import ProductPrimitives

_LEAST_WARPS, _MOST_WARPS, _ENTRIES_PER_LANE = 2048, 16384, 64


def _warps_for(size: int) -> int:
    """Long runs for each lane, unless that would leave the GPU idle."""
    if size <= 1 << 16:
        return ceil_div(size, 16 * WARP)
    return int(np.clip(size // (_ENTRIES_PER_LANE * WARP), _LEAST_WARPS, _MOST_WARPS))


class SumPrimitives(ProductPrimitives):
    def sum_squares(self, values: Array) -> float:
        return float(self._row_sums(flat(values)[None], None, squared=True)[0])

    def row_sums(self, matrix: Array) -> Array:
        return self._row_sums(matrix, None, squared=False)

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        m, columns = matrix.shape[0], self.transpose(matrix)
        mean = self._row_sums(columns, None, squared=False) / m
        squares = self._row_sums(columns, mean, squared=True)
        if runtime.is_device_sparse(matrix):
            squares += (m - self.xp.diff(columns.indptr)) * mean**2
        return mean, squares

    def _row_sums(self, matrix: Operand, centres: Array | None, *, squared: bool) -> Array:
        """Of the stored entries' deviations from their row's centre, or of their squares."""
        if runtime.is_device_sparse(matrix):
            return self._run_sums(matrix.data, matrix.indptr, centres, squared=squared)
        if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
            return self._column_sums(matrix.T, centres, squared=squared)
        return self._run_sums(self.xp.ascontiguousarray(matrix), None, centres, squared=squared)

    def _run_sums(
        self, values: Array, starts: Array | None, centres: Array | None, *, squared: bool
    ) -> Array:
        """The runs are given by `starts`, or else are the rows of `values`."""
        runs, length = values.shape if starts is None else (len(starts) - 1, 0)
        sums = self.xp.empty((runs, max(_warps_for(values.size) // max(runs, 1), 1)))
        types = values.dtype, "int" if starts is None else starts.dtype
        layout = starts, runs, length, sums.shape[1]
        launch("row_sums", types, sums.size * WARP, values, layout, centres, squared, sums)
        return sums[:, 0] if sums.shape[1] == 1 else sums.sum(axis=1)

    def _column_sums(self, matrix: Array, centres: Array | None, *, squared: bool) -> Array:
        while True:
            out = self.xp.empty((_folded_rows(matrix), matrix.shape[1]))
            shape = matrix.size, matrix.shape[1], out.size
            launch("fold_sums", (matrix.dtype,), out.size, matrix, shape, centres, squared, out)
            if len(out) == 1:
                return out[0]
            matrix, centres, squared = out, None, False

    def column_range(self, panel: Array) -> Array:
        while True:
            out = self.xp.empty((2 * _folded_rows(panel), panel.shape[1]), panel.dtype)
            half = out.size // 2
            launch("fold_ranges", (panel.dtype,), half, panel, panel.size, half, out)
            if len(out) == 2:
                return out
            panel = out


def _folded_rows(matrix: Array) -> int:
    threads = _warps_for(matrix.size) * WARP if matrix.nbytes > 1 << 20 else matrix.size // 64
    return max(min(threads // matrix.shape[1], len(matrix) // 4), 1)
