"""The CPU's products of a matrix with a panel, and the choice among their kernels."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..structures import Array, Operand, Sparse
from .buffers import CACHE_LINE
from .native import Native, csr_arrays

# Rows that are narrower than a cache line share lines, so this many times as many stay in cache.
_NARROW_ROWS_PER_LINE = 5

# A product that scatters is cut into pieces, each with partial sums as large as the result. A piece
# needs this many entries for each row of the result, so that its sums cost little beside them.
_PIECE_ENTRIES_PER_ROW = 8
# It needs this many more to be worth a task of its own.
_PIECE_BASE_ENTRIES = 16384
# These limits bound the memory that the partial sums take.
_MAX_PIECES = 64
_MAX_PARTIAL_BYTES = 12 << 20
# Gathering from a transposed copy is no slower than scattering, and gives any number of cores work.
# The copy is spared only if there are entries enough for this many pieces.
_LEAST_PIECES_TO_SPARE_COPY = 16

# The kernels of narrow.h serve a panel of at most this many columns.
_MOST_NARROW_COLUMNS = 16
# They need runs of this many bytes in the matrix, to repay the sums across a vector's lanes.
_LEAST_RUN_BYTES = 512
# A column-major matrix is read in bands, which take at least this many bytes of each column.
_BAND_BYTES = 384


class CpuProducts(Native):
    def scatters(self, rows: int, row_bytes: int, entries: int | None = None) -> bool:
        if entries is not None and _worthwhile_pieces(entries, rows) < _LEAST_PIECES_TO_SPARE_COPY:
            return False
        # One cache line of each row of the result must stay in cache.
        rows_per_line = 1 if row_bytes >= CACHE_LINE else _NARROW_ROWS_PER_LINE
        return CACHE_LINE * rows <= rows_per_line * self._cached_bytes

    def transpose(self, matrix: Operand) -> Operand:
        if not sp.issparse(matrix) or matrix.format == "csc":
            return matrix.T
        indptr = np.empty(matrix.shape[1] + 1, matrix.indptr.dtype)
        indices = np.empty_like(matrix.indices)
        values = np.empty_like(matrix.data)
        self._kernels.transpose(*csr_arrays(matrix), indptr, indices, values, self._threads)
        return sp.csr_array((values, indices, indptr), matrix.shape[::-1])

    def plus_transpose(self, matrix: Sparse) -> Sparse:
        """Return M + M' as canonical CSR, for a square CSR matrix in any order and with repeats.

        This is not in the protocol. Each transpose sorts the rows, which SciPy does on one core.
        """
        first = self.transpose(matrix)
        both = *csr_arrays(first), *csr_arrays(self.transpose(first))
        indptr = np.empty_like(first.indptr)
        indices, values = (np.empty(2 * len(part), part.dtype) for part in both[1:3])
        entries = self._kernels.sparse_sum(*both, indptr, indices, values, self._threads)
        indices.resize(entries, refcheck=False)
        values.resize(entries, refcheck=False)
        return sp.csr_array((values, indices, indptr), matrix.shape)

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        kernels, threads = self._kernels, self._threads
        out = self._empty((matrix.shape[0], panel.shape[1]), panel.dtype)
        if not isinstance(matrix, np.ndarray):
            if matrix.format == "csc":
                partial = self._partial_sums(matrix, out)
                kernels.transposed_product(*csr_arrays(matrix), panel, scale, out, partial, threads)
            else:
                kernels.sparse_product(*csr_arrays(matrix), panel, scale, out, threads)
        elif self._has_narrow_rows(matrix.T, panel.shape[1]):
            kernels.narrow_product(matrix, panel, scale, out, threads)
        else:
            kernels.dense_product(matrix, panel, scale, out, threads)
        return out

    def fuses_products(self, matrix: Operand, width: int) -> bool:
        m, n = matrix.shape
        size = matrix.dtype.itemsize
        if not isinstance(matrix, np.ndarray):
            # The panel and one piece's sums are both read at random.
            cached = 2 * n * width * size <= self._cached_bytes
            return cached and matrix.format == "csr" and self.scatters(n, width * size, matrix.nnz)
        if matrix.strides[1] == size:
            return self._has_narrow_rows(matrix, width)
        contiguous = matrix.strides[0] == size and m * size >= _LEAST_RUN_BYTES
        cached = n * _BAND_BYTES <= self._cached_bytes
        return contiguous and cached and 0 < width <= _MOST_NARROW_COLUMNS

    def normal_product(
        self, matrix: Operand, panel: Array, scale: float, mean: Array | None = None
    ) -> Array:
        dense = isinstance(matrix, np.ndarray)
        if dense and not self.fuses_products(matrix, panel.shape[1]):
            return super().normal_product(matrix, panel, scale, mean)
        out = self._empty(panel.shape, panel.dtype)
        rest = panel[:0, 0] if mean is None else mean, panel, scale, out
        if dense:
            self._kernels.dense_normal_product(matrix, *rest, self._threads)
        else:
            partial = self._partial_sums(matrix, out)
            self._kernels.sparse_normal_product(*csr_arrays(matrix), *rest, partial, self._threads)
        return out

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        self._kernels.recurrence(
            *csr_arrays(matrix), current, scale, shift, previous, self._threads
        )

    def _has_narrow_rows(self, matrix: Array, width: int) -> bool:
        """Return whether the kernels of narrow.h suit a dense matrix's rows and such a panel."""
        # Each piece has float64 sums for a whole row, in groups of four columns.
        sums_bytes = 8 * matrix.shape[1] * max(width, 4)
        return (
            0 < width <= _MOST_NARROW_COLUMNS
            and matrix.strides[1] == matrix.itemsize
            and matrix.shape[1] * matrix.itemsize >= _LEAST_RUN_BYTES
            and 2 * sums_bytes <= self._cached_bytes
        )

    def _partial_sums(self, matrix: Sparse, out: Array) -> Array:
        """Return room for each piece's sums, in a product that scatters the entries into `out`."""
        affordable = min(_MAX_PIECES, _MAX_PARTIAL_BYTES // (out.nbytes + 1))
        pieces = max(min(_worthwhile_pieces(len(matrix.data), len(out)), affordable), 2)
        # A power of two shares evenly among the usual numbers of cores.
        return self._empty((1 << pieces.bit_length() - 1, *out.shape), out.dtype)


def _worthwhile_pieces(entries: int, rows: int) -> int:
    return entries // (_PIECE_ENTRIES_PER_ROW * rows + _PIECE_BASE_ENTRIES)
