"""The CUDA primitives on tiled matrices. See protocol.py."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..structures import Array, Batch, Partition, Sparse, TileBatch, Tiles
from .dense import DensePrimitives


@dataclass
class _Span:
    """Consecutive segments, few enough that a panel with a row for each fits in memory."""

    segments: range
    by_tile: Batch
    rows: Array
    """Each segment's row among all the rows."""
    collector: tuple[Array, Array, Array] | None = None
    """The 0/1 CSR matrix that adds up each row's segments."""


class TiledPrimitives(DensePrimitives):
    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        xp, row = self.xp, self._run_numbers(matrix.indptr, matrix.nnz)
        tile = (
            rows.labels[row].astype(np.int64) * len(columns.blocks) + columns.labels[matrix.indices]
        )
        local_rows, local_columns = (
            p.local(xp).astype(matrix.indices.dtype) for p in (rows, columns)
        )
        entries = local_rows[row], local_columns[matrix.indices], matrix.data * scale
        return self._group(tile, *entries, rows.blocks, columns.blocks)

    def _transposed(self, tiles: Tiles) -> Tiles:
        """Kept as a second copy, because scattering would need float atomics."""
        if "transposed" not in tiles.cache:
            segment = self._run_numbers(tiles.indptr, len(tiles.values))
            tile, (r, c) = self._segment_tiles(tiles)[segment], tiles.counts.shape
            tiles.cache["transposed"] = self._group(
                tile % c * r + tile // c,
                tiles.indices,
                tiles.rows[segment],
                tiles.values,
                tiles.column_blocks,
                tiles.row_blocks,
            )
        return tiles.cache["transposed"]

    def _group(
        self,
        tile: Array,
        row: Array,
        column: Array,
        values: Array,
        row_blocks: Batch,
        column_blocks: Batch,
    ) -> Tiles:
        xp, index, height = self.xp, column.dtype, int(row_blocks.sizes.max())
        shape = len(row_blocks), len(column_blocks)
        keys = tile * height + row
        order = xp.argsort(keys)  # CuPy's sorts are stable.
        keys = keys[order]
        opens = xp.ones(len(keys) + 1, bool)
        opens[1:-1] = keys[1:] != keys[:-1]
        indptr = xp.flatnonzero(opens)
        keys = keys[indptr[:-1]]
        starts = xp.searchsorted(keys, xp.arange(shape[0] * shape[1] + 1) * height)
        segments, entries = np.diff(xp.stack([starts, indptr[starts]]).get())
        return Tiles(
            indptr.astype(index),
            column[order],
            values[order],
            (keys % height).astype(index),
            Batch(segments),
            entries.reshape(shape),
            row_blocks,
            column_blocks,
        )

    def _run_numbers(self, starts: Array, items: int) -> Array:
        """The run that each item lies in. `repeat` would synchronise."""
        return self.xp.searchsorted(starts, self.xp.arange(items, dtype=starts.dtype), "right") - 1

    def _segment_tiles(self, tiles: Tiles) -> Array:
        return self._run_numbers(self._tile_starts(tiles), tiles.segments.rows)

    def _tile_starts(self, tiles: Tiles) -> Array:
        if "starts" not in tiles.cache:
            tiles.cache["starts"] = self.xp.asarray(tiles.segments.offsets)
        return tiles.cache["starts"]

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        tiles = self._transposed(batch.tiles) if transposed else batch.tiles
        if transposed not in batch.cache:
            own = TileBatch(tiles, batch.block_columns, batch.block_rows) if transposed else batch
            places = np.full((tiles.counts.size, 2), -1, np.int64)
            places[own.numbers] = np.stack(
                [own.columns.offsets[:-1], own.rows.offsets[:-1]], axis=1
            )
            batch.cache[transposed] = self._tables(tiles, places)
        out = self.xp.zeros(
            ((batch.columns if transposed else batch.rows).rows, panel.shape[1]), panel.dtype
        )
        csr = tiles.indptr, tiles.indices, tiles.values
        return self._csr_product(
            csr, panel, tables=batch.cache[transposed], local_rows=tiles.rows, out=out
        )

    def _tables(self, tiles: Tiles, places: Array) -> tuple[Array, int, Array]:
        return self._tile_starts(tiles), len(places), self.xp.asarray(places)

    def solve_tiles(self, batch: TileBatch, solve: Any) -> list[tuple[Any, ...]]:
        return [solve(self, batch, slice(0, len(batch.numbers)))]

    def tile_energies(self, tiles: Tiles) -> Array:
        by_segment = self._run_sums(tiles.values, tiles.indptr, 0, None, squared=True)
        return self._run_sums(by_segment, self._tile_starts(tiles), 0, None, squared=False).reshape(
            tiles.counts.shape
        )

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        out = self.xp.zeros((*tiles.counts.shape, u.shape[1], v.shape[1]))
        for span, products in self._segment_products(tiles, v):
            self._add_gram(span.by_tile, u, span.rows, products, out)
        return out

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        xp, tiles = self.xp, self._transposed(tiles) if transposed else tiles
        weights = xp.ascontiguousarray(weights, panel.dtype).reshape(-1, *weights.shape[2:])
        out = xp.zeros((tiles.row_blocks.rows, weights.shape[2]), panel.dtype)
        for span, products in self._segment_products(tiles, panel):
            if span.collector is None:
                order = xp.argsort(span.rows)
                indptr = xp.searchsorted(span.rows[order], xp.arange(len(out) + 1))
                span.collector = indptr, order, xp.ones(len(order), panel.dtype)
            out += self._csr_product(
                span.collector, self.rotate(span.by_tile, [products], [weights])
            )
        return out

    def _segment_products(self, tiles: Tiles, panel: Array) -> Iterator[tuple[_Span, Array]]:
        """Each segment times its block of the panel, a span at a time."""
        places = np.zeros((*tiles.counts.shape, 2), np.int64)
        places[..., 0] = tiles.column_blocks.offsets[:-1]
        csr, tables = (
            (tiles.indptr, tiles.indices, tiles.values),
            self._tables(tiles, places.reshape(-1, 2)),
        )
        for span in self._spans(tiles, panel[:1].nbytes):
            yield span, self._csr_product(csr, panel, rows=span.segments, tables=tables)

    def _spans(self, tiles: Tiles, row_bytes: int) -> list[_Span]:
        if "spans" not in tiles.cache:
            tops = self.xp.asarray(
                np.repeat(tiles.row_blocks.offsets[:-1], len(tiles.column_blocks))
            )
            rows, total = tops[self._segment_tiles(tiles)] + tiles.rows, tiles.segments.rows
            # A power of two, so that small changes in free memory do not change the rounding.
            step = 2 ** (self.free_bytes() // (16 * row_bytes)).bit_length()
            tiles.cache["spans"] = [
                _Span(
                    range(start, min(start + step, total)),
                    Batch(np.diff(np.clip(tiles.segments.offsets, start, start + step))),
                    rows[start : start + step],
                )
                for start in range(0, total, step)
            ]
        return tiles.cache["spans"]
