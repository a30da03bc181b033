"""The CPU primitives on matrices, panels and tiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..structures import Array, Batch, Operand, Partition, Sparse, TileBatch, Tiles, offsets_of
from .buffers import CACHE_LINE
from .native import Native, aligned, csr_arrays, in_memory_order

# A sum of squares that shrinks by more than this factor when it is centred has lost three digits
# to cancellation, and is computed again.
_MAX_CANCELLATION = 1e3

# A transposed product scatters into its result only if one cache line for each of the result's
# rows fits in this many bytes, so that a strip stays in L2.
_MAX_SCATTERED_BYTES = 768 << 10
# Rows that are narrower than a cache line share lines, so more of them stay in cache.
_MAX_SCATTERED_NARROW_BYTES = 4 << 20

# A transposed product is cut into pieces, each with partial sums as large as the result. A piece
# needs this many entries for each row of the result, so that its sums cost little beside them.
_PIECE_ENTRIES_PER_ROW = 48
# It needs this many more to be worth a task of its own.
_PIECE_BASE_ENTRIES = 16384
# This limit bounds the memory that the partial sums take.
_MAX_PIECES = 16

# A share of a stack of small matrices needs this many entries to be worth starting a thread.
_MIN_ENTRIES_PER_THREAD = 4096


class CpuLinear(Native):
    def scatters(self, rows: int, row_bytes: int) -> bool:
        limit = _MAX_SCATTERED_BYTES if row_bytes >= CACHE_LINE else _MAX_SCATTERED_NARROW_BYTES
        return CACHE_LINE * rows <= limit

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

    def transpose(self, matrix: Operand) -> Operand:
        if not sp.issparse(matrix) or matrix.format == "csc":
            return matrix.T
        indptr = np.empty(matrix.shape[1] + 1, matrix.indptr.dtype)
        indices = np.empty_like(matrix.indices)
        values = np.empty_like(matrix.data)
        self._kernels.transpose(*csr_arrays(matrix), indptr, indices, values, self._threads)
        return sp.csr_array((values, indices, indptr), matrix.shape[::-1])

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        out = self._empty((matrix.shape[0], panel.shape[1]), panel.dtype)
        if sp.issparse(matrix) and matrix.format == "csc":
            partial = self._empty((_piece_count(matrix.nnz, out), *out.shape), out.dtype)
            self._kernels.transposed_product(
                *csr_arrays(matrix), panel, scale, out, partial, self._threads
            )
        elif sp.issparse(matrix):
            self._kernels.sparse_product(*csr_arrays(matrix), panel, scale, out, self._threads)
        else:
            self._kernels.dense_product(matrix, panel, scale, out, self._threads)
        return out

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        self._kernels.recurrence(
            *csr_arrays(matrix), current, scale, shift, previous, self._threads
        )

    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        # The kernel vectorises along the second panel's rows, so a much wider panel goes second.
        if 2 * y.shape[1] < x.shape[1]:
            return np.ascontiguousarray(self.gram(batch, y, x).swapaxes(1, 2))
        out = np.empty((len(batch), x.shape[1], y.shape[1]))
        self._kernels.gram(batch.offsets, x, y, out, self._threads)
        return out

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        first = panels[0]
        shape = batch.rows, matrices[0].shape[2]
        if add_to is not None:
            out = add_to
        elif overwrite and first.shape == shape:
            out = first
        else:
            out = self._empty(shape, first.dtype)
        stacks = [aligned(stack, first.dtype) for stack in matrices]
        self._kernels.rotate(
            batch.offsets, list(panels), stacks, add_to is not None, out, self._threads
        )
        return out

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        factors, inverses = np.empty((2, *grams.shape))
        self._kernels.cholesky(np.ascontiguousarray(grams), factors, inverses, self._threads)
        return factors, inverses

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return self._share_out(super().eigh, matrices)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        return self._share_out(super().svd, matrices)

    def _share_out(self, solve: Callable[[Array], Any], matrices: Array) -> Any:
        """Return solve(matrices), computed with the stack split among threads.

        LAPACK gains nothing from threads within one small matrix.
        """
        threads = min(self._threads, len(matrices), matrices.size // _MIN_ENTRIES_PER_THREAD)
        if threads < 2:
            return solve(matrices)
        with ThreadPoolExecutor(threads) as pool:
            parts = pool.map(solve, np.array_split(matrices, threads))
            return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        indptr, indices, values = csr_arrays(matrix)
        layout = rows.order, rows.blocks.offsets, columns.labels.astype(np.int32, copy=False)
        counts = np.zeros((len(rows.blocks), len(columns.blocks), 2), np.int64)
        self._kernels.count_tiles(indptr, indices, *layout, counts, self._threads)
        entries = offsets_of(counts[..., 0])
        segments = Batch(counts[..., 1].ravel())
        cursors = np.stack([entries[:-1], segments.offsets[:-1]], axis=1).reshape(counts.shape)
        index = indices.dtype
        out = (
            np.empty(segments.rows + 1, index),
            np.empty_like(indices),
            np.empty_like(values),
            np.empty(segments.rows, index),
        )
        self._kernels.fill_tiles(
            indptr,
            indices,
            values,
            *layout,
            columns.local(np).astype(index),
            scale,
            cursors,
            *out,
            self._threads,
        )
        return Tiles(*out, segments, counts[..., 0].copy(), rows.blocks, columns.blocks)

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        source, target = (batch.rows, batch.columns) if transposed else (batch.columns, batch.rows)
        out = self._empty((target.rows, panel.shape[1]), panel.dtype)
        self._kernels.tile_product(
            _arrays(batch.tiles),
            transposed,
            batch.numbers,
            source.offsets,
            panel,
            target.offsets,
            out,
            self._threads,
        )
        return out

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        out = np.empty((*tiles.counts.shape, u.shape[1], v.shape[1]))
        self._kernels.core(_arrays(tiles), u, v, out, self._threads)
        return out

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        target = tiles.column_blocks if transposed else tiles.row_blocks
        out = self._empty((target.rows, weights.shape[3]), panel.dtype)
        self._kernels.weighted_tile_sum(
            _arrays(tiles), transposed, panel, aligned(weights, panel.dtype), out, self._threads
        )
        return out


def _piece_count(entries: int, out: Array) -> int:
    """Return the number of pieces for a transposed product with this many stored entries."""
    rows, width = out.shape
    pieces = min(entries // (_PIECE_ENTRIES_PER_ROW * rows + _PIECE_BASE_ENTRIES), _MAX_PIECES)
    if width * out.itemsize <= CACHE_LINE:
        # The result is a single strip, so only a second piece can give a second thread work.
        return max(pieces, 2)
    return max(pieces, 1)


def _arrays(tiles: Tiles) -> tuple[Array, ...]:
    """Return the arrays that tile_products.cpp takes as TileArrays."""
    return (
        tiles.indptr,
        tiles.indices,
        tiles.values,
        tiles.rows,
        tiles.segments.offsets,
        tiles.row_blocks.offsets,
        tiles.column_blocks.offsets,
    )
