"""Delimited text, whose dialect, titles and header are inferred from its first lines."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, islice

from .cells import Part, Request
from .columns import MOST_SAMPLED_CELLS, Columns
from .dialect import (
    CELL_CHARACTERS,
    FILLER,
    FLAGS,
    MISSING,
    Dialect,
    is_integer,
    is_marked,
    is_meant_as_number,
    is_number,
    is_whole,
    likeliest_delimiter,
    not_numbers,
    overlong,
    usual_width,
)
from .header import commented_header, is_header, is_title
from .names import unguarded
from .parser import Parser
from .text import SAMPLE_LINES, Block, Text, join_quoted_breaks

_TOTAL_WORDS = {"total", "totals", "grand total", "sum"}
_DELIMITER_WORDS = {"\\t": "\t", "tab": "\t", "space": " "}


class Grid(Columns):
    """The columns of a delimited text file. `rows` is their number, if the format declares it."""

    def __init__(self, text: Text, rows: int | None = None) -> None:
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
        self._declared_rows = set() if rows is None else {rows}
        self._find_header(self._without_comments(lines)[:SAMPLE_LINES], head)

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

    def _find_header(self, lines: list[tuple[int, str]], head: list[str]) -> None:
        """Classify the columns, and set the header and the number of lines before the data."""
        rows = [self._dialect.cells(line) for _, line in lines]
        for (number, line), row in zip(lines, rows, strict=True):
            if len(line) > CELL_CHARACTERS:
                longest = max(row, key=len)
                if len(longest) > CELL_CHARACTERS:
                    raise overlong(number, row.index(longest))
        self._classify(rows)
        titles = 0
        while titles + 1 < len(rows) and is_title(self, rows[titles], rows[titles + 1]):
            titles += 1
        if titles:
            self.notes.append(f"skipped the title {lines[0][1][:40].strip(self.delimiter)!r}")
        elif len(rows) > 1 and self._take_sizes(rows[0]):
            titles = 1
        if titles >= max(len(rows) // 3, 1):  # In so short a file, the header was sampled too.
            self._classify(rows[titles:])
        number, first, below = lines[titles][0], rows[titles], rows[titles + 1 :]
        if len(first) == self.width - 1 and not any(map(is_number, first)):
            first = ["", *first]
        first += [""] * sum(c >= len(first) for c in self.blank)
        self._skipped = number - 1
        self.header = commented_header(self, head[number - 2], first) if number > 1 else None
        has_header = False if self.header else self.options.header
        if has_header is None:
            has_header = is_header(self, first, below, has_word_rows=self._dialect.has_word_rows)
        if not has_header:
            return
        if not below:
            raise ValueError("the file holds a header but no data")
        if len(first) != self.width:
            raise ValueError(f"the header has {len(first)} cells, but the data {self.width}")
        self.header = list(map(unguarded, first))
        # A quoted heading may span several lines, of which all but the first are now blank.
        self._skipped = next(n for n in count(number) if head[n].strip(" "))

    def _classify(self, rows: list[list[str]]) -> None:
        """Sample the columns, and find those that are numeric or blank.

        Only the later rows are used, because they are past any title and header.
        """
        later = rows[1:] if len(rows) == 2 else rows[len(rows) // 3 :]
        if len(later) > 1 and _is_total(later[-1]):
            later = later[:-1]
        body = [row for row in later if len(row) == self.width] or [[""] * self.width]
        if not any(body[0]):
            body[0] = (rows[-1] + body[0])[: self.width]
        sample: list[Sequence[str]] = list(zip(*body, strict=True))
        self.numeric = set(range(self.width))
        self.blank, self.flags = set(), set()
        for c in set[int]().union(*map(not_numbers, body)):
            if not any(sample[c]):
                self.blank.add(c)
            cells = sample[c] = [cell for cell in sample[c] if cell.lower() not in MISSING]
            if 2 * sum(cell.lower() in FLAGS for cell in cells) > len(cells):
                self.flags.add(c)
                # A column of "TRUE or nothing" is a remark, and would have the file refused.
                is_numeric = len(cells) == len(body)
            else:
                is_numeric = 2 * sum(map(is_meant_as_number, cells)) >= len(cells)
            if c in self.blank or not is_numeric:
                self.numeric.remove(c)
        self.sample = sample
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
            frozenset(self.flags),
            self._advice,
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
                f"the file declares {max(self._declared_rows):,} rows, but there are {rows:,}"
            )

    def _advice(self, column: int, line: int) -> str:
        """Return the options that may mend a cell that is no number, for the end of an error."""
        spell = self.options.spell
        if self.header is None and line == self._skipped + 1:
            return (
                f"; {spell('header', True)} takes this line for a header, and "
                f"{spell('skip_lines', int(line))} skips it"
            )
        return f"; {spell('drop_columns', column + 1)} leaves out the column"

    def _decimal_marks(self, request: Request) -> str:
        """Return the decimal marks to accept in the requested numbers: ".", "," or both."""
        cells = (cell for c in request.numbers for cell in self.sample[c])
        sample = list(islice(cells, MOST_SAMPLED_CELLS))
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
            is_total = _is_total(self._dialect.cells(lines[-1]))
            if is_total and number > self._skipped + 1 and not self._declared_rows:
                self.doubts.append(f"left out line {number}, a summary: {lines[-1][:30]!r}")
                content = "\n".join([*lines[:-1], "\n"]).encode()
                held[held.index(block)] = Block(block.numbers[: len(lines)], content)
            break
        yield from held


def _is_total(row: list[str]) -> bool:
    return any(cell.lower() in _TOTAL_WORDS for cell in row[:2])
