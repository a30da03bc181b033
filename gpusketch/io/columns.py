"""The base class of text and Arrow tables, and the parsing of options that name columns."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress, count

from .cells import Part, Places, Request, gathered
from .dataset import ReadOptions
from .dialect import is_number, is_whole
from .headings import names_a_time
from .names import first_few, places_of

MOST_SAMPLED_CELLS = 200_000  # How numbers are written is judged from at most this many cells.
# Numbers between these Unix times, in seconds, may be time stamps.
_EARLIEST = 3.1e8  # This is about the year 1980.
_LATEST = 3e9  # This is about the year 2065.


class Columns(ABC):
    """The columns of a file, counted from 0 and described by a header and a sample of cells.

    `sample` holds each column's sampled cells without the missing ones. `numeric` is the set of
    columns that hold numbers. Those of `flags`, which hold true and false, are among them unless a
    cell is missing. The sampled cells of the `blank` columns are all empty.
    """

    header: list[str] | None
    width: int
    sample: Sequence[Sequence[str]] | Mapping[int, Sequence[str]]
    numeric: set[int]
    flags: set[int]
    blank: set[int]
    delimiter = ""

    def __init__(self, options: ReadOptions, unit: str) -> None:
        self.options = options
        self.place = Places(unit)
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.comments: list[str] = []
        self.index: list[int] = []
        """The columns that the file declares to be its rows' names."""
        self.annotations: set[int] = set()
        """The columns that the file declares to describe its rows, and not to measure them."""
        self.vectors: dict[str, range] = {}
        """The columns into which each of the file's columns of vectors is expanded."""

    @abstractmethod
    def parts(self, request: Request) -> Iterator[Part]:
        """Yield the requested cells, one block of rows at a time."""

    def read(self, request: Request, parts: Iterator[Part]) -> Part:
        """Return the parts of a request joined, or raise ValueError if they have no rows."""
        cells = gathered(parts, request, self.place)
        # If most rows are lost, a column with many gaps is usually to blame.
        advice = ""
        if cells.dropped > len(cells.numbers) and len(request.numbers) > 1:
            emptiest = min(request.numbers, key=lambda c: len(self.sample[c]))
            advice = (
                f"; {self.title(emptiest)} lacks the most, and "
                f"{self.options.spell('drop_columns', emptiest + 1)} leaves it out"
            )
        if not len(cells.numbers):
            raise ValueError(
                f"every row has a missing value{advice}"
                if cells.dropped
                else "the file holds no data"
            )
        if cells.dropped:
            rows = "row" if cells.dropped == 1 else "rows"
            self.notes.append(f"left out {cells.dropped:,} {rows} with missing values{advice}")
        return cells

    def word(self, column: int) -> str:
        """Return the column's heading in lower case, or "" if there is no header."""
        return self.header[column].lower() if self.header else ""

    def headed(self, test: Callable[[str], object]) -> list[int]:
        """Return the columns whose headings, in lower case, pass a test."""
        return list(compress(count(), map(test, map(str.lower, self.header or ()))))

    def title(self, column: int) -> str:
        """Return the column's name for messages, such as "column 2 (age)"."""
        named = f" ({self.header[column][:60]})" if self.header and self.header[column] else ""
        return f"column {column + 1}{named}"

    def listed(self, columns: Sequence[int]) -> str:
        return first_few(columns, self.title)

    def chosen(self, option: str) -> list[int]:
        """Return the columns that an option names."""
        return column_numbers(self.options, option, self.header, self.width, self.vectors)

    def unwanted(self) -> set[int]:
        """Return the columns that the user has asked to leave out."""
        return set() if self.options.drop_columns is None else {*self.chosen("drop_columns")}

    def for_model(self) -> list[int] | None:
        """Return the columns that a fitted model needs, or None unless the header has them all."""
        if self.options.model_columns is None or not self.header:
            return None
        places = places_of(self.options.model_columns, self.header)
        return None if -1 in places else places

    def is_text(self, column: int) -> bool:
        return column not in self.numeric and column not in self.blank

    def is_whole(self, column: int) -> bool:
        """Return whether the column is numeric and its sample holds only whole numbers."""
        return column in self.numeric and all(map(is_whole, self.sample[column]))

    def may_be_names(self, column: int) -> bool:
        return column not in self.annotations and (self.is_text(column) or self.is_whole(column))

    def is_distinct(self, column: int) -> bool:
        """Return whether no value is repeated in the column's sample."""
        return len(set(self.sample[column])) == len(self.sample[column])

    def values(self, column: int) -> list[float]:
        """Return the numbers in the column's sample, skipping any other cells."""
        plain = (cell for cell in self.sample[column] if is_number(cell) and cell.isascii())
        return [float(cell.replace(",", ".")) for cell in plain]

    def is_time_stamp(self, column: int) -> bool:
        """Return whether the column's heading or values suggest time stamps.

        The values may be Unix time in any unit from seconds to nanoseconds.
        """
        values = self.values(column)
        if names_a_time(self.word(column)):
            return True
        return bool(values) and any(
            _EARLIEST * unit <= min(values) and max(values) <= _LATEST * unit
            for unit in (1, 1e3, 1e6, 1e9)
        )


def column_numbers(
    options: ReadOptions,
    option: str,
    header: Sequence[str] | None,
    width: int,
    vectors: Mapping[str, range],
) -> list[int]:
    """Return the indices, counted from 0, of the columns that an option names.

    The option gives a heading or a number counted from 1. The options `columns` and
    `drop_columns` also take lists, ranges and the names of `vectors`.
    """
    given = getattr(options, option)
    several = option.endswith("columns")
    places = {name: place for place, name in reversed(list(enumerate(header or ())))}
    if not several or isinstance(given, int) or (isinstance(given, str) and given in places):
        given = [given]
    elif isinstance(given, str):
        given = [item.strip() for item in given.split(",")]
    found: list[int] = []
    for item in given:
        span = re.fullmatch(r"(\d+)(?:(-)(\d*))?" if several else r"(\d+)()()", str(item))
        first = last = 0
        if span:
            first = last = int(span[1])
            if span[2]:  # A range without an end, such as "5-", runs to the last column.
                last = int(span[3] or width)
        if item in places:
            found.append(places[item])
        elif several and item in vectors:
            found += vectors[item]
        elif 1 <= first <= last <= width:
            found += range(first - 1, last)
        else:
            names = ""
            if header:
                names = f": {', '.join(header[:20])}"
                if width > 20:
                    names += ", ..."
            raise ValueError(
                f"{options.spell(option, item)} names none of the {width} columns{names}"
            )
    if not found:
        raise ValueError(f"{options.spell(option, given)} names no column")
    return found
