"""A tiled matrix with each block row on a worker."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from ...backends.protocol import Backend, TileSolver, partition_of
from ...backends.structures import Array, Batch, Operand, Partition, TileBatch, Tiles
from ..digest import digest
from .rows import constant, kept, run_on_worker, summed, task


class SpreadTiles:
    """The tile primitives of DaskBackend. Its Tiles hold no entries, only how to reach them."""

    def is_symmetric(self, matrix: Operand) -> bool:
        """By order-free 64-bit hashes of the entries and of their mirror images."""

        def hashes(backend: Backend, rows: slice, chunk: Any) -> int:
            entries = sp.coo_array(backend.to_host(chunk))
            i, j = entries.row.astype(np.int64) + rows.start, entries.col.astype(np.int64)
            return digest((i, j, entries.data)) - digest((j, i, entries.data))

        return sum(matrix.map(hashes)) % 2**64 == 0

    def tile(self, matrix: Operand, rows: Partition, columns: Partition, scale: float) -> Tiles:
        def by_label(backend: Backend, _: slice, chunk: Any, labels: Array) -> list[Any]:
            chunk, labels = sp.csr_array(backend.to_host(chunk)), backend.to_host(labels)
            return [chunk[labels == label] for label in range(len(rows.blocks))]

        pieces = matrix.tasks(by_label, rows.labels)
        strips = kept(
            [
                task(partial(sp.vstack, format="csr"), [piece[i] for piece in pieces])
                for i in range(len(rows.blocks))
            ]
        )
        labels, nothing = kept([constant(columns.labels)])[0], np.empty(0, matrix.dtype)

        def on_block_row(i: int, function: Callable[..., Any], *arrays: Any) -> Delayed:
            """A task that calls function(backend, block row i as Tiles, *arrays)."""
            tiled = partial(_with_tiles, function, len(columns.blocks), scale)
            return task(
                partial(run_on_worker, tiled, matrix.device), None, strips[i], labels, *arrays
            )

        tiles = Tiles(
            nothing,
            nothing,
            nothing,
            nothing,
            Batch([]),
            nothing,
            rows.blocks,
            columns.blocks,
            {"task": on_block_row},
        )
        tiles.counts = _stacked(tiles, lambda _, own: own.counts, lambda _: ())
        return tiles

    def tile_energies(self, tiles: Tiles) -> Array:
        return _stacked(tiles, lambda backend, own: backend.tile_energies(own), lambda _: ())

    def solve_tiles(self, batch: TileBatch, solve: TileSolver) -> list[tuple[Any, ...]]:
        def run(part: slice, columns: Array, backend: Backend, own: Tiles) -> tuple[Any, ...]:
            return tuple(
                map(backend.to_host, solve(backend, TileBatch(own, 0 * columns, columns), part))
            )

        rows, starts = np.unique(batch.block_rows, return_index=True)
        parts = map(slice, starts, [*starts[1:], len(batch.numbers)])
        tasks = [
            batch.tiles.cache["task"](i, partial(run, part, batch.block_columns[part]))
            for i, part in zip(rows, parts, strict=True)
        ]
        return list(dask.compute(*tasks, optimize_graph=False))

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        rows, shared = tiles.row_blocks.slices(), constant(v)
        return _stacked(
            tiles,
            lambda backend, *own: backend.core(*own),
            lambda i: (constant(u[rows[i]]), shared),
        )

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        def run(backend: Backend, own: Tiles, x: Array, w: Array) -> Array:
            return backend.to_host(backend.weighted_tile_sum(own, x, w, transposed=transposed))

        rows, shared = tiles.row_blocks.slices(), constant(panel)
        if not transposed:
            return _stacked(tiles, run, lambda i: (shared, constant(weights[i : i + 1])))
        parts = [
            tiles.cache["task"](i, run, constant(panel[own]), constant(weights[:, i : i + 1]))
            for i, own in enumerate(rows)
        ]
        return summed(parts).astype(panel.dtype)


def _with_tiles(
    function: Callable[..., Any],
    count: int,
    scale: float,
    backend: Backend,
    _: None,
    strip: Any,
    labels: Array,
    *arrays: Any,
) -> Any:
    whole = partition_of(backend, np.zeros(strip.shape[0], np.int32), 1)
    return function(
        backend, backend.tile(strip, whole, partition_of(backend, labels, count), scale), *arrays
    )


def _stacked(
    tiles: Tiles, function: Callable[..., Any], arrays_of: Callable[[int], tuple[Any, ...]]
) -> Array:
    tasks = [tiles.cache["task"](i, function, *arrays_of(i)) for i in range(len(tiles.row_blocks))]
    return np.concatenate(dask.compute(*tasks, optimize_graph=False))
