"""Chunks of rows that one process reads in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.progress import tracked
from .chunked import ChunkFunction, RowChunks, stack_rows
from .protocol import Backend
from .structures import Array, Operand

CHUNK_BYTES = 1 << 25
# Reading past this share of a chunk costs about as much as asking anew.
_GAP = 1 / 64


def dense_spans(shape: tuple[int, ...], dtype: np.dtype[Any], together: int = 1) -> list[slice]:
    """Rows that are compressed `together` stay so, if they fit, lest each be unpacked twice."""
    step = max(1, CHUNK_BYTES // (shape[1] * dtype.itemsize))
    step = max(step // together, 1) * together if together <= 4 * step else step
    return [slice(top, min(top + step, shape[0])) for top in range(0, shape[0], step)]


@dataclass(eq=False)
class SequentialRows(RowChunks):
    """Only the current chunk is converted or uploaded. Tall results are held in memory."""

    backend: Backend
    read: Callable[[slice], Operand]
    """Any run of rows within a span, in the back end's memory."""
    spans: list[slice]
    width: int
    dtype: np.dtype[Any]
    entries: int | None = None
    """About how many are stored, if the rows are sparse."""

    def __post_init__(self) -> None:
        self.shape, self.sparse = (self.spans[-1].stop, self.width), self.entries is not None

    def map(self, function: ChunkFunction, *tall: Any) -> Iterator[Any]:
        for rows in tracked(self.spans, "reading"):
            yield function(self.backend, rows, self.read(rows), *(other[rows] for other in tall))

    def map_rows(
        self, function: ChunkFunction, *tall: Any, width: int, sparse: bool = False
    ) -> Operand:
        if sparse:
            parts = [self.backend.to_host(part) for part in self.map(function, *tall)]
            return stack_rows(parts)  # On the host: it is final, and may be too large for a GPU.
        out = self.backend.xp.empty((len(self), width), self.dtype)
        for rows, part in zip(self.spans, self.map(function, *tall), strict=True):
            out[rows] = part
        return out

    def count_stored(self) -> int:
        return self.size if self.entries is None else self.entries

    def transformed(self, change: ChunkFunction) -> SequentialRows:
        return replace(self, read=lambda rows: change(self.backend, rows, self.read(rows)))

    def around(self, rows: Array) -> SequentialRows:
        rows, starts = np.unique(rows), [span.start for span in self.spans]
        gap = _GAP * len(self) / len(starts)
        apart = (np.diff(rows) > gap) | (np.diff(np.searchsorted(starts, rows, "right")) > 0)
        runs = np.split(rows, np.flatnonzero(apart) + 1) if len(rows) else [np.zeros(1, int)]
        return replace(self, spans=[slice(int(run[0]), int(run[-1]) + 1) for run in runs])

    def kept(self, mask: Array) -> SequentialRows:
        backend, places = self.backend, np.flatnonzero(mask)

        def read(rows: slice) -> Operand:
            own = places[rows]
            chunk = self.read(slice(int(own[0]), int(own[-1]) + 1))
            return backend.gather(chunk, 0, backend.load(own - own[0]), backend.xp.ones(len(own)))

        ends = np.union1d(0, np.searchsorted(places, [span.stop for span in self.spans]))
        entries = self.entries and self.entries * len(places) // len(mask)
        spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        return replace(self, read=read, spans=spans, entries=entries)


def in_chunks(backend: Backend, array: Array) -> SequentialRows:
    """A dense array in memory, for work that would otherwise copy all of it."""
    spans = dense_spans(array.shape, array.dtype)
    return SequentialRows(
        backend, lambda rows: backend.load(array[rows]), spans, array.shape[1], array.dtype
    )
