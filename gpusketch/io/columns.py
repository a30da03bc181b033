"""The base class of text and Parquet tables, and the parsing of options that name columns."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from .cells import Part, Places, Request, gathered
from .dataset import ReadOptions
from .dialect import is_number, is_whole

_TIME_WORD = re.compile(r"(unix|date)?[ _]?(time[ _]?(stamp)?|date|ts|created[ _]?at)")
# Numbers between these Unix times, in seconds, may be time stamps.
_EARLIEST = 3.1e8  # This is about the year 1980.
_LATEST = 3e9  # This is about the year 2065.


class Columns(ABC):
    """The columns of a file, counted from 0 and described by a header and a sample of cells.

    `sample` holds each column's sampled cells without the missing ones. `numeric` is the set of
    columns that hold numbers, and `blank` the set of those whose sampled cells are all empty.
    """

    header: list[str] | None
    width: int
    sample: list[list[str]]
    numeric: set[int]
    blank: set[int]
    delimiter = ""

    def __init__(self, options: ReadOptions, unit: str) -> None:
        self.options = options
        self.place = Places(unit)
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.comments: list[str] = []

    @abstractmethod
    def parts(self, request: Request) -> Iterator[Part]:
        """Yield the requested cells, one block of rows at a time."""

    def read(self, request: Request) -> Part:
        """Return the requested cells of the whole file, or raise ValueError if it has no rows."""
        cells = gathered(self.parts(request), request, self.place)
        if not len(cells.numbers):
            raise ValueError(
                "every row has a missing value" if cells.dropped else "the file holds no data"
            )
        if cells.dropped:
            self.notes.append(f"left out {cells.dropped:,} rows with missing values")
        return cells

    def word(self, column: int) -> str:
        """Return the column's heading in lower case, or "" if there is no header."""
        return self.header[column].lower() if self.header else ""

    def title(self, column: int) -> str:
        """Return the column's name for messages, such as "column 2 (age)"."""
        named = f" ({self.header[column][:60]})" if self.header and self.header[column] else ""
        return f"column {column + 1}{named}"

    def listed(self, columns: Sequence[int]) -> str:
        """Return the titles of the first five columns, and a count of any others."""
        more = f" and {len(columns) - 5:,} more" if len(columns) > 5 else ""
        return ", ".join(map(self.title, columns[:5])) + more

    def chosen(self, option: str) -> list[int]:
        """Return the columns that an option names."""
        return column_numbers(self.options, option, self.header, self.width)

    def is_text(self, column: int) -> bool:
        return column not in self.numeric and column not in self.blank

    def is_whole(self, column: int) -> bool:
        """Return whether the column is numeric and its sample holds only whole numbers."""
        return column in self.numeric and all(map(is_whole, self.sample[column]))

    def may_be_names(self, column: int) -> bool:
        return self.is_text(column) or self.is_whole(column)

    def is_distinct(self, column: int) -> bool:
        """Return whether no value is repeated in the column's sample."""
        return len(set(self.sample[column])) == len(self.sample[column])

    def values(self, column: int) -> list[float]:
        """Return the numbers in the column's sample, skipping any other cells."""
        plain = (cell for cell in self.sample[column] if is_number(cell) and cell.isascii())
        return [float(cell.replace(",", ".")) for cell in plain]

    def is_time_stamp(self, column: int) -> bool:
        """Return whether the column's heading or values suggest time stamps.

        The values may be Unix time in any unit from seconds to nanoseconds. The heading "time" is
        not enough, because small values under it are durations, which may be weights.
        """
        values = self.values(column)
        if _TIME_WORD.fullmatch(self.word(column)) and self.word(column) != "time":
            return True
        return bool(values) and any(
            _EARLIEST * unit <= min(values) and max(values) <= _LATEST * unit
            for unit in (1, 1e3, 1e6, 1e9)
        )


def column_numbers(
    options: ReadOptions, option: str, header: Sequence[str] | None, width: int
) -> list[int]:
    """Return the indices, counted from 0, of the columns that an option names.

    The option gives a heading or a number counted from 1. The option `columns` also takes lists and
    ranges.
    """
    given = getattr(options, option)
    several = option == "columns"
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
