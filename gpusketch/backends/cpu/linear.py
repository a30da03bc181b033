"""The CPU primitives on matrices, panels and tiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..structures import Array, Batch, Operand, Partition, Sparse, TileBatch, Tiles, offsets_of
from .native import Native, aligned, csr_arrays, in_memory_order

_MOST_CANCELLING = 1e3
# Bytes of cache lines that may be scattered into.
_SCATTERED_BYTES, _SCATTERED_NARROW_BYTES = 768 << 10, 4 << 20


class CpuLinear(Native):
    def scatters(self, rows: int, row_bytes: int) -> bool:
        return 64 * rows <= (_SCATTERED_BYTES if row_bytes >= 64 else _SCATTERED_NARROW_BYTES)

    def sum_squares(self, values: Array) -> float:
        return (
            self._kernels.sum_squares(in_memory_order(values), self._threads)
            if values.size
            else 0.0
        )

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        """In one pass about a guess at the means, and a second if the guess was far off."""
        m, sparse = matrix.shape[0], sp.issparse(matrix)
        mean = np.zeros(matrix.shape[1]) if sparse else matrix[m // 2].astype(np.float64)
        for _ in range(2):
            sums, squares = self._column_sums(matrix, mean)
            with np.errstate(all="ignore"):
                mean, squares, excess = mean + sums / m, squares - sums**2 / m, squares
            if not (excess > _MOST_CANCELLING * squares).any():
                break
        return mean, np.maximum(squares, 0)

    def _column_sums(self, matrix: Operand, centres: Array) -> tuple[Array, Array]:
        if not sp.issparse(matrix):
            self._kernels.column_sums(
                matrix, centres, out := np.zeros((2, len(centres))), self._threads
            )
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
        indices, values = np.empty_like(matrix.indices), np.empty_like(matrix.data)
        self._kernels.transpose(*csr_arrays(matrix), indptr, indices, values, self._threads)
        return sp.csr_array((values, indices, indptr), matrix.shape[::-1])

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        out = self._empty((matrix.shape[0], panel.shape[1]), panel.dtype)
        if sp.issparse(matrix) and matrix.format == "csc":
            # Each piece's partial sums must cost little beside its entries.
            pieces = min(matrix.nnz // (48 * matrix.shape[0] + 16384), 16)
            pieces = max(pieces, 2 if out.itemsize * out.shape[1] <= 64 else 1)
            partial = self._empty((pieces, *out.shape), out.dtype)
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
        if 2 * y.shape[1] < x.shape[1]:  # The second panel's rows fill the vectors.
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
        first, shape, out = panels[0], (batch.rows, matrices[0].shape[2]), add_to
        if out is None:
            out = first if overwrite and first.shape == shape else self._empty(shape, first.dtype)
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
        """LAPACK gains nothing from threads within one small matrix, so they split the stack."""
        threads = min(self._threads, len(matrices), matrices.size // 4096)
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
        entries, segments = offsets_of(counts[..., 0]), Batch(counts[..., 1].ravel())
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


def _arrays(tiles: Tiles) -> tuple[Array, ...]:
    return (
        tiles.indptr,
        tiles.indices,
        tiles.values,
        tiles.rows,
        tiles.segments.offsets,
        tiles.row_blocks.offsets,
        tiles.column_blocks.offsets,
    )
