"""The CPU primitives on a matrix that is regrouped into tiles."""

from __future__ import annotations

import numpy as np

from ..structures import Array, Batch, Partition, Sparse, TileBatch, Tiles, offsets_of
from .native import Native, aligned, csr_arrays


class CpuTiles(Native):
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
