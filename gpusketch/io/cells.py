"""The cells that were asked for, gathered from the parts of a file."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..backends.structures import Array
from ..core.limits import check_fits

Names = Any
"""A NumPy array of integers, or Arrow's strings."""


@dataclass(frozen=True)
class Request:
    """Columns, counted from 0. Nodes are names that may not be empty."""

    numbers: Sequence[int] = ()
    names: Sequence[int] = ()
    are_nodes: bool = False


@dataclass
class Part:
    numbers: Array
    names: list[Names]
    lines: range | Array
    dropped: int = 0


class Growing:
    """An array that is extended in place, where joining its parts would double the memory."""

    def __init__(self) -> None:
        self._array, self._size = np.empty(0, np.int8), 0

    def extend(self, rows: Array) -> None:
        wide = np.promote_types(self._array.dtype, rows.dtype)
        self._array, end = self._array.astype(wide, copy=False), self._size + len(rows)
        if end > len(self._array) or not self._size:
            check_fits("Reading this file", end * rows[:1].nbytes, "Stream it instead.")
            self._array.resize((end + end // 16, *rows.shape[1:]), refcheck=False)
        self._array[self._size : end] = rows
        self._size = end

    def finish(self) -> Array:
        array, self._array = self._array, np.empty(0, np.int8)
        array.resize((self._size, *array.shape[1:]), refcheck=False)
        return array


class _GrowingNames:
    """Integers until a part has another name."""

    def __init__(self) -> None:
        self._integers, self._strings = Growing(), list[Any]()

    def extend(self, names: Names) -> None:
        if isinstance(names, np.ndarray) and not self._strings:
            self._integers.extend(names)
        else:
            self._strings += as_strings(names).chunks

    def finish(self) -> Names:
        integers = self._integers.finish()
        if not self._strings:
            return integers
        return pa.chunked_array([*as_strings(integers).chunks, *self._strings])


def as_strings(names: Names) -> Any:
    if isinstance(names, pa.ChunkedArray):
        return names
    pieces = [names]
    if isinstance(names, np.ndarray):  # In pieces, as one Arrow array holds only 2 GB of text.
        pieces = [pa.array(piece) for piece in np.array_split(names, 1 + len(names) // 2**24)]
    return pa.chunked_array([piece.cast(pa.string()) for piece in pieces])


def as_array(names: Names) -> Array:
    if isinstance(names, np.ndarray):
        return names.astype(np.int64)
    return np.array(names.to_numpy(zero_copy_only=False))


def narrowed(integers: Array) -> Array:
    fits = not len(integers) or (integers.min() > -(2**31) and integers.max() < 2**31)
    return integers.astype(np.int32 if fits else np.int64)


@dataclass
class Places:
    """The line that each row came from."""

    unit: str = "line"
    _starts: list[int] = field(default_factory=lambda: [0])
    _lines: list[range | Array] = field(default_factory=list)

    def extend(self, lines: range | Array) -> None:
        if len(lines) and lines[-1] - lines[0] == len(lines) - 1:
            lines = range(lines[0], lines[-1] + 1)
        self._starts.append(self._starts[-1] + len(lines))
        self._lines.append(lines)

    def __call__(self, row: int) -> str:
        part = bisect_right(self._starts, row) - 1
        return f"{self.unit} {self._lines[part][row - self._starts[part]]}"


def gathered(parts: Iterable[Part], request: Request, places: Places) -> Part:
    """One part of them all. `places` learns their lines."""
    numbers, names, dropped = Growing(), [_GrowingNames() for _ in request.names], 0
    numbers.extend(np.empty((0, len(request.numbers)), np.float32))
    for part in parts:
        numbers.extend(part.numbers)
        for column, more in zip(names, part.names, strict=True):
            column.extend(more)
        places.extend(part.lines)
        dropped += part.dropped
    pa.default_memory_pool().release_unused()
    table = numbers.finish()
    return Part(table, [column.finish() for column in names], range(len(table)), dropped)
