"""The CUDA primitives on tiled matrices. See protocol.py."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..structures import Array, Batch, Partition, Sparse, TileBatch, Tiles, offsets_of
from .entries import run_numbers
from .panels import PanelPrimitives
from .products import TileTables
from .sums import SumPrimitives

_ENTRIES_PER_WARP = 4096


@dataclass
class _Span:
    """Consecutive segments, few enough that a panel with a row for each fits in memory."""

    segments: range
    by_tile: Batch
    """The split of these segments into one block per tile."""
    rows: Array
    """Each segment's row in the whole reordered matrix."""
    collector: tuple[Array, Array, Array] | None = None
    """The 0/1 CSR matrix that adds up each row's segments."""


def _key_type(count: int) -> Any:
    """Return the narrowest sort key type that holds `count`. A sort takes a pass for each byte."""
    return next(kind for kind in (np.int16, np.int32, np.int64) if count <= np.iinfo(kind).max)


class TiledPrimitives(SumPrimitives, PanelPrimitives):
    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        """Regroup the entries by a stable sort on the tile alone, since they come in row order."""
        xp = self.xp
        index = matrix.indices.dtype
        row = run_numbers(matrix.indptr, matrix.nnz)
        key = _key_type(len(rows.blocks) * len(columns.blocks))
        tile = (rows.labels.astype(key) * len(columns.blocks))[row]
        tile += columns.labels.astype(key)[matrix.indices]
        order = xp.argsort(tile)
        row = rows.local(xp).astype(index)[row[order]]
        column = columns.local(xp).astype(index)[matrix.indices[order]]
        entries = tile[order], row, column, matrix.data[order] * scale
        return self._segmented(*entries, rows.blocks, columns.blocks)

    def _transposed(self, tiles: Tiles) -> Tiles:
        """Return the tiles of the transposed matrix.

        They are cached as a second copy, because scattering would need float atomics. A tile's
        entries come in row order, so a stable sort by new tile and new row is enough.
        """
        if "transposed" not in tiles.cache:
            xp = self.xp
            r, c = tiles.counts.shape
            segment = run_numbers(tiles.indptr, len(tiles.values))
            tile = self._segment_tiles(tiles)
            # Each new tile has its own range of keys, with one key for each of its rows.
            first_keys = offsets_of(np.repeat(tiles.column_blocks.sizes, r))
            tile = (tile % c * r + tile // c).astype(_key_type(r * c))
            key = _key_type(max(int(first_keys[-1]), 2**15))
            order = xp.argsort(
                xp.asarray(first_keys.astype(key))[tile][segment] + tiles.indices.astype(key)
            )
            segment = segment[order]
            entries = tile[segment], tiles.indices[order], tiles.rows[segment], tiles.values[order]
            tiles.cache["transposed"] = self._segmented(
                *entries, tiles.column_blocks, tiles.row_blocks
            )
        return tiles.cache["transposed"]

    def _segmented(
        self, tile: Array, row: Array, column: Array, values: Array, rows: Batch, columns: Batch
    ) -> Tiles:
        """Return the Tiles made of these entries, which must be sorted by tile and then by row."""
        xp = self.xp
        shape = len(rows), len(columns)
        # before[e] is the number of segments that begin before entry e.
        before = xp.ones(len(row) + 1, column.dtype)
        before[0] = 0
        before[2:] = (tile[1:] != tile[:-1]) | (row[1:] != row[:-1])
        before = before.cumsum(dtype=column.dtype)
        bounds = xp.searchsorted(tile, xp.arange(shape[0] * shape[1] + 1, dtype=tile.dtype))
        segments, entries = np.diff(xp.stack([before[bounds], bounds]).get())
        indptr = (
            xp.searchsorted(before, xp.arange(segments.sum() + 1, dtype=column.dtype), "right") - 1
        )
        csr = indptr.astype(column.dtype), column, values
        return Tiles(*csr, row[indptr[:-1]], Batch(segments), entries.reshape(shape), rows, columns)

    def _segment_tiles(self, tiles: Tiles) -> Array:
        """Return the number of each segment's tile."""
        return run_numbers(self._tile_starts(tiles), tiles.segments.rows)

    def _tile_starts(self, tiles: Tiles) -> Array:
        """Return the offsets at which the tiles' segments start, cached on the GPU."""
        if "starts" not in tiles.cache:
            tiles.cache["starts"] = self.xp.asarray(tiles.segments.offsets)
        return tiles.cache["starts"]

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        tiles = self._transposed(batch.tiles) if transposed else batch.tiles
        if transposed not in batch.cache:
            used = TileBatch(tiles, batch.block_columns, batch.block_rows) if transposed else batch
            # Tiles outside the batch keep the -1, which makes the kernel skip them.
            places = np.full((tiles.counts.size, 2), -1, np.int64)
            places[used.numbers] = np.stack(
                [used.columns.offsets[:-1], used.rows.offsets[:-1]], axis=1
            )
            batch.cache[transposed] = self._tables(tiles, places)
        out_blocks = batch.columns if transposed else batch.rows
        out = self.xp.zeros((out_blocks.rows, panel.shape[1]), panel.dtype)
        csr = tiles.indptr, tiles.indices, tiles.values
        return self._csr_product(
            csr, panel, tables=batch.cache[transposed], local_rows=tiles.rows, out=out
        )

    def _tables(self, tiles: Tiles, places: Array) -> TileTables:
        return TileTables(self._tile_starts(tiles), len(places), self.xp.asarray(places))

    def solve_tiles(self, batch: TileBatch, solve: Any) -> list[tuple[Any, ...]]:
        return [solve(self, batch, slice(0, len(batch.numbers)))]

    def tile_energies(self, tiles: Tiles) -> Array:
        """Sum short runs first and then the tiles, as a few tiles may hold nearly all entries."""
        bounds = offsets_of(tiles.counts.ravel())
        cuts = np.union1d(bounds, np.arange(0, bounds[-1], _ENTRIES_PER_WARP))
        parts = self._run_sums(tiles.values, self.xp.asarray(cuts), None, squared=True)
        firsts = self.xp.asarray(np.searchsorted(cuts, bounds))
        sums = self._run_sums(self.xp.ascontiguousarray(parts), firsts, None, squared=False)
        return sums.reshape(tiles.counts.shape)

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        out = self.xp.zeros((*tiles.counts.shape, u.shape[1], v.shape[1]))
        for span, products in self._segment_products(tiles, v):
            self._add_gram(span.by_tile, u, span.rows, products, out)
        return out

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        xp = self.xp
        if transposed:
            tiles = self._transposed(tiles)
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
        """Yield each span, and the products of its segments with their blocks of the panel."""
        places = np.zeros((*tiles.counts.shape, 2), np.int64)
        places[..., 0] = tiles.column_blocks.offsets[:-1]
        csr = tiles.indptr, tiles.indices, tiles.values
        tables = self._tables(tiles, places.reshape(-1, 2))
        for span in self._spans(tiles, panel[:1].nbytes):
            yield span, self._csr_product(csr, panel, rows=span.segments, tables=tables)

    def _spans(self, tiles: Tiles, row_bytes: int) -> list[_Span]:
        """Return the segments in spans that fit in memory. The first call's result is cached."""
        if "spans" not in tiles.cache:
            first_rows = self.xp.asarray(
                np.repeat(tiles.row_blocks.offsets[:-1], len(tiles.column_blocks))
            )
            rows = first_rows[self._segment_tiles(tiles)] + tiles.rows
            total = tiles.segments.rows
            # The step is a power of two, so that small changes in free memory do not change the
            # order of summation, and with it the rounding.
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
