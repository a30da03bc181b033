"""The CUDA primitives that multiply by the input matrix. See protocol.py."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from ...core.concurrency import cached_property
from ..fused import copied, fused
from ..structures import Array, Operand, Sparse
from . import runtime
from .base import OnGpu, ceil_div, csr_arrays, power_of_two_from
from .blas import matrix_product
from .kernels import FLOATS, INDICES, WARP, declare, launch

declare("sparse_product.cu", row_products=(FLOATS, INDICES, ("true", "false")))

# Long rows are shared among warps in chunks of at most this many entries; see sparse_product.cu.
_CHUNK = 256
# A product must have more multiply-adds than this to be spread over shorter chunks.
_WORTH_SPREADING = 1 << 17
# A lane loads this many bytes of a panel at once, if all its rows start at multiples of it.
_PACK_BYTES = 16
# This many warps are taken to fill the GPU.
_ENOUGH_WARPS = 8192
# Spreading makes at most about this many chunks, so a job seldom has to clear more counters.
_FEWEST_COUNTERS = 8192


class TileTables(NamedTuple):
    """The tables that let one sparse product serve many tiles."""

    starts: Array | None = None
    """The first CSR row of each tile."""
    tiles: int = 0
    places: Array | None = None
    """Each tile's first row in the panel and in the result, (tiles, 2). A -1 skips the tile."""


_ONE_TILE = TileTables()


@fused
def _differ(ours: tuple[Array, ...], theirs: tuple[Array, ...]) -> Array:
    """Return whether each of our arrays differs anywhere from its counterpart."""
    return np.stack([(a != b).any() for a, b in zip(ours, theirs, strict=True)])


class ProductPrimitives(OnGpu):
    def transpose(self, matrix: Operand) -> Operand:
        if not runtime.is_device_sparse(matrix):
            return matrix.T
        latest, derived = self._latest
        if latest is matrix and "transpose" in derived:  # Gathering its columns has made one.
            return derived["transpose"]
        # Make a CSR copy, since a product with CSC would scatter, which needs float atomics.
        flipped = matrix.T.tocsr()
        flipped.has_canonical_format = True
        return flipped

    def scatters(self, rows: int, row_bytes: int, entries: int | None = None) -> bool:
        return False

    def is_symmetric(self, matrix: Sparse) -> bool:
        if not matrix.nnz:
            return True
        differences = _differ(csr_arrays(matrix), csr_arrays(self.transpose(matrix)))
        return not self.to_host(differences).any()

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        # cuSPARSE's results may vary from run to run, so sparse_blas.py uses it only on request.
        if runtime.is_device_sparse(matrix):
            return self._csr_product(csr_arrays(matrix), panel, scale=scale)
        dtype = np.result_type(matrix.dtype, panel.dtype)
        left, right = (
            one if one.flags.forc and one.dtype == dtype else copied(one, dtype)
            for one in (matrix, panel)
        )
        return matrix_product(left, right, scale)

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        self._csr_product(csr_arrays(matrix), current, scale=scale, out=previous, shift=shift)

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
        shift: float | None = None,
    ) -> Array:
        """Return scale * A[rows] @ panel for the CSR arrays of A, by sparse_product.cu.

        With `tables`, each tile of A reads its own block of the panel. With `local_rows`, row r is
        written to row `local_rows[r]` of its tile's block of `out`. With `shift`, the result is the
        product plus shift * panel - out.
        """
        xp = self.xp
        width = panel.shape[1]
        dtype = panel.dtype
        stored = len(csr[1])
        total_rows = len(csr[0]) - 1
        rows = range(total_rows) if rows is None else rows
        out = xp.empty((len(rows), width), dtype) if out is None else out
        # A matrix of few long rows needs shorter chunks to get enough warps.
        few_long_rows = total_rows < min(_ENOUGH_WARPS, stored // WARP)
        if few_long_rows and stored * width > _WORTH_SPREADING:
            chunk = min(power_of_two_from(max(stored // 4096, 4)), _CHUNK)
        else:
            chunk = _CHUNK
        chunks = ceil_div(stored, chunk) if stored > chunk else 0
        shared: tuple[Array | None, Array | None] = None, None
        if chunks:
            shared = xp.empty((chunks, width), dtype), self._arrivals(chunks)
        # A warp takes a run of rows with about a chunk of entries, if that leaves enough warps.
        run = min(chunk * total_rows // max(stored, 1), max(len(rows) // _ENOUGH_WARPS, 8))
        run = min(max(run, 1), WARP)
        row_bytes = width * panel.itemsize
        if row_bytes >= 2**31:
            raise ValueError(f"A GPU cannot multiply a sparse matrix by {width} columns at once.")
        starts: list[Any] = [panel, out]
        packed = not any(n % _PACK_BYTES for n in (row_bytes, *(x.data.ptr for x in starts)))
        lanes = min(power_of_two_from(row_bytes // _PACK_BYTES if packed else width), WARP)
        launch(
            "row_products",
            (dtype, csr[1].dtype, "true" if packed else "false"),
            (chunks + ceil_div(len(rows), run)) * WARP,
            (*csr, rows.start, len(rows), *tables),
            (panel, width, lanes, run),
            (chunks, chunk.bit_length() - 1, *shared),
            (local_rows, float(scale), int(shift is not None), float(shift or 0), out),
        )
        return out

    @cached_property
    def _counters(self) -> dict[tuple[int, int], Array]:
        return {}

    def _arrivals(self, count: int) -> Array:
        """Return at least `count` zero counters, which a sparse product leaves at zero again.

        Products that could run at the same time must not share them, so each thread has its own
        for each stream.
        """
        queue = threading.get_ident(), self.xp.cuda.get_current_stream().ptr
        if len(self._counters.get(queue, ())) < count:
            self._counters[queue] = self.xp.zeros(max(2 * count, _FEWEST_COUNTERS), np.uint32)
        return self._counters[queue]
