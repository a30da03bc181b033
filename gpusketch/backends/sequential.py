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
from .structures import Array, HostInts, Operand

CHUNK_BYTES = 1 << 25
# Reading through unwanted rows that make up this share of a chunk costs about as much as starting
# a new read.
_MAX_GAP_SHARE = 1 / 64


def dense_spans(shape: tuple[int, ...], dtype: np.dtype[Any], together: int = 1) -> list[slice]:
    """Return slices that split a dense matrix into chunks of about CHUNK_BYTES.

    `together` is the number of rows that the file compresses as one unit. Unless a unit is larger
    than four chunks, each chunk holds whole units, so that none is decompressed twice.
    """
    step = max(1, CHUNK_BYTES // (shape[1] * dtype.itemsize))
    if together <= 4 * step:
        step = max(step // together, 1) * together
    return [slice(top, min(top + step, shape[0])) for top in range(0, shape[0], step)]


@dataclass(eq=False)
class SequentialRows(RowChunks):
    """A matrix that is read one chunk at a time.

    Only the current chunk is converted or uploaded. Tall results are held in memory.
    """

    backend: Backend
    read: Callable[[slice], Operand]
    """A function that returns any run of rows within one span, in the back end's memory."""
    spans: list[slice]
    """The rows of each chunk."""
    width: int
    dtype: np.dtype[Any]
    entries: int | None = None
    """The approximate number of stored entries if the matrix is sparse, and otherwise None."""
    sample_bytes: int = RowChunks.sample_bytes
    packed_subset: Callable[[HostInts], RowChunks] | None = None

    def __post_init__(self) -> None:
        self.shape = self.spans[-1].stop, self.width
        self.sparse = self.entries is not None

    def map(self, function: ChunkFunction, *tall: Any) -> Iterator[Any]:
        for rows in tracked(self.spans, "reading"):
            yield function(self.backend, rows, self.read(rows), *(other[rows] for other in tall))

    def map_rows(
        self, function: ChunkFunction, *tall: Any, width: int, sparse: bool = False
    ) -> Operand:
        if sparse:
            # A sparse result stays on the host: it is final, and may be too large for a GPU.
            parts = [self.backend.to_host(part) for part in self.map(function, *tall)]
            return stack_rows(parts)
        out = self.backend.xp.empty((len(self), width), self.dtype)
        for rows, part in zip(self.spans, self.map(function, *tall), strict=True):
            out[rows] = part
        return out

    def count_stored(self) -> int:
        return self.size if self.entries is None else self.entries

    def transformed(self, change: ChunkFunction) -> SequentialRows:
        subset = self.packed_subset
        return replace(
            self,
            read=lambda rows: change(self.backend, rows, self.read(rows)),
            packed_subset=(lambda rows: subset(rows).transformed(change)) if subset else None,
        )

    def around(self, rows: Array) -> SequentialRows:
        if self.packed_subset:  # Widening a whole chunk costs less than many short runs.
            return self
        rows = np.unique(rows)
        starts = [span.start for span in self.spans]
        max_gap = _MAX_GAP_SHARE * len(self) / len(starts)
        # A new run begins after a long gap, and wherever the next row is in another span.
        apart = (np.diff(rows) > max_gap) | (np.diff(np.searchsorted(starts, rows, "right")) > 0)
        # There must be at least one span, so row 0 is read if no row is wanted.
        runs = np.split(rows, np.flatnonzero(apart) + 1) if len(rows) else [np.zeros(1, int)]
        return replace(self, spans=[slice(int(run[0]), int(run[-1]) + 1) for run in runs])

    def kept(self, mask: Array) -> SequentialRows:
        backend = self.backend
        kept_rows = np.flatnonzero(mask)

        def read(rows: slice) -> Operand:
            wanted = kept_rows[rows]
            chunk = self.read(slice(int(wanted[0]), int(wanted[-1]) + 1))
            return backend.gather(
                chunk, 0, backend.load(wanted - wanted[0]), backend.xp.ones(len(wanted))
            )

        ends = np.union1d(0, np.searchsorted(kept_rows, [span.stop for span in self.spans]))
        entries = self.entries
        if entries:
            entries = entries * len(kept_rows) // len(mask)
        spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        subset = self.packed_subset
        renumbered = (lambda rows: subset(kept_rows[rows])) if subset else None
        return replace(self, read=read, spans=spans, entries=entries, packed_subset=renumbered)


def in_chunks(backend: Backend, array: Array) -> SequentialRows:
    """Return a dense in-memory array as chunks, for work that would otherwise copy all of it."""
    spans = dense_spans(array.shape, array.dtype)
    return SequentialRows(
        backend, lambda rows: backend.load(array[rows]), spans, array.shape[1], array.dtype
    )
