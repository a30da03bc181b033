"""The CUDA primitives that multiply by the input matrix. See protocol.py."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array, Operand, Sparse
from . import runtime
from .base import OnGpu, ceil_div, csr_arrays, power_of_two_from
from .kernels import WARP, launch

_CHUNK = 256  # Entries; see sparse_product.cu.
_WORTH_SPREADING = 1 << 17
_ENOUGH_WARPS = 8192


class TileTables(NamedTuple):
    """Where each tile's rows start, and which rows of the panels they read and write."""

    starts: Array | None = None
    tiles: int = 0
    places: Array | None = None


_ONE_TILE = TileTables()


@cache
def _marking_differences() -> Any:
    code = "if (a != b) atomicOr(&marks[0], 1)"
    return runtime.libraries().cupy.ElementwiseKernel("A a, B b", "raw int32 marks", code, "differ")


@cache
def _combining() -> Any:
    given, code = "T product, T current, T shift", "previous = product + shift * current - previous"
    return runtime.libraries().cupy.ElementwiseKernel(given, "T previous", code, "recurrence")


class ProductPrimitives(OnGpu):
    def transpose(self, matrix: Operand) -> Operand:
        if not runtime.is_device_sparse(matrix):
            return matrix.T
        # A copy, since scattering would need float atomics.
        flipped = matrix.T.tocsr()
        flipped.has_canonical_format = True
        return flipped

    def scatters(self, rows: int, row_bytes: int) -> bool:
        return False

    def is_symmetric(self, matrix: Sparse) -> bool:
        pairs = zip(csr_arrays(matrix), csr_arrays(self.transpose(matrix)), strict=True)
        # Marked in place, since without CUB a CuPy reduction runs on one block.
        marks = self.xp.zeros(1, np.int32)
        for ours, theirs in pairs:
            _marking_differences()(ours, theirs, marks)
        return not marks[0]

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        # cuSPARSE's product, as CuPy calls it, copies both panels to column order, and its
        # results vary from run to run.
        if runtime.is_device_sparse(matrix):
            return self._csr_product(csr_arrays(matrix), panel, scale=scale)
        out = self.xp.ascontiguousarray(matrix @ panel)
        return out if scale == 1 else self.xp.multiply(out, scale, out=out)

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        product = self.product(matrix, current, scale)
        _combining()(product, current, current.dtype.type(shift), previous)

    def _csr_product(
        self,
        csr: tuple[Array, Array, Array],
        panel: Array,
        *,
        scale: float = 1.0,
        rows: range | None = None,
        tables: TileTables = _ONE_TILE,
        local_rows: Array | None = None,
        out: Array | None = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Launches sparse_product.cu, which says what the arguments mean."""
        xp, width, dtype = self.xp, panel.shape[1], np.dtype(dtype or panel.dtype)
        stored, every_row = len(csr[1]), len(csr[0]) - 1
        rows = range(every_row) if rows is None else rows
        out = xp.empty((len(rows), width), dtype) if out is None else out
        # Few long rows, as of cluster sums, get their warps from shorter chunks.
        short = every_row < min(_ENOUGH_WARPS, stored // WARP) and stored * width > _WORTH_SPREADING
        chunk = min(power_of_two_from(max(stored // 4096, 4)), _CHUNK) if short else _CHUNK
        partial = xp.empty((ceil_div(stored, chunk), width), dtype)
        types = panel.dtype, dtype, csr[1].dtype, min(power_of_two_from(ceil_div(width, WARP)), 4)
        source = *csr, rows.start, len(rows), *tables
        operand = panel, width, min(power_of_two_from(width), WARP), chunk.bit_length() - 1, partial
        launch("chunk_products", types, len(partial) * WARP, source, operand)
        # About a chunk of entries a warp, while that leaves enough warps.
        run = min(chunk * every_row // max(stored, 1), max(len(rows) // _ENOUGH_WARPS, 8))
        run = min(max(run, 1), WARP)
        target = run, local_rows, float(scale), out
        launch("row_products", types, ceil_div(len(rows), run) * WARP, source, operand, target)
        return out
