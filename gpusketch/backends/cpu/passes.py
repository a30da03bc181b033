"""The CPU primitives that take one plain pass over a matrix or a panel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..structures import PACKINGS, Array, Operand
from .native import Native, in_memory_order

# A sum of squares that shrinks by more than this factor when it is centred has lost three digits
# to cancellation, and is computed again.
_MAX_CANCELLATION = 1e3
# NumPy adjusts fewer entries than this in less time than it takes to call the kernel.
_LEAST_TO_ADJUST = 1000


class CpuPasses(Native):
    def widened(self, bits: Array, packing: str) -> Array:
        out = self._empty(bits.shape, np.float32)
        self._kernels.widen(bits, list(PACKINGS).index(packing), out, self._threads)
        return out

    def sum_squares(self, values: Array) -> float:
        if not values.size:
            return 0.0
        return self._kernels.sum_squares(in_memory_order(values), self._threads)

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        """Return each column's mean and its sum of squared deviations from the mean.

        One pass sums the deviations from a guess at the means. A second pass follows only if the
        guess was far off.
        """
        m, n = matrix.shape
        mean = np.zeros(n) if sp.issparse(matrix) else matrix[m // 2].astype(np.float64)
        for _ in range(2):
            sums, squares_about_guess = self._column_sums(matrix, mean)
            with np.errstate(all="ignore"):
                mean = mean + sums / m
                squares = squares_about_guess - sums**2 / m
            if not (squares_about_guess > _MAX_CANCELLATION * squares).any():
                break
        return mean, np.maximum(squares, 0)

    def _column_sums(self, matrix: Operand, centres: Array) -> tuple[Array, Array]:
        """Return each column's sum of deviations from its centre, and the sum of their squares."""
        if not sp.issparse(matrix):
            out = np.zeros((2, len(centres)))
            self._kernels.column_sums(matrix, centres, out, self._threads)
            return out[0], out[1]
        out = np.zeros((len(centres), 4))
        self._kernels.sparse_column_sums(matrix.indices, matrix.data, centres, out, self._threads)
        zeros = matrix.shape[0] - out[:, 2]
        return out[:, 0] - zeros * centres, out[:, 1] + zeros * centres * centres

    def column_range(self, panel: Array) -> Array:
        out = np.empty((2, panel.shape[1]), panel.dtype)
        self._kernels.column_range(panel, out, self._threads)
        return out

    def adjust_columns(
        self, panels: Sequence[Array], factors: Array | None, shifts: Array | None = None
    ) -> list[Array]:
        for panel in panels:
            if panel.size < _LEAST_TO_ADJUST or not panel.flags.c_contiguous:
                super().adjust_columns([panel], factors, shifts)
                continue
            # Adding -0 changes nothing, not even the sign of a zero.
            own = np.empty((2, panel.shape[1]), panel.dtype)
            own[0] = 1.0 if factors is None else factors
            own[1] = -0.0 if shifts is None else shifts
            self._kernels.adjust_columns(panel, *own, self._threads)
        return list(panels)

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        out = self._empty((rows, width), dtype)
        self._kernels.gaussian(seed, stream, corner[0], corner[1] // 4, out, self._threads)
        return out
