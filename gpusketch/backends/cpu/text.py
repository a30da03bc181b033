"""The kernels that read text: one parses delimited cells, and one numbers names.

Strings are passed as Arrow holds them: the bytes of all strings, and the offsets of their bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..structures import Array
from .native import instruction_sets, load_kernels

Strings = tuple[Array, Array]
"""The offsets and the characters of some strings."""


class Syntax(NamedTuple):
    delimiter: str
    """One ASCII character. A space means any run of spaces and tabs."""
    decimal_marks: str
    longest_cell: int


class Wanted(NamedTuple):
    """The columns to parse. `flags` says of each number whether it may be true or false."""

    numbers: Array
    flags: Array
    integers: Sequence[int]
    texts: Sequence[int]


class Cells(NamedTuple):
    numbers: Array
    """A row for each line."""
    integers: Array
    """A row for each column."""
    texts: list[Strings]


def parse_cells(
    content: bytes, shape: tuple[int, int], syntax: Syntax, wanted: Wanted
) -> Cells | None:
    """Return the wanted cells of a text with so many lines and columns, or None if it is irregular.

    A line is irregular if it has other cells than expected, or a quote that it does not close.
    """
    rows, width = shape
    numbers = np.empty((rows, len(wanted.numbers)))
    integers = np.empty((len(wanted.integers), rows), np.int64)
    offsets = np.empty(len(wanted.texts) * rows + 1, np.int32)
    characters = np.empty(len(content), np.uint8)
    is_regular = load_kernels(instruction_sets()[-1]).parse_cells(
        np.frombuffer(content, np.uint8),
        width,
        ord(syntax.delimiter),
        "." in syntax.decimal_marks,
        "," in syntax.decimal_marks,
        syntax.longest_cell,
        np.append(wanted.numbers, np.array([*wanted.integers, *wanted.texts], np.int64)),
        wanted.flags,
        numbers,
        integers,
        offsets,
        characters,
    )
    if not is_regular:
        return None
    columns = (offsets[n * rows : (n + 1) * rows + 1] for n in range(len(wanted.texts)))
    # The copies let the large buffer go.
    texts = [(bounds - bounds[0], characters[bounds[0] : bounds[-1]].copy()) for bounds in columns]
    return Cells(numbers, integers, texts)


class NameTable:
    """Distinct names, numbered in the order in which they first occur.

    Without the kernels, a dictionary stands in for the hash table.
    """

    def __init__(self) -> None:
        self._count = 0
        self._ends = np.zeros(1, np.int64)
        self._characters = np.empty(0, np.uint8)
        self._slots = np.zeros(1, np.uint64)
        self._by_name: dict[bytes, int] = {}

    @property
    def names(self) -> Strings:
        if self._by_name:
            ends = np.cumsum([0, *map(len, self._by_name)], dtype=np.int64)
            return ends, np.frombuffer(b"".join(self._by_name), np.uint8)
        return self._ends[: self._count + 1], self._characters[: self._ends[self._count]]

    def numbers(self, offsets: Array, characters: Array) -> Array:
        """Return the number of each of these names, and remember the new ones."""
        if not instruction_sets():
            text, known = characters.tobytes(), self._by_name
            names = (text[start:end] for start, end in pairwise(offsets.tolist()))
            return np.fromiter((known.setdefault(name, len(known)) for name in names), np.int32)
        self._make_room(len(offsets) - 1, len(characters))
        return self._insert(offsets, characters)

    def _make_room(self, names: int, characters: int) -> None:
        """Enlarge the arrays, so that at most half of the slots fill even if all names are new."""
        size = self._ends[self._count] + characters
        if size > len(self._characters):
            self._characters = np.pad(self.names[1], (0, size))
        if self._count + names >= len(self._ends):
            room = 1 << (self._count + names).bit_length()
            self._ends = np.pad(self._ends, (0, room - len(self._ends)))
            self._slots = np.zeros(2 * room, np.uint64)
            known = self.names
            self._count = 0
            self._insert(*known)

    def _insert(self, offsets: Array, characters: Array) -> Array:
        numbers = np.empty(len(offsets) - 1, np.int32)
        self._count = load_kernels(instruction_sets()[-1]).number_names(
            offsets, characters, self._count, self._ends, self._characters, self._slots, numbers
        )
        return numbers
