"""How a line of delimited text splits into cells, and which cells are numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, count
from operator import not_

CELL_CHARACTERS = 1 << 17
# The quantifiers are possessive, so that a long run of digits takes linear time.
_PLAIN = r"[-+\u2212]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][-+]?[0-9]++)?"
_NUMBER = re.compile(_PLAIN)
_SPACED_NUMBERS = re.compile(rf"{_PLAIN}(\s++{_PLAIN})++")
# Currency, percentages and grouped thousands count as malformed numbers, not as names.
_FORMATTED = re.compile(
    r"[(\-+]?[$€£¥]?\s?[-+]?(?:\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+|\d++)(?:[.,]\d++)?\s?[%$€£¥)\-]?"
)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "inf", "-inf", "infinity"}
FLAGS = {"true", "false"}
FILLER = ' \t,;|"\u00a0'
"""The characters that a blank line may hold."""
STAND_IN = "\x1f"
"""The substitute for a delimiter of several characters, which the CSV parsers do not accept."""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def not_numbers(cells: list[str]) -> set[int]:
    """Return the indices of the cells that are not numbers. It is quick even for a million."""
    return set(compress(count(), map(not_, map(_NUMBER.fullmatch, cells))))


def is_meant_as_number(cell: str) -> bool:
    """Return whether the cell is a plain number or a formatted one, such as $5 or 1,000.50."""
    return is_number(cell) or bool(_FORMATTED.fullmatch(cell))


def is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{1,99}", cell))


def is_whole(cell: str) -> bool:
    """Return whether the cell is a whole number, even if it is written as 3.0 or 3e+00.

    Spreadsheets and numpy.savetxt write node numbers in those forms.
    """
    return is_number(cell) and "," not in cell and cell.isascii() and float(cell).is_integer()


def is_marked(line: str, marks: str = "#%") -> bool:
    """Return whether a line that is not blank starts with a comment mark.

    A spreadsheet's error value, such as #N/A, is a bad cell and does not count.
    """
    start = line.lstrip(" \t")[:9]
    return start[0] in marks and not re.match(r"#(N/A|DIV/0!|NAME\?|[A-Z]+!)", start)


def split(line: str, delimiter: str, *, quoted: bool = True) -> list[str]:
    """Return the cells of a line. A space as the delimiter means any run of spaces and tabs."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" ")
    if quoted and '"' in line:
        single = delimiter if len(delimiter) == 1 else STAND_IN
        reader = csv.reader(
            [line.replace(delimiter, single)], delimiter=single, skipinitialspace=True
        )
        try:
            return [cell.strip(" " if delimiter == " " else None) for cell in next(reader)]
        except csv.Error:
            pass  # The cell is too long. It is refused later, with its line and column.
    cells = line.split(delimiter)
    return list(filter(None, cells) if delimiter == " " else map(str.strip, cells))


def usual_width(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Return the most common number of cells in a line, and how many lines have that number.

    Later lines win ties, because titles come first.
    """
    rows = [split(line, delimiter) for line in reversed(lines)]
    width, lines_alike = Counter(map(len, rows)).most_common(1)[0]
    if delimiter == "\t" and lines_alike < len(rows):
        # If more lines agree once empty cells are ignored, runs of tabs only align the columns.
        filled = Counter(len(row) - row.count("") for row in rows).most_common(1)[0]
        if filled[1] > lines_alike:
            return filled
    return width, lines_alike


def likeliest_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that splits most lines alike, or a space if none does."""
    for delimiter in ("\t", ";", "|", ",", "::"):
        if not any(delimiter in line for line in lines):
            continue
        width, lines_alike = usual_width(lines, delimiter)
        spaced = any(
            _SPACED_NUMBERS.fullmatch(cell) and not _FORMATTED.fullmatch(cell)
            for cell in split(lines[-1], delimiter)
        )
        # IPv6 addresses and C++ names hold "::" too.
        stray = delimiter == "::" and len(split(lines[-1], " ")) > 1
        if width > 1 and 2 * lines_alike >= len(lines) and not spaced and not stray:
            return delimiter
    return " "


@dataclass
class Dialect:
    """The delimiter, number of columns, comment marks and decimal marks of a text file."""

    delimiter: str
    width: int
    marks: str = "#%"
    marks_may_be_names: bool = False
    has_word_rows: bool = False
    """Whether each line is a word and its vector. The word may itself be a comment mark."""
    optional_cells: int = 0
    """The number of empty columns at the end, which a line may omit."""
    decimal_marks: str = "."

    def is_comment(self, line: str) -> bool:
        """Return whether a line among the data is a comment.

        If `marks_may_be_names` is set, a marked line with as many cells as the data may itself be
        data, because names can be hashtags.
        """
        if not is_marked(line, self.marks):
            return False
        if not self.marks_may_be_names:
            return True
        cells = self.cells(line)
        if len(cells) != self.width:
            return True
        if self.has_word_rows:
            return not all(map(is_number, cells[1:]))
        return not line.lstrip()[1:2].strip()

    def cells(self, line: str) -> list[str]:
        """Return the cells of a line, however many it has."""
        cells = split(line, self.delimiter)
        if len(cells) != self.width and line.count('"') % 2:
            # The unpaired quotation mark is an ordinary character.
            return split(line, self.delimiter, quoted=False)
        if self.delimiter == "\t" and len(cells) - cells.count("") == self.width:
            return list(filter(None, cells))  # Any further tabs only align the columns.
        return cells

    def row(self, line: str, number: int) -> list[str]:
        """Return exactly `width` cells, or raise ValueError if the line has too few or too many."""
        cells = self.cells(line)
        if len(cells) < self.width - self.optional_cells or any(cells[self.width :]):
            raise ValueError(
                f"line {number}, column {min(len(cells), self.width) + 1}: expected "
                f"{self.width} cells; got {len(cells)}"
            )
        return cells[: self.width] + [""] * (self.width - len(cells))


def overlong(line: int, column: int) -> ValueError:
    """Return the error for a cell that is too long. `column` counts from 0."""
    return ValueError(
        f"line {line}, column {column + 1}: the cell is longer than the limit of "
        f"{CELL_CHARACTERS:,} characters"
    )
