"""The back end of a Dask client, which keeps small matrices itself and tall ones on workers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...backends.chunked import ChunkedBackend, chunked_among
from ...backends.protocol import Backend
from ...backends.structures import Array, Batch
from .rows import DaskRows
from .tiles import SpreadTiles


class DaskBackend(SpreadTiles, ChunkedBackend):
    """A back end whose panels are spread over the workers if they have a row per input row.

    A panel that is spread is always a batch of one.
    """

    def __init__(self, inner: Backend, matrix: DaskRows, *, spreads_sketches: bool) -> None:
        super().__init__(inner)
        self.name = f"dask:{matrix.device}"
        self._matrix = matrix
        self._spreads_sketches = spreads_sketches

    def to_host(self, array: Any) -> Any:
        return array.collect() if isinstance(array, DaskRows) else array

    def collected(self, panel: Any) -> Any:
        return self.to_host(panel)

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Any:
        matrix = self._matrix
        if rows != len(matrix) or not self._spreads_sketches:
            return self.inner.gaussian(rows, width, dtype, seed, stream, corner)

        def draw(span: slice, backend: Backend) -> Array:
            span_corner = (corner[0] + span.start, corner[1])
            return backend.gaussian(span.stop - span.start, width, dtype, seed, stream, span_corner)

        # Each part is drawn inside the task that uses it, and so on the worker with that chunk.
        parts = [partial(draw, span) for span in matrix.blocks.slices()]
        return DaskRows(parts, matrix.blocks, width, np.dtype(dtype), matrix.device)

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Any],
        matrices: Sequence[Array],
        *,
        add_to: Any = None,
        overwrite: bool = False,
    ) -> Any:
        spread = chunked_among(*panels) if add_to is None else chunked_among(add_to)
        if spread is None:
            return self.inner.rotate(
                batch,
                [self.collected(panel) for panel in panels],
                matrices,
                add_to=add_to,
                overwrite=overwrite,
            )

        def rotate_chunk(backend: Backend, _: slice, __: Any, base: Any, *chunks: Any) -> Array:
            # A task must not change its inputs.
            base = None if base is None else base.copy()
            return backend.rotate(
                Batch([len(chunks[0])]), chunks, [backend.load(m) for m in matrices], add_to=base
            )

        result = spread.map_rows(rotate_chunk, add_to, *panels, width=matrices[0].shape[2])
        if add_to is None:
            return result
        add_to.parts = result.parts
        return add_to

    def column_range(self, panel: Any) -> Array:
        if not isinstance(panel, DaskRows):
            return self.inner.column_range(panel)
        ranges = panel.map(lambda backend, _, chunk: backend.to_host(backend.column_range(chunk)))
        return np.stack([np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))])
