"""The requested cells of a file, gathered from its parts into whole columns."""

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
"""A column of names: a NumPy array of integers, or an Arrow array of strings."""


@dataclass(frozen=True)
class Request:
    """The columns to read as numbers and as names, counted from 0.

    If `are_nodes` is set, the names are those of a graph's nodes and may not be empty.
    """

    numbers: Sequence[int] = ()
    names: Sequence[int] = ()
    are_nodes: bool = False


@dataclass
class Part:
    """The requested cells of some rows, and the line number of each row.

    `dropped` counts the rows that were left out because of a missing value.
    """

    numbers: Array
    names: list[Names]
    lines: range | Array
    dropped: int = 0


class Growing:
    """An array that is extended in place, because joining its parts would double the memory."""

    def __init__(self) -> None:
        self._array = np.empty(0, np.int8)
        self._size = 0

    def extend(self, rows: Array) -> None:
        """Append `rows`, widening the array's dtype if they need it."""
        dtype = np.promote_types(self._array.dtype, rows.dtype)
        self._array = self._array.astype(dtype, copy=False)
        end = self._size + len(rows)
        if end > len(self._array) or not self._size:
            check_fits("Reading this file", end * rows[:1].nbytes, "Stream it instead.")
            self._array.resize((end + end // 16, *rows.shape[1:]), refcheck=False)
        self._array[self._size : end] = rows
        self._size = end

    def finish(self) -> Array:
        """Return the array, trimmed to its size, and drop this object's reference to it."""
        array = self._array
        self._array = np.empty(0, np.int8)
        array.resize((self._size, *array.shape[1:]), refcheck=False)
        return array


class _GrowingNames:
    """A growing column of names, which are kept as integers until a part has strings."""

    def __init__(self) -> None:
        self._integers = Growing()
        self._strings: list[Any] = []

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
    """Return the names as a chunked Arrow array of strings."""
    if isinstance(names, pa.ChunkedArray):
        return names
    pieces = [names]
    if isinstance(names, np.ndarray):
        # Convert in pieces, because one Arrow array holds only 2 GB of text.
        pieces = [pa.array(piece) for piece in np.array_split(names, 1 + len(names) // 2**24)]
    return pa.chunked_array([piece.cast(pa.string()) for piece in pieces])


def as_array(names: Names) -> Array:
    """Return the names as a NumPy array of int64 or of Python strings."""
    if isinstance(names, np.ndarray):
        return names.astype(np.int64)
    return np.array(names.to_numpy(zero_copy_only=False))


def narrowed(integers: Array) -> Array:
    """Return the integers as int32 if they fit, and otherwise as int64."""
    fits = not len(integers) or (integers.min() > -(2**31) and integers.max() < 2**31)
    return integers.astype(np.int32 if fits else np.int64)


@dataclass
class Places:
    """A map from each row to its place in the file, such as "line 12", for messages."""

    unit: str = "line"
    _starts: list[int] = field(default_factory=lambda: [0])
    _lines: list[range | Array] = field(default_factory=list)

    def extend(self, lines: range | Array) -> None:
        """Record the line numbers of the next rows, as a range if they are consecutive."""
        if len(lines) and lines[-1] - lines[0] == len(lines) - 1:
            lines = range(lines[0], lines[-1] + 1)
        self._starts.append(self._starts[-1] + len(lines))
        self._lines.append(lines)

    def __call__(self, row: int) -> str:
        part = bisect_right(self._starts, row) - 1
        return f"{self.unit} {self._lines[part][row - self._starts[part]]}"


def gathered(parts: Iterable[Part], request: Request, places: Places) -> Part:
    """Return the parts joined into one, and record their line numbers in `places`."""
    numbers = Growing()
    names = [_GrowingNames() for _ in request.names]
    dropped = 0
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
