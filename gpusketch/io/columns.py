"""What text and Parquet share: columns, known by their header and a sample of their cells."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from .cells import Part, Places, Request, gathered
from .dataset import ReadOptions
from .dialect import is_number, is_whole

_TIME_WORD = re.compile(r"(unix|date)?[ _]?(time[ _]?(stamp)?|date|ts|created[ _]?at)")
# The years 1980 to 2065, in seconds from 1970.
_EARLIEST, _LATEST = 3.1e8, 3e9


class Columns(ABC):
    """They count from 0. `sample` has no missing cells, and a `blank` column no others."""

    header: list[str] | None
    width: int
    sample: list[list[str]]
    numeric: set[int]
    blank: set[int]
    delimiter = ""

    def __init__(self, options: ReadOptions, unit: str) -> None:
        self.options, self.place = options, Places(unit)
        self.notes, self.doubts, self.comments = list[str](), list[str](), list[str]()

    @abstractmethod
    def parts(self, request: Request) -> Iterator[Part]: ...

    def read(self, request: Request) -> Part:
        cells = gathered(self.parts(request), request, self.place)
        if not len(cells.numbers):
            raise ValueError(
                "every row has a missing value" if cells.dropped else "the file holds no data"
            )
        if cells.dropped:
            self.notes.append(f"left out {cells.dropped:,} rows with missing values")
        return cells

    def word(self, column: int) -> str:
        return self.header[column].lower() if self.header else ""

    def title(self, column: int) -> str:
        named = f" ({self.header[column][:60]})" if self.header and self.header[column] else ""
        return f"column {column + 1}{named}"

    def listed(self, columns: Sequence[int]) -> str:
        more = f" and {len(columns) - 5:,} more" if len(columns) > 5 else ""
        return ", ".join(map(self.title, columns[:5])) + more

    def chosen(self, option: str) -> list[int]:
        """The columns that an option names."""
        return column_numbers(self.options, option, self.header, self.width)

    def is_text(self, column: int) -> bool:
        return column not in self.numeric and column not in self.blank

    def is_whole(self, column: int) -> bool:
        return column in self.numeric and all(map(is_whole, self.sample[column]))

    def may_be_names(self, column: int) -> bool:
        return self.is_text(column) or self.is_whole(column)

    def is_distinct(self, column: int) -> bool:
        return len(set(self.sample[column])) == len(self.sample[column])

    def values(self, column: int) -> list[float]:
        plain = (cell for cell in self.sample[column] if is_number(cell) and cell.isascii())
        return [float(cell.replace(",", ".")) for cell in plain]

    def is_time_stamp(self, column: int) -> bool:
        """Unix time in seconds to nanoseconds. A small "time" is a duration, which may weigh."""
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
    """From header names and numbers that count from 1; `columns` takes lists and ranges too."""
    given, several = getattr(options, option), option == "columns"
    places = {name: place for place, name in reversed(list(enumerate(header or ())))}
    if not several or isinstance(given, int) or (isinstance(given, str) and given in places):
        given = [given]
    elif isinstance(given, str):
        given = [item.strip() for item in given.split(",")]
    found: list[int] = []
    for item in given:
        span = re.fullmatch(r"(\d+)(?:(-)(\d*))?" if several else r"(\d+)()()", str(item))
        first, last = (0, 0)
        if span:
            first, last = int(span[1]), int(span[3] or (width if span[2] else span[1]))
        if item in places:
            found.append(places[item])
        elif 1 <= first <= last <= width:
            found += range(first - 1, last)
        else:
            names = f": {', '.join(header[:20])}{', ...' * (width > 20)}" if header else ""
            raise ValueError(
                f"{options.spell(option, item)} names none of the {width} columns{names}"
            )
    if not found:
        raise ValueError(f"{options.spell(option, given)} names no column")
    return found
