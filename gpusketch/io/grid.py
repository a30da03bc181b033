"""Delimited text as people save it: finding its delimiter, its header and its columns' kinds."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.structures import Array
from .dataset import ReadOptions

_SAMPLE = 300
_PLAIN = r"[-+\u2212]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(_PLAIN)
# Currency, percentages and grouped thousands are numbers gone wrong, not names.
_DRESSED = re.compile(
    r"[(\-+]?[$€£¥]?\s?[-+]?(?:\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+|\d+)(?:[.,]\d+)?\s?[%$€£¥)\-]?"
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "inf", "-inf", "infinity"}
ID_WORDS = {"", "id", "index", "idx", "name", "key", "row", "sample", "unnamed: 0", "no", "no."}
_END_WORD = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|head|tail|node|vertex|id(?=_?[12])|user|item|movie)"
    r"[ _]?(node)?[ _]?(id|[12ab])?"
)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d+", cell))


def is_whole(cell: str) -> bool:
    """Also 3.0 and 3e+00, as spreadsheets and numpy.savetxt write node numbers."""
    return is_number(cell) and "," not in cell and cell.isascii() and float(cell).is_integer()


def _is_marked(line: str) -> bool:
    """As a comment. A spreadsheet's error value is a bad cell instead."""
    return line.lstrip()[0] in "#%" and not re.match(r"\s*#(N/A|DIV/0!|NAME\?|[A-Z]+!)", line)


class Grid:
    """The lines that hold data, with `header` and `comments` set apart. Columns count from 0."""

    def __init__(self, text: str, options: ReadOptions) -> None:
        self.options, self.notes, self.doubts = options, list[str](), list[str]()
        lines = unicodedata.normalize("NFC", text).split("\n")
        if '"' in text:
            _join_quoted_breaks(lines)
        self.numbers = [n for n, line in enumerate(lines, 1) if line.strip(' \t,;|"\u00a0')]
        self.lines = [lines[n - 1] for n in self.numbers]
        declared = re.fullmatch(r'"?sep=(.)"?', self.lines[0]) if self.lines else None
        self._drop(bool(declared))
        self.comments = [line for line in self.lines[:_SAMPLE] if _is_marked(line)]
        plain = [line for line in self.lines[: 10 * _SAMPLE] if not _is_marked(line)][:_SAMPLE]
        if not plain:
            raise ValueError("the file holds no data")
        given = {"\\t": "\t", "tab": "\t", "space": " "}.get(
            options.delimiter or "", options.delimiter
        )
        self.delimiter = given or (declared[1] if declared else self._likeliest_delimiter(plain))
        if len(self.delimiter) != 1:
            raise ValueError(f"the delimiter must be one character; got {given!r}")
        self.width = self._usual_width(plain, self.delimiter)[0]
        self._drop_comments()
        self.header: list[str] | None = None
        self._find_header()

    def cells(self, line: str, delimiter: str | None = None) -> list[str]:
        delimiter = delimiter or self.delimiter
        if delimiter == " ":
            line = line.strip().replace("\t", " ")
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]

    def _usual_width(self, lines: list[str], delimiter: str) -> tuple[int, int]:
        # Later lines win ties, as titles come first.
        return Counter(len(self.cells(line, delimiter)) for line in reversed(lines)).most_common(1)[
            0
        ]

    def _likeliest_delimiter(self, lines: list[str]) -> str:
        for delimiter in "\t;|,":
            width, count = self._usual_width(lines, delimiter)
            spaced = any(
                re.fullmatch(rf"{_PLAIN}(\s+{_PLAIN})+", cell) and not _DRESSED.fullmatch(cell)
                for cell in self.cells(lines[-1], delimiter)
            )
            if width > 1 and 2 * count >= len(lines) and not spaced:
                return delimiter
        return " "

    def _drop(self, count: int) -> None:
        del self.lines[:count], self.numbers[:count]

    def _drop_comments(self) -> None:
        """Amid the data, a marked line of the data's width is data: names can be hashtags."""
        marked = [place for place, line in enumerate(self.lines) if _is_marked(line)]
        fitting = {
            p
            for p in marked
            if self.lines[p].lstrip()[1:2].strip() and len(self.cells(self.lines[p])) == self.width
        }
        leading = {p for order, p in enumerate(marked) if order == p}
        comments = set(marked) - (fitting if fitting - leading else set())
        if comments:
            kept = [place for place in range(len(self.lines)) if place not in comments]
            self.lines, self.numbers = (
                [self.lines[p] for p in kept],
                [self.numbers[p] for p in kept],
            )

    def _find_header(self) -> None:
        rows = [self.cells(line) for line in self.lines[:_SAMPLE]]
        body = [
            row for row in rows[len(rows) // 3 + (len(rows) == 2) :] if len(row) == self.width
        ] or [rows[-1]]
        self.columns = [
            [cell for cell in column if cell.lower() not in _MISSING]
            for column in zip(*body, strict=False)
        ]
        self.numeric = [
            c
            for c, column in enumerate(self.columns)
            if column
            and 2 * sum(is_number(cell) or bool(_DRESSED.fullmatch(cell)) for cell in column)
            >= len(column)
        ]
        self.blank = [c for c in range(len(self.columns)) if not any(row[c] for row in body)]
        self.numeric = sorted(
            {*self.numeric, *(c for c, column in enumerate(self.columns) if not column)}
            - {*self.blank}
        )
        titles = 0
        while titles + 1 < len(rows) and self._is_title(rows[titles], rows[titles + 1]):
            titles += 1
        first = rows[titles]
        first = (
            ["", *first]
            if len(first) == self.width - 1 and not any(map(is_number, first))
            else first
        )
        first += [""] * sum(c >= len(first) for c in self.blank)
        has_header = (
            self._is_header(first, rows[titles + 1 :])
            if self.options.header is None
            else self.options.header
        )
        if titles:
            self.notes.append(f"skipped the title {self.lines[0][:40].strip(self.delimiter)!r}")
        self.header = first if has_header else None
        self._drop(titles + has_header)
        if not self.lines:
            raise ValueError("the file holds a header but no data")
        if has_header and len(first) != self.width:
            raise ValueError(f"the header has {len(first)} cells, but the data {self.width}")

    def _worded(self, row: list[str]) -> list[bool]:
        return [
            not is_number(row[c]) and row[c].lower() not in _MISSING
            for c in self.numeric
            if c < len(row)
        ]

    def _is_title(self, row: list[str], following: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if all(map(is_number, filled)):
            return False
        if len(filled) == self.width > 1 and self.delimiter != " ":
            return False
        if self.numeric and len(following) == self.width and all(self._worded(following)):
            return True
        if len(row) == self.width:
            return len(filled) == 1 < self.width and bool(row[0])
        if (
            len(row) == self.width - 1 > 1
            and self.delimiter != " "
            and not any(map(is_number, row))
        ):
            return False  # A header as R writes it, with no cell above the row names.
        if self.numeric:
            return len(filled) == 1 or all(self._worded(row))
        return len(filled) == 1 or len(row) > self.width

    def _is_header(self, row: list[str], below: list[list[str]]) -> bool:
        worded, values = self._worded(row), [row[c] for c in self.numeric if c < len(row)]
        if edge_ends(row):
            return True
        if 2 * sum(worded) > len(worded):
            # A line whose names recur below is data with a bad number.
            return not self._recurs(row, below)
        if (
            row[0].lower() in ID_WORDS
            and len(row) > 1
            and (row[0] or self.columns[0])
            and all(row[1:])
            and (
                0 not in self.numeric
                or row[0]
                or (_counts_up(row[1:]) and (row[1] == "0" or len(row) > 3))
            )
        ):
            return True
        if (
            len(values) > 1
            and _counts_up(values)
            and not all(is_integer(cell) for c in self.numeric for cell in self.columns[c])
        ):
            self.doubts.append(
                f"took the first line, {values[0]} to {values[-1]}, for a header; "
                f"{self.options.spell('header', False)} keeps it"
            )
            return True
        return False

    def _recurs(self, row: list[str], below: list[list[str]]) -> bool:
        text = [c for c in range(len(row)) if c not in self.numeric]
        names = {other[c] for other in below for c in text if c < len(other)}
        return any(row[c] and row[c] in names for c in text)

    def column_number(self, column: str | int, option: str) -> int:
        """From a header name, or a number that counts from 1."""
        if self.header and column in self.header:
            return self.header.index(column)
        if str(column).isdecimal() and 1 <= int(column) <= self.width:
            return int(column) - 1
        raise ValueError(
            f"{self.options.spell(option, column)} names none of the {self.width} columns "
            f"{self.header or ''}"
        )

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (
            f" ({self.header[column]})" if self.header and self.header[column] else ""
        )

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in zip(self.numbers, self.lines, strict=True):
            row = self.cells(line)
            row += [""] * sum(c >= len(row) for c in self.blank)
            if len(row) < self.width or any(row[self.width :]):
                raise ValueError(
                    f"line {number}, column {min(len(row), self.width) + 1}: expected "
                    f"{self.width} cells; got {len(row)}"
                )
            yield number, row

    def _quickly(self, columns: list[int], dtype: Any, lines: list[str]) -> Array:
        """By NumPy's parser, which is told of every column so that it notices ragged lines."""
        fields = np.dtype([(str(c), dtype if c in columns else "U1") for c in range(self.width)])
        whole = len(columns) == self.width and columns == sorted(columns)
        table = np.loadtxt(
            lines,
            dtype if whole else fields,
            comments=None,
            quotechar='"',
            ndmin=2 if whole else 1,
            delimiter=None if self.delimiter == " " else self.delimiter,
        )
        table = table if whole else np.stack([table[str(c)] for c in columns], axis=1)
        if table.shape != (len(lines), len(columns)):
            raise ValueError
        return table

    def integers(self, columns: list[int]) -> Array | None:
        """None unless every cell is an integer as Python would print it: 007 is a name."""
        if not all(is_integer(cell) for c in columns for cell in self.columns[c][:5]):
            if not all(is_whole(cell) and "." in cell for c in columns for cell in self.columns[c]):
                return None
            values = self.floats(columns)
            exact = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
            return values.astype(np.int64) if exact else None
        if re.search(r'(?:^|[\s,;|"])(?:0\d|\+)', "\n".join(self.lines)) and any(
            cell != str(int(cell)) for cell in self.texts(columns).ravel() if is_integer(cell)
        ):
            return None
        try:
            return self._quickly(columns, np.int64, self.lines)
        except (ValueError, OverflowError):
            cells = self.texts(columns)
            return (
                cells.astype(np.int64)
                if all(is_integer(cell) and len(cell) < 19 for cell in cells.ravel())
                else None
            )

    def texts(self, columns: list[int]) -> Array:
        return np.array([[row[c] for c in columns] for _, row in self.rows()], object)

    def floats(self, columns: list[int]) -> Array:
        sample = [cell for c in columns for cell in self.columns[c]]
        commas = [cell for cell in sample if "," in cell]
        decimal_comma = bool(commas) and not any("." in cell for cell in sample)
        if decimal_comma:
            self.notes.append("read decimal commas")
            if self.delimiter != ";" and all(
                re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas
            ):
                raise ValueError(
                    f"{commas[0]!r} may have a decimal comma or a thousands separator; save the "
                    "numbers with decimal points and ungrouped"
                )
        if (
            self.delimiter == ";"
            and (points := [cell for cell in sample if "." in cell])
            and all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in points)
        ):
            self.doubts.append(
                f"took the point in {points[0]} for a decimal point, not a thousands separator"
            )
        if not decimal_comma:
            try:
                if np.isfinite(table := self._quickly(columns, np.float64, self.lines)).all():
                    return table
            except ValueError:
                pass  # The slow way finds the cell, or copes with it.
        table, foreign = np.empty((len(self.lines), len(columns))), "." if decimal_comma else ","
        for out, (number, row) in zip(table, self.rows(), strict=True):
            for place, c in enumerate(columns):
                cell = row[c]
                good = is_number(cell) and (
                    foreign not in cell
                    or (
                        foreign == ","
                        and self.delimiter == ";"
                        and not any("." in s for s in sample)
                    )
                )
                out[place] = (
                    float(cell.replace(",", ".").replace("\u2212", "-")) if good else np.nan
                )
                if not np.isfinite(out[place]):
                    raise ValueError(
                        f"line {number}, {self.title(c)}: expected a plain finite number; got "
                        f"{cell[:40]!r}"
                    )
        return table


def edge_ends(header: list[str] | None) -> list[int] | None:
    """The columns of an edge's source and target, if the header names them."""
    words = [cell.lower() for cell in header or ()]
    ends = [c for c, word in enumerate(words) if _END_WORD.fullmatch(word)][:2]
    ends.sort(key=lambda c: words[c].startswith(("target", "to", "dst", "dest")))
    return ends if len(ends) == 2 else None


def _join_quoted_breaks(lines: list[str]) -> None:
    """A quoted cell may hold line breaks. The lines that it swallows are left blank."""
    for first in [n for n, line in enumerate(lines) if line.count('"') % 2]:
        if lines[first].count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', lines[first]):
            ahead = range(first + 1, min(first + 50, len(lines)))
            last = next((n for n in ahead if lines[n].count('"') % 2), first)
            if re.match(r'[^"]*"($|[,;\t])', lines[last]):
                lines[first : last + 1] = [
                    " ".join(lines[first : last + 1]),
                    *[""] * (last - first),
                ]


def _counts_up(cells: list[str]) -> bool:
    return all(map(is_integer, cells)) and bool((np.diff([int(cell) for cell in cells]) == 1).all())
