"""The requested cells of a file, gathered from its parts into whole columns."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..backends.cpu.text import NameTable
from ..backends.structures import Array
from ..core.limits import check_fits, check_projected, memory_bytes

# A growing array is moved to one of its projected size with this margin, as pages that stay
# untouched cost nothing. The copy pays only if the new array is at least so many times as large.
_MARGIN = 1.5
_LEAST_GROWTH = 3
_MOST_RESERVED = 1 / 8  # This share of the memory bounds what a wrong projection can reserve.
_TOO_LARGE = "Keep fewer columns, or stream it instead."
Names = Any
"""A column of names: a NumPy array of integers, or an Arrow array of strings.

A whole column of nodes, in which names recur, is a dictionary array instead of plain strings.
"""


@dataclass(frozen=True)
class Request:
    """The columns to read as numbers and as names, counted from 0.

    If `are_nodes` is set, the first two names are those of an edge's ends and may not be empty.
    """

    numbers: Sequence[int] = ()
    names: Sequence[int] = ()
    are_nodes: bool = False

    @property
    def nodes(self) -> Sequence[int]:
        return self.names[:2] if self.are_nodes else ()


@dataclass
class Part:
    """The requested cells of some rows, and the line number of each row.

    `dropped` counts the rows that were left out because of a missing value. `gaps` has an entry for
    each of those and for each empty row: the number of kept rows before it. `share` is the share of
    the file that lies before the part's end, or 1 if that is unknown.
    """

    numbers: Array
    names: list[Names]
    lines: range | Array
    dropped: int = 0
    gaps: Array = field(default_factory=lambda: np.empty(0, int))
    share: float = 1.0

    def keeping(self, kept: Array) -> Part:
        """Return the part with only the rows that a mask marks. The others count as dropped."""
        if kept.all():
            return self
        rows, dropped = np.flatnonzero(kept), np.flatnonzero(~kept)
        return Part(
            self.numbers[rows],
            [names.take(rows) for names in self.names],
            np.asarray(self.lines)[rows],
            self.dropped + len(dropped),
            rows.searchsorted(np.sort(np.r_[self.gaps, dropped])),
            self.share,
        )


class Growing:
    """An array that is extended in place, because joining its parts would double the memory."""

    def __init__(self) -> None:
        self._array = np.empty(0, np.int8)
        self._size = 0

    def extend(self, rows: Array, share: float = 1.0) -> None:
        """Append `rows`, widening the dtype if they need it. They complete `share` of the whole."""
        dtype = np.promote_types(self._array.dtype, rows.dtype)
        end = self._size + len(rows)
        if dtype != self._array.dtype:
            self._array = self._array[: self._size].astype(dtype)
        if end > len(self._array) or not self._size:
            row_bytes = dtype.itemsize * math.prod(rows.shape[1:])
            check_fits("Reading this file", end * row_bytes, _TOO_LARGE)
            expected = min(
                _MARGIN * end / share, _MOST_RESERVED * memory_bytes() / (row_bytes or 1)
            )
            if self._size and expected > _LEAST_GROWTH * end:
                # A new array gets huge pages and is not zeroed, which pays for the small copy.
                larger = np.empty((int(expected), *rows.shape[1:]), dtype)
                larger[: self._size] = self._array[: self._size]
                self._array = larger
            else:
                self._array.resize((end + end // 16, *rows.shape[1:]), refcheck=False)
        self._array[self._size : end] = rows
        self._size = end

    def finish(self) -> Array:
        """Return the array, trimmed to its size, and leave this object empty."""
        array = self._array
        self._array = np.empty(0, np.int8)
        array.resize((self._size, *array.shape[1:]), refcheck=False)
        self._size = 0
        return array


class _GrowingNames:
    """A growing column of names, which are kept as integers until a part has strings."""

    def __init__(self) -> None:
        self._integers = Growing()
        self._strings: list[Any] = []

    def extend(self, names: Names, share: float) -> None:
        if isinstance(names, np.ndarray) and not self._strings:
            self._integers.extend(names, share)
        else:
            self._strings += as_strings(names).chunks

    def finish(self) -> Names:
        integers = self._integers.finish()
        if not self._strings:
            return integers
        return pa.chunked_array([*as_strings(integers).chunks, *self._strings])


class _GrowingNodes:
    """A growing column of names that recur. Once a part has strings, they go into a `NameTable`."""

    def __init__(self, table: NameTable) -> None:
        self._table = table
        self._numbers = Growing()
        self._has_strings = False

    def extend(self, names: Names, share: float) -> None:
        if not self._has_strings and not isinstance(names, np.ndarray):
            self._has_strings = True
            self.extend(self._numbers.finish(), share)
        if not self._has_strings:
            return self._numbers.extend(names, share)
        for chunk in as_strings(names).chunks if isinstance(names, np.ndarray) else [names]:
            self._numbers.extend(self._table.numbers(*buffers_of(chunk)), share)
        return None

    def finish(self) -> Names:
        numbers = self._numbers.finish()
        if not self._has_strings:
            return numbers
        return pa.DictionaryArray.from_arrays(numbers, strings_of(*self._table.names), safe=False)


def strings_of(offsets: Array, characters: Array) -> Any:
    """Return the Arrow array of strings that has these buffers, without copying them."""
    kind = pa.string() if offsets.dtype == np.int32 else pa.large_string()
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(characters)]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


def buffers_of(strings: Any) -> tuple[Array, Array]:
    """Return the offsets, from zero, and the characters of an Arrow array of strings."""
    if not len(strings):
        return np.zeros(1, np.int64), np.empty(0, np.uint8)
    _, offsets, characters = strings.buffers()
    kind = np.int32 if strings.type == pa.string() else np.int64
    bounds = np.frombuffer(offsets, kind, strings.offset + len(strings) + 1)[strings.offset :]
    starts = np.subtract(bounds, bounds[0], dtype=np.int64)
    return starts, np.frombuffer(characters or b"", np.uint8)[bounds[0] : bounds[-1]]


def as_strings(names: Names) -> Any:
    """Return the names as a chunked Arrow array of strings."""
    if isinstance(names, pa.ChunkedArray):
        return names
    # Convert in pieces, because one Arrow array holds only 2 GB of text.
    pieces = (names[start : start + 2**22] for start in range(0, len(names), 2**22))
    arrays = (pa.array(piece) if isinstance(piece, np.ndarray) else piece for piece in pieces)
    return pa.chunked_array([array.cast(pa.string()) for array in arrays], pa.string())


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
    nodes = NameTable()
    names: list[_GrowingNodes | _GrowingNames] = [_GrowingNodes(nodes) for _ in request.nodes]
    names += [_GrowingNames() for _ in request.names[len(names) :]]
    gaps = [np.empty(0, int)]
    rows = dropped = held = 0
    numbers.extend(np.empty((0, len(request.numbers)), np.float32))
    for part in parts:
        held += part.numbers.nbytes + 4 * len(names) * len(part.lines)
        check_projected("Reading this file", held, part.share, _TOO_LARGE)
        numbers.extend(part.numbers, part.share)
        for column, more in zip(names, part.names, strict=True):
            column.extend(more, part.share)
        places.extend(part.lines)
        gaps.append(rows + part.gaps)
        rows += len(part.lines)
        dropped += part.dropped
    pa.default_memory_pool().release_unused()
    finished = [column.finish() for column in names]
    return Part(numbers.finish(), finished, range(rows), dropped, np.concatenate(gaps))
