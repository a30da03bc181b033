"""Memory-mapped arrays, read a chunk of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..backends.chunked import ChunkFunction, RowChunks, stack_rows
from ..backends.protocol import Backend
from ..backends.structures import Array
from ..progress import tracked
from .convert import as_floats, check_shape, working_dtype

CHUNK_BYTES = 1 << 26


class MappedRows(RowChunks):
    """Only the current chunk is converted or uploaded. Tall results are held in memory."""

    sparse = False

    def __init__(
        self,
        backend: Backend,
        array: Array,
        name: str,
        changes: tuple[Callable[[Any, int], Any], ...] = (),
    ) -> None:
        check_shape(array.shape, name)
        self.shape, self.dtype = array.shape, working_dtype(array.dtype, name)
        self._backend, self._array, self._name, self._changes = (
            backend,
            np.asarray(array) if isinstance(array, np.memmap) else array,
            name,
            changes,
        )

    def _results(
        self, function: ChunkFunction, tall: tuple[Any, ...]
    ) -> Iterator[tuple[slice, Any]]:
        step = max(1, CHUNK_BYTES // (self.shape[1] * self.dtype.itemsize))
        for start in tracked(range(0, len(self), step), "reading"):
            rows = slice(start, min(start + step, len(self)))
            chunk = self._backend.load(as_floats(self._array[rows], self._name))
            for change in self._changes:
                chunk = change(chunk, start)
            yield rows, function(self._backend, rows, chunk, *(other[rows] for other in tall))

    def map(self, function: ChunkFunction, *tall: Any) -> Iterator[Any]:
        return (result for _, result in self._results(function, tall))

    def map_rows(
        self, function: ChunkFunction, *tall: Any, width: int, sparse: bool = False
    ) -> Any:
        if sparse:
            # These stay on the host: they are final, and may be too large for a GPU.
            return stack_rows([self._backend.to_host(part) for part in self.map(function, *tall)])
        out = self._backend.xp.empty((len(self), width), self.dtype)
        for rows, part in self._results(function, tall):
            out[rows] = part
        return out

    def transformed(self, change: Callable[[Any, int], Any]) -> MappedRows:
        return MappedRows(self._backend, self._array, self._name, (*self._changes, change))
