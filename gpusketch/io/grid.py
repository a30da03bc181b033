"""Delimited text, whose dialect, titles and header are inferred from its first lines."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from .cells import Part, Request
from .columns import Columns
from .dialect import (
    CELL_CHARACTERS,
    FILLER,
    MISSING,
    Dialect,
    is_integer,
    is_marked,
    is_meant_as_number,
    is_number,
    is_whole,
    likeliest_delimiter,
    overlong,
    usual_width,
)
from .headings import ID_WORDS, bipartite_ends, edge_ends, names_an_id
from .parser import Parser
from .text import SAMPLE_LINES, Block, Text, join_quoted_breaks

_TOTAL_WORDS = {"total", "totals", "grand total", "sum"}
_DELIMITER_WORDS = {"\\t": "\t", "tab": "\t", "space": " "}


class Grid(Columns):
    """The columns of a delimited text file."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.options, "line")
        self._text = text
        head = text.head.copy()
        if any('"' in line for line in head[: 10 * SAMPLE_LINES]):
            join_quoted_breaks(head)
        filled = ((number, line) for number, line in enumerate(head, 1) if line.strip(FILLER))
        lines = list(islice(filled, 10 * SAMPLE_LINES))
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
        if declared:
            lines = lines[1:]
        self.comments = [line for _, line in lines[:SAMPLE_LINES] if is_marked(line)]
        unmarked = (line for _, line in lines if not is_marked(line))
        plain = list(islice(unmarked, SAMPLE_LINES))
        if not plain:
            raise ValueError("the file holds no data")
        given = _DELIMITER_WORDS.get(self.options.delimiter or "", self.options.delimiter)
        if given:
            self.delimiter = given
        elif declared:
            self.delimiter = declared[1]
        else:
            self.delimiter = likeliest_delimiter(plain)
        self.width = usual_width(plain, self.delimiter)[0]
        self._dialect = Dialect(self.delimiter, self.width, marks_may_be_names=True)
        self._dialect.has_word_rows = self.delimiter == " " and self._are_word_rows(plain)
        self._declared_rows: set[int] = set()
        self._find_header(self._without_comments(lines)[:SAMPLE_LINES])

    def _are_word_rows(self, lines: list[str]) -> bool:
        """Return whether most of the last lines are a word followed by its vector."""
        rows = [self._dialect.cells(line) for line in lines[-20:]]
        word_rows = sum(not is_number(row[0]) and all(map(is_number, row[1:])) for row in rows)
        return self.width > 2 and 2 * word_rows > len(rows)

    def _without_comments(self, lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
        """Return the numbered lines that are not comments.

        Marked lines above the data are comments, unless the file holds word vectors or similar
        marked lines occur among the data.
        """
        kept = [(number, line) for number, line in lines if not self._dialect.is_comment(line)]
        first = next(place for place, (_, line) in enumerate(kept) if not is_marked(line))
        if self._dialect.has_word_rows or any(is_marked(line) for _, line in kept[first:]):
            return kept
        return kept[first:]

    def _find_header(self, lines: list[tuple[int, str]]) -> None:
        """Classify the columns, and set the header and the number of lines before the data."""
        rows = [self._dialect.cells(line) for _, line in lines]
        for (number, line), row in zip(lines, rows, strict=True):
            if len(line) > CELL_CHARACTERS:
                longest = max(row, key=len)
                if len(longest) > CELL_CHARACTERS:
                    raise overlong(number, row.index(longest))
        self._classify(rows)
        titles = 0
        while titles + 1 < len(rows) and self._is_title(rows[titles], rows[titles + 1]):
            titles += 1
        if titles:
            self.notes.append(f"skipped the title {lines[0][1][:40].strip(self.delimiter)!r}")
        elif len(rows) > 1 and self._take_sizes(rows[0]):
            titles = 1
        first = rows[titles]
        if len(first) == self.width - 1 and not any(map(is_number, first)):
            first = ["", *first]
        first += [""] * sum(c >= len(first) for c in self.blank)
        has_header = self.options.header
        if has_header is None:
            has_header = self._is_header(first, rows[titles + 1 :])
        first_data_row = titles + 1 if has_header else titles
        if first_data_row == len(rows):
            raise ValueError("the file holds a header but no data")
        if has_header and len(first) != self.width:
            raise ValueError(f"the header has {len(first)} cells, but the data {self.width}")
        self.header = first if has_header else None
        self._skipped = lines[first_data_row][0] - 1

    def _classify(self, rows: list[list[str]]) -> None:
        """Sample the columns, and find those that are numeric or blank.

        Only the later rows are used, because they are past any title and header.
        """
        later = rows[1:] if len(rows) == 2 else rows[len(rows) // 3 :]
        body = [row for row in later if len(row) == self.width] or [[""] * self.width]
        if not any(body[0]):
            body[0] = (rows[-1] + body[0])[: self.width]
        columns = list(zip(*body, strict=True))
        self.sample = [[cell for cell in cells if cell.lower() not in MISSING] for cells in columns]
        self.blank = {c for c, cells in enumerate(columns) if not any(cells)}
        self.numeric = {
            c
            for c, cells in enumerate(self.sample)
            if c not in self.blank and 2 * sum(map(is_meant_as_number, cells)) >= len(cells)
        }
        while self.width - 1 - self._dialect.optional_cells in self.blank:
            self._dialect.optional_cells += 1

    def _take_sizes(self, row: list[str]) -> bool:
        """Return whether the row declares the file's sizes, and if so record the number of rows.

        The sizes are the numbers of rows and columns, as word2vec writes them, or of nodes and
        edges.
        """
        if self.delimiter != " " or not len(row) == 2 < self.width or not all(map(is_integer, row)):
            return False
        first, second = map(int, row)
        values_per_row = self.width - 1 if self._dialect.has_word_rows else self.width
        if second == values_per_row:
            self._declared_rows.add(first)
        if self.width == 3 and not self._dialect.has_word_rows:
            self._declared_rows.add(second)
        return bool(self._declared_rows)

    def _text_flags(self, row: list[str]) -> list[bool]:
        """Return, for each of the row's cells in a numeric column, whether it holds text."""
        cells = (row[c] for c in self.numeric if c < len(row))
        return [not is_number(cell) and cell.lower() not in MISSING for cell in cells]

    def _is_title(self, row: list[str], following: list[str]) -> bool:
        """Return whether the row is a title above the table, rather than a header or data."""
        filled = [cell for cell in row if cell]
        if all(map(is_number, filled)):
            return False
        if len(filled) == self.width > 1 and self.delimiter != " ":
            return False
        if self.numeric and len(following) == self.width and all(self._text_flags(following)):
            return True
        if len(row) == self.width:
            return len(filled) == 1 < self.width and bool(row[0])
        # R writes a header with no cell above the row names.
        if len(row) == self.width - 1 > 1 and not any(map(is_number, row)):
            names = self.sample[0]
            numbered = all(map(is_integer, names)) and not self._all_integers()
            if self.delimiter != " " or (
                self.is_distinct(0) and (self.is_text(0) or numbered or _counts_up(names))
            ):
                return False
        if self.numeric:
            return len(filled) == 1 or all(self._text_flags(row))
        return len(filled) == 1 or len(row) > self.width

    def _all_integers(self) -> bool:
        """Return whether every sampled number in the numeric columns is written as an integer."""
        cells = (cell for c in self.numeric for cell in self.sample[c])
        return all(map(is_integer, filter(is_number, cells)))

    def _is_header(self, row: list[str], below: list[list[str]]) -> bool:
        is_text = self._text_flags(row)
        if edge_ends(row) or bipartite_ends(row):
            return True
        if 2 * sum(is_text) > len(is_text):
            # A line whose names recur below is data with a bad number.
            return not self._recurs(row, below)
        if not self.numeric and len(row) > 1 and all(map(names_an_id, row[:2])):
            return True
        if self._starts_with_id_heading(row):
            return True
        values = [row[c] for c in sorted(self.numeric) if c < len(row)]
        if len(values) > 1 and _counts_up(values) and not self._all_integers():
            self.doubts.append(
                f"took the first line, {values[0]} to {values[-1]}, for a header; "
                f"{self.options.spell('header', False)} keeps it"
            )
            return True
        return False

    def _starts_with_id_heading(self, row: list[str]) -> bool:
        """Return whether the row is a header whose first cell, perhaps empty, heads the ids."""
        if row[0].lower() not in ID_WORDS or len(row) < 2 or not all(row[1:]):
            return False
        if not row[0] and not self.sample[0]:
            return False
        if self._dialect.has_word_rows and not all(map(is_integer, row[1:])):
            return False
        if row[0] or 0 not in self.numeric:
            return True
        # An empty cell above numbers may be a missing value, so the others must number the columns.
        return _counts_up(row[1:]) and (row[1] == "0" or len(row) > 3)

    def _recurs(self, row: list[str], below: list[list[str]]) -> bool:
        """Return whether a name in the row's text columns occurs again in the rows below."""
        text = [c for c in range(len(row)) if c not in self.numeric]
        names = {other[c] for other in below for c in text if c < len(other)}
        return any(row[c] and row[c] in names for c in text)

    def parts(self, request: Request) -> Iterator[Part]:
        dialect = replace(self._dialect, decimal_marks=self._decimal_marks(request))
        named = {c: self.sample[c] for c in request.names if self.sample[c]}
        parser = Parser(
            dialect,
            request,
            self.options,
            self.title,
            frozenset(c for c, cells in named.items() if all(map(is_integer, cells))),
            frozenset(c for c in named if all(is_whole(v) and "." in v for v in named[c])),
        )
        blocks = self._text.blocks(self._skipped)
        if not request.are_nodes:
            blocks = self._without_total(blocks)
        rows = 0
        for part in parser.parts(blocks):
            rows += len(part.lines) + part.dropped
            yield part
        if self._declared_rows and rows not in self._declared_rows:
            raise ValueError(
                f"the first line declares {max(self._declared_rows):,} rows, but there are {rows:,}"
            )

    def _decimal_marks(self, request: Request) -> str:
        """Return the decimal marks to accept in the requested numbers: ".", "," or both."""
        sample = [cell for c in request.numbers for cell in self.sample[c]]
        commas, points = (
            [cell for cell in sample if mark in cell and is_number(cell)] for mark in ",."
        )

        def may_be_thousands(cells: list[str]) -> bool:
            return all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells)

        if len(commas) > len(points):
            if self.delimiter != ";" and may_be_thousands(commas):
                raise ValueError(
                    f"{commas[0]!r} may have a decimal comma or a thousands separator; save the "
                    "numbers with decimal points and ungrouped"
                )
            self.notes.append("read decimal commas")
            return ","
        if self.delimiter == ";" and points and may_be_thousands(points):
            self.doubts.append(
                f"took the point in {points[0]} for a decimal point, not a thousands separator"
            )
        return ".," if self.delimiter == ";" and not points else "."

    def _without_total(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Yield the blocks, leaving out the last row if it is a summary such as "Total"."""
        held = deque[Block]()
        for block in blocks:
            held.append(block)
            if len(held) > 2:
                yield held.popleft()
        for block in reversed(held):
            lines = block.lines()
            while lines and (not lines[-1].strip(FILLER) or self._dialect.is_comment(lines[-1])):
                lines.pop()
            if not lines:
                continue
            number = block.numbers[len(lines) - 1]
            first_cells = self._dialect.cells(lines[-1])[:2]
            is_total = _TOTAL_WORDS & {cell.lower() for cell in first_cells}
            if is_total and number > self._skipped + 1 and not self._declared_rows:
                self.doubts.append(f"left out line {number}, a summary: {lines[-1][:30]!r}")
                content = "\n".join([*lines[:-1], "\n"]).encode()
                held[held.index(block)] = Block(block.numbers[: len(lines)], content)
            break
        yield from held


def _counts_up(cells: list[str]) -> bool:
    """Return whether the cells are consecutive increasing integers."""
    return all(map(is_integer, cells)) and all(b - a == 1 for a, b in pairwise(map(int, cells)))
