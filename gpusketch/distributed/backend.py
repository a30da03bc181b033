"""The back end of a Dask client: small matrices here, and tall ones on the workers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..backends.chunked import ChunkedBackend
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch
from .points import PerPoint, SpreadPoints
from .rows import DaskRows, as_dask_array
from .tiles import SpreadTiles


def _among(*panels: Any) -> DaskRows | None:
    return next((panel for panel in panels if isinstance(panel, DaskRows)), None)


class DaskBackend(SpreadTiles, ChunkedBackend):
    """A panel is spread if it has a row for each of the input's, and then is a batch of one."""

    def __init__(self, inner: Backend, matrix: DaskRows, *, spreads_sketches: bool) -> None:
        super().__init__(inner)
        self.name = f"dask:{matrix.device}"
        self._matrix, self._spreads_sketches = matrix, spreads_sketches

    def to_host(self, array: Any) -> Any:
        return array.collect() if isinstance(array, DaskRows) else array

    collected = to_host

    def points(self, data: DaskRows, weights: Array | None) -> SpreadPoints:
        return SpreadPoints(self, data, weights)

    def export(self, array: Any) -> Any:
        """Whatever has a row for each of the input's becomes a Dask array."""
        if isinstance(array, PerPoint):
            return as_dask_array(array.parts, self._matrix.blocks, (), np.empty(0, np.int32))
        if isinstance(getattr(array, "chunks", None), DaskRows):
            return array.chunks.to_dask().T
        return array.to_dask() if isinstance(array, DaskRows) else array

    def spread(self, array: Array) -> Any:
        parts, blocks = self._matrix.split(array), self._matrix.blocks
        return as_dask_array(parts, blocks, array.shape[1:], array[:0])

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Any:
        like = self._matrix
        if rows != len(like) or not self._spreads_sketches:
            return self.inner.gaussian(rows, width, dtype, seed, stream, corner)

        def draw(own: slice, backend: Backend) -> Array:
            return backend.gaussian(
                own.stop - own.start, width, dtype, seed, stream, (corner[0] + own.start, corner[1])
            )

        # Drawn inside the task that uses it, and so on the worker that holds the chunk.
        parts = [partial(draw, own) for own in like.blocks.slices()]
        return DaskRows(parts, like.blocks, width, np.dtype(dtype), like.device)

    def gram(self, batch: Batch, x: Any, y: Any) -> Array:
        if (spread := _among(x, y)) is None:
            return self.inner.gram(batch, x, y)
        return spread.sum(
            lambda backend, _, __, a, b: backend.to_host(backend.gram(Batch([len(a)]), a, b)), x, y
        )

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Any],
        matrices: Sequence[Array],
        *,
        add_to: Any = None,
        overwrite: bool = False,
    ) -> Any:
        spread = _among(*panels) if add_to is None else _among(add_to)
        if spread is None:
            return self.inner.rotate(
                batch,
                [self.collected(panel) for panel in panels],
                matrices,
                add_to=add_to,
                overwrite=overwrite,
            )

        def turn(backend: Backend, _: slice, __: Any, base: Any, *own: Any) -> Array:
            # A task must not change its inputs.
            base = None if base is None else base.copy()
            return backend.rotate(
                Batch([len(own[0])]), own, [backend.load(m) for m in matrices], add_to=base
            )

        result = spread.map_rows(turn, add_to, *panels, width=matrices[0].shape[2])
        if add_to is None:
            return result
        add_to.parts = result.parts
        return add_to

    def column_range(self, panel: Any) -> Array:
        if not isinstance(panel, DaskRows):
            return self.inner.column_range(panel)
        ranges = panel.map(lambda backend, _, chunk: backend.to_host(backend.column_range(chunk)))
        return np.stack([np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))])
