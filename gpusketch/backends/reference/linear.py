"""The reference primitives on matrices, panels and tiles."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..composed import Composed
from ..costs import CPU_COSTS
from ..cuda.runtime import to_host
from ..structures import (
    Array,
    Batch,
    Operand,
    Partition,
    Sparse,
    TileBatch,
    Tiles,
    chunks,
    offsets_of,
)
from . import philox


class NumpyLinear(Composed):
    name = "numpy"
    gpu: int | None = None
    xp: Any = np
    costs = CPU_COSTS

    def running(self, *, calls_user_code: bool = False) -> AbstractContextManager[None]:
        return nullcontext()

    def load(self, matrix: Any) -> Operand:
        return to_host(matrix)

    def to_host(self, array: Operand) -> Any:
        return to_host(array)

    def collected(self, panel: Operand) -> Operand:
        return panel

    def scatters(self, rows: int, row_bytes: int, entries: int | None = None) -> bool:
        return False

    def sum_squares(self, values: Array) -> float:
        parts = (values[rows] for rows in chunks(len(values), values[:1].size))
        with np.errstate(over="ignore", under="ignore"):
            return float(sum(np.square(part, dtype=np.float64).sum() for part in parts))

    def row_sums(self, matrix: Array) -> Array:
        return matrix.sum(axis=1, dtype=np.float64)

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        m, n = matrix.shape
        if not sp.issparse(matrix):
            mean = matrix.mean(axis=0, dtype=np.float64)
            runs = (np.square(matrix[rows] - mean).sum(axis=0) for rows in chunks(m, n))
            return mean, sum(runs, np.zeros(n))
        parts = [(matrix.indices[part], matrix.data[part]) for part in chunks(matrix.nnz)]
        sums = np.zeros(n)
        squares = np.zeros(n)
        zeros = np.full(n, float(m))  # This ends as each column's number of implicit zeros.
        for columns, values in parts:
            np.add.at(sums, columns, values.astype(np.float64))
            np.add.at(zeros, columns, -1.0)
        mean = sums / m
        for columns, values in parts:
            np.add.at(squares, columns, np.square(values - mean[columns]))
        return mean, squares + zeros * mean**2

    def column_range(self, panel: Array) -> Array:
        return np.stack([panel.min(axis=0), panel.max(axis=0)])

    def is_symmetric(self, matrix: Sparse) -> bool:
        # A small sample of entries exposes most directed graphs, which saves the transpose.
        sample = np.arange(0, matrix.nnz, matrix.nnz // 32 + 1, dtype=matrix.indptr.dtype)
        rows = matrix.indptr.searchsorted(sample, "right") - 1
        columns = matrix.indices[sample]
        if len(sample) and (matrix[columns, rows] != matrix.data[sample]).any():
            return False
        other = self.transpose(matrix).tocsr()
        parts = ("indptr", "indices", "data")
        return all(np.array_equal(getattr(matrix, part), getattr(other, part)) for part in parts)

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        panel = np.empty((rows, width), dtype)
        for part in chunks(rows, width):
            numbers = corner[0] + np.arange(part.start, part.stop)
            panel[part] = philox.gaussians(seed, stream, numbers, corner[1], width)
        return panel

    def transpose(self, matrix: Operand) -> Operand:
        return matrix.T

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        result = np.ascontiguousarray(matrix @ panel)
        result *= scale
        return result

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        previous[:] = self.product(matrix, current, scale) + shift * current - previous

    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        grams = np.zeros((len(batch), x.shape[1], y.shape[1]))
        for gram, block in zip(grams, batch.slices(), strict=True):
            for rows in chunks(block.stop - block.start, x.shape[1]):
                gram += x[block][rows].T.astype(np.float64) @ y[block][rows].astype(np.float64)
        return grams

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        dtype = panels[0].dtype
        out = np.zeros((batch.rows, matrices[0].shape[2]), dtype) if add_to is None else add_to
        for panel, stack in zip(panels, matrices, strict=True):
            for block, matrix in zip(batch.slices(), stack.astype(dtype), strict=True):
                out[block] += panel[block] @ matrix
        return out

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        factors, inverses = np.full((2, *grams.shape), np.nan)
        for b, gram in enumerate(grams):
            with suppress(np.linalg.LinAlgError):
                factor = np.linalg.cholesky(gram, upper=True)
                factors[b], inverses[b] = factor, np.linalg.inv(factor)
        return factors, inverses

    def eigh(self, matrices: Array, count: int | None = None) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        u, s, vt = np.linalg.svd(matrices)
        return u, s, vt.swapaxes(1, 2)

    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        shape = len(rows.blocks), len(columns.blocks)
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        tile = rows.labels[row].astype(np.int64) * shape[1] + columns.labels[matrix.indices]
        order = np.argsort(tile, kind="stable")
        row, tile = row[order], tile[order]
        # A segment starts wherever the row or the tile changes.
        starts = np.flatnonzero(np.diff(row, prepend=-1) | np.diff(tile, prepend=-1))
        index = matrix.indices.dtype
        return Tiles(
            indptr=np.append(starts, matrix.nnz).astype(index),
            indices=columns.local(np)[matrix.indices[order]].astype(index),
            values=matrix.data[order] * scale,
            rows=rows.local(np)[row[starts]].astype(index),
            segments=Batch(np.bincount(tile[starts], minlength=shape[0] * shape[1])),
            counts=np.bincount(tile, minlength=shape[0] * shape[1]).reshape(shape),
            row_blocks=rows.blocks,
            column_blocks=columns.blocks,
        )

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        blocks = (batch.rows if transposed else batch.columns).slices()
        places = zip(batch.block_rows, batch.block_columns, blocks, strict=True)
        tiles = ((_one_tile(batch.tiles, i, j), block) for i, j, block in places)
        return np.concatenate([(a.T if transposed else a) @ panel[block] for a, block in tiles])

    def solve_tiles(self, batch: TileBatch, solve: Any) -> list[tuple[Any, ...]]:
        return [solve(self, batch, slice(0, len(batch.numbers)))]

    def tile_energies(self, tiles: Tiles) -> Array:
        values = tiles.values[:, None]
        return self.gram(Batch(tiles.counts.ravel()), values, values).reshape(tiles.counts.shape)

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        rows, columns = tiles.row_blocks.slices(), tiles.column_blocks.slices()
        core = np.zeros((*tiles.counts.shape, u.shape[1], v.shape[1]))
        for i, j in np.argwhere(tiles.counts):
            core[i, j] = u[rows[i]].T.astype(np.float64) @ (_one_tile(tiles, i, j) @ v[columns[j]])
        return core

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        rows, columns = tiles.row_blocks.slices(), tiles.column_blocks.slices()
        size = (tiles.column_blocks if transposed else tiles.row_blocks).rows
        out = np.zeros((size, weights.shape[3]), panel.dtype)
        weights = weights.astype(panel.dtype)
        for i, j in np.argwhere(tiles.counts):
            if transposed:
                out[columns[j]] += _one_tile(tiles, i, j).T @ panel[rows[i]] @ weights[j, i]
            else:
                out[rows[i]] += _one_tile(tiles, i, j) @ panel[columns[j]] @ weights[i, j]
        return out


def _one_tile(tiles: Tiles, i: int, j: int) -> Sparse:
    """Return tile (i, j) as a CSR matrix."""
    number = i * len(tiles.column_blocks) + j
    first, last = tiles.segments.offsets[number : number + 2]
    shape = tiles.row_blocks.sizes[i], tiles.column_blocks.sizes[j]
    lengths = np.zeros(shape[0], np.int64)
    lengths[tiles.rows[first:last]] = np.diff(tiles.indptr[first : last + 1])
    entries = slice(tiles.indptr[first], tiles.indptr[last])
    return sp.csr_array((tiles.values[entries], tiles.indices[entries], offsets_of(lengths)), shape)
