"""How a line of delimited text splits into cells, and which cells are numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass

CELL_CHARACTERS = 1 << 17
# Possessive, so that a long run of digits costs linear time.
_PLAIN = r"[-+\u2212]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][-+]?[0-9]++)?"
_NUMBER, _SPACED = re.compile(_PLAIN), re.compile(rf"{_PLAIN}(\s++{_PLAIN})++")
# Currency, percentages and grouped thousands are numbers gone wrong, not names.
_DRESSED = re.compile(
    r"[(\-+]?[$€£¥]?\s?[-+]?(?:\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+|\d++)(?:[.,]\d++)?\s?[%$€£¥)\-]?"
)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "inf", "-inf", "infinity"}
FILLER = ' \t,;|"\u00a0'
"""A line of nothing but these is blank."""
STAND_IN = "\x1f"
"""For a delimiter of several characters, which parsers do not take."""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    return is_number(cell) or bool(_DRESSED.fullmatch(cell))


def is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{1,99}", cell))


def is_whole(cell: str) -> bool:
    """Also 3.0 and 3e+00, as spreadsheets and numpy.savetxt write node numbers."""
    return is_number(cell) and "," not in cell and cell.isascii() and float(cell).is_integer()


def is_marked(line: str, marks: str = "#%") -> bool:
    """As a comment. A spreadsheet's error value is a bad cell instead."""
    start = line.lstrip(" \t")[:9]
    return start[0] in marks and not re.match(r"#(N/A|DIV/0!|NAME\?|[A-Z]+!)", start)


def split(line: str, delimiter: str, *, quoted: bool = True) -> list[str]:
    """A space stands for any run of spaces and tabs."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" ")
    if quoted and '"' in line:
        single = delimiter if len(delimiter) == 1 else STAND_IN
        reader = csv.reader(
            [line.replace(delimiter, single)], delimiter=single, skipinitialspace=True
        )
        try:
            return [cell.strip() for cell in next(reader)]
        except csv.Error:
            pass  # An overlong cell, which is refused later with its place.
    cells = line.split(delimiter)
    return list(filter(None, cells) if delimiter == " " else map(str.strip, cells))


def usual_width(lines: list[str], delimiter: str) -> tuple[int, int]:
    """With how many lines have it. Later lines win ties, as titles come first."""
    return Counter(len(split(line, delimiter)) for line in reversed(lines)).most_common(1)[0]


def likeliest_delimiter(lines: list[str]) -> str:
    for delimiter in ("\t", ";", "|", ",", "::"):
        if not any(delimiter in line for line in lines):
            continue
        width, count = usual_width(lines, delimiter)
        spaced = any(
            _SPACED.fullmatch(cell) and not _DRESSED.fullmatch(cell)
            for cell in split(lines[-1], delimiter)
        )
        # IPv6 addresses and C++ names hold "::" too.
        stray = delimiter == "::" and len(split(lines[-1], " ")) > 1
        if width > 1 and 2 * count >= len(lines) and not spaced and not stray:
            return delimiter
    return " "


@dataclass
class Dialect:
    delimiter: str
    width: int
    marks: str = "#%"
    marks_may_be_names: bool = False
    has_word_rows: bool = False
    """Each line is a word and its vector. The word may be a mark."""
    optional_cells: int = 0
    """So many of the last columns are empty, and need not be written."""
    decimal_marks: str = "."

    def is_comment(self, line: str) -> bool:
        """Amid the data, a marked line of the data's width is data: names can be hashtags."""
        if not is_marked(line, self.marks):
            return False
        if not self.marks_may_be_names or len(cells := self.cells(line)) != self.width:
            return True
        if self.has_word_rows:
            return not all(map(is_number, cells[1:]))
        return not line.lstrip()[1:2].strip()

    def cells(self, line: str) -> list[str]:
        cells = split(line, self.delimiter)
        if len(cells) != self.width and line.count('"') % 2:  # A quote that quotes nothing.
            return split(line, self.delimiter, quoted=False)
        return cells

    def row(self, line: str, number: int) -> list[str]:
        """Exactly `width` cells."""
        cells = self.cells(line)
        if len(cells) < self.width - self.optional_cells or any(cells[self.width :]):
            raise ValueError(
                f"line {number}, column {min(len(cells), self.width) + 1}: expected "
                f"{self.width} cells; got {len(cells)}"
            )
        return cells[: self.width] + [""] * (self.width - len(cells))


def overlong(line: int, column: int) -> ValueError:
    return ValueError(
        f"line {line}, column {column + 1}: the cell is longer than the limit of "
        f"{CELL_CHARACTERS:,} characters"
    )
