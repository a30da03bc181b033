"""Parsing of blocks of delimited text into numbers and names.

A C++ kernel parses every block of regular lines. Any other block is split by pyarrow's string
functions, which is slower but gives each cell's line and column. They are also the kernel's
reference, and do all the work where the kernels are not built.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..backends.cpu.native import instruction_sets
from ..backends.cpu.text import Syntax, Wanted, parse_cells
from ..backends.cpu.threads import thread_count
from ..backends.structures import Array
from ..core.concurrency import cached_property
from .cells import Names, Part, Request, buffers_of, narrowed, strings_of
from .dataset import ReadOptions
from .dialect import CELL_CHARACTERS, FILLER, MISSING, STAND_IN, Dialect, is_whole, overlong
from .names import unguarded
from .text import Block, join_quoted_breaks

T = TypeVar("T")
# The kernel takes these as they are, since each is one byte that is no part of a number.
_PLAIN_DELIMITERS = {*",;\t |:"}
_FLOAT = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"


def in_order(parse: Callable[[Block], T], blocks: Iterable[Block]) -> Iterator[T]:
    """Yield `parse` of each block in order, on up to 8 threads and reading a few blocks ahead."""
    threads = min(thread_count(), 8)
    waiting = deque[Future[T]]()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            waiting.append(pool.submit(parse, block))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        for future in waiting:
            yield future.result()


def lines_of(block: Block) -> Any:
    """Return the block's lines as an Arrow array of strings."""
    return pc.split_pattern(pa.array([block.content[:-1]], pa.string()), "\n").values


def as_floats(cells: Any, decimal_marks: str = ".") -> Array:
    """Return the cells as float64, with NaN for each cell that is not a number."""
    if "." not in decimal_marks:
        cells = pc.replace_substring(cells, ".", "?")
    if "," in decimal_marks:
        cells = pc.replace_substring(cells, ",", ".")
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.float64()).to_numpy()
    cells = pc.replace_substring(cells, "\u2212", "-")
    return pc.if_else(pc.match_substring_regex(cells, _FLOAT), cells, "nan").cast("f8").to_numpy()


def as_names(cells: Any, *, were_floats: bool = False) -> Names:
    """Return the cells as integers if all are written as Python prints them, or else as strings.

    For example, 007 stays a string. If `were_floats` is set, a cell such as 3.0 counts as 3.
    """
    if were_floats:
        values = as_floats(cells)
        if (np.abs(values) < 2**53).all() and (values == np.rint(values)).all():
            return narrowed(values)
        cells = pa.array([f"{float(c):.0f}" if is_whole(c) else c for c in cells.to_pylist()])
    with suppress(pa.ArrowInvalid):
        # Try one cell first, because a cast that fails still goes through all the cells.
        cells[:1].cast(pa.int64())
        integers = cells.cast(pa.int64())
        if integers.cast(pa.string()).equals(cells):
            return narrowed(integers.to_numpy())
    if ord("'") in buffers_of(cells)[1] and pc.any(pc.starts_with(cells, "'")).as_py():
        return pa.array(map(unguarded, cells.to_pylist()), pa.string())
    return cells


@dataclass
class Parser:
    """A parser of the requested columns of text in a known dialect."""

    dialect: Dialect
    request: Request
    options: ReadOptions
    title: Callable[[int], str] = lambda column: f"column {column + 1}"
    integers: frozenset[int] = frozenset()
    """Columns of names that are likely to be integers."""
    whole_floats: frozenset[int] = frozenset()
    """Columns of names that are integers written like 3.0."""
    flags: frozenset[int] = frozenset()
    """Columns of numbers in which true and false stand for 1 and 0."""
    advice: Callable[[int, int], str] = lambda column, line: ""
    """Returns the end of the message about a cell that is no number, given its column and line."""

    def parts(self, blocks: Iterable[Block]) -> Iterator[Part]:
        return in_order(self._parse, blocks)

    def _parse(self, block: Block) -> Part:
        part = None
        if instruction_sets() and not self._has_comments(block.content):
            part = self._regular(block, self.integers)
            if self.integers and not part:  # A name may be like 007, which is kept as text.
                part = self._regular(block, frozenset())
        part = part or self._irregular(block)
        part.share = block.share
        return part

    def _regular(self, block: Block, integers: frozenset[int]) -> Part | None:
        """Parse a block with the C++ kernel, or return None if it needs `_irregular`."""
        request = self.request
        content = block.content
        delimiter = self.dialect.delimiter
        if delimiter not in _PLAIN_DELIMITERS:
            content = content.replace(delimiter.encode(), STAND_IN.encode())
            delimiter = STAND_IN
        as_integers = [c for c in request.names if c in integers]
        as_text = [c for c in request.names if c not in integers]
        cells = parse_cells(
            content,
            (len(block.numbers), self.dialect.width),
            Syntax(delimiter, self.dialect.decimal_marks, CELL_CHARACTERS),
            Wanted(*self._numbers_and_flags, as_integers, as_text),
        )
        if cells is None:
            return None
        names = dict(zip(as_integers, map(narrowed, cells.integers), strict=True))
        for column, (offsets, characters) in zip(as_text, cells.texts, strict=True):
            texts = strings_of(offsets, characters)
            if characters.max(initial=0) > 127:  # The kernel trims only ASCII spaces.
                texts = self._trimmed(texts)
            if column in request.nodes and not pc.min(pc.binary_length(texts)).as_py():
                return None
            names[column] = as_names(texts, were_floats=column in self.whole_floats)
        return Part(cells.numbers, [names[c] for c in request.names], block.numbers)

    @cached_property
    def _numbers_and_flags(self) -> tuple[Array, Array]:
        """The columns of numbers, and whether each may hold true and false."""
        numbers = np.array(self.request.numbers, np.int64)
        return numbers, np.isin(numbers, list(self.flags))

    def _has_comments(self, content: bytes) -> bool:
        marks = self.dialect.marks.encode()
        return any(mark in content for mark in marks) and bool(
            re.search(rb"\n[ \t]*+[%s]" % marks, b"\n" + content)
        )

    def _trimmed(self, cells: Any) -> Any:
        return cells if self.dialect.delimiter == " " else pc.utf8_trim_whitespace(cells)

    def _irregular(self, block: Block) -> Part:
        """Parse any block, and raise a ValueError with the line and column of a bad cell."""
        request = self.request
        cells, starts, lines, empty_lines = self._split(block)

        def take(columns: Any) -> Any:
            return self._trimmed(cells.take(np.add.outer(starts, np.array(columns, int)).ravel()))

        texts = take(request.numbers)
        if self.flags:
            texts = _flags_as_digits(texts, np.tile(self._numbers_and_flags[1], len(lines)))
        names = {column: take([column]) for column in request.names}
        numbers = as_floats(texts, self.dialect.decimal_marks)
        bad = np.flatnonzero(~np.isfinite(numbers))
        missing = pc.is_in(pc.ascii_lower(texts.take(bad)), pa.array(MISSING)).to_numpy(False)
        for place in np.flatnonzero(~(missing & self.options.drop_missing))[:1]:
            row, column = divmod(int(bad[place]), len(request.numbers))
            remedy = (
                self.options.remedy_for_missing
                if missing[place]
                else self.advice(request.numbers[column], lines[row])
            )
            raise ValueError(
                f"line {lines[row]}, {self.title(request.numbers[column])}: expected a plain "
                f"finite number; got {texts[bad[place]].as_py()[:40]!r}{remedy}"
            )
        kept = np.ones(len(lines), bool)
        kept[bad // max(len(request.numbers), 1)] = False
        for column in request.nodes:
            unnamed = np.flatnonzero(pc.binary_length(names[column]).to_numpy() == 0)
            if len(unnamed) and not self.options.drop_missing:
                raise ValueError(
                    f"line {lines[unnamed[0]]}, {self.title(column)}: a node has no name"
                    + self.options.remedy_for_missing
                )
            kept[unnamed] = False
        numbers = numbers.reshape(len(lines), len(request.numbers))
        part = Part(numbers, [], lines, gaps=lines.searchsorted(empty_lines)).keeping(kept)
        part.names = [
            as_names(names[column].filter(kept), were_floats=column in self.whole_floats)
            for column in request.names
        ]
        return part

    def _split(self, block: Block) -> tuple[Any, Array, Array, Array]:
        """Return all the cells, the index of each row's first cell, and each row's line number.

        The last item has the numbers of the lines that hold delimiters but only empty cells.
        """
        dialect = self.dialect
        lines = lines_of(block)
        if b'"' in block.content:
            joined = block.lines()
            join_quoted_breaks(joined)
            lines = pa.array(joined, pa.string())
        filled = pc.binary_length(pc.utf8_ltrim(lines, FILLER)).to_numpy() > 0
        if dialect.delimiter == " ":
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, dialect.delimiter)
        offsets = rows.offsets.to_numpy()
        empty_lines = np.flatnonzero(~filled & (np.diff(offsets) > 1)) + block.numbers.start
        if _has_long_line(block.content):
            for cell in np.flatnonzero(pc.utf8_length(rows.values).to_numpy() > CELL_CHARACTERS):
                line = int(np.searchsorted(offsets, cell, "right")) - 1
                raise overlong(block.numbers[line], cell - offsets[line])
        starts = offsets[:-1].astype(np.int64)
        unusual = np.diff(offsets) != dialect.width
        if b'"' in block.content or self._has_comments(block.content):
            pattern = rf'"|^[ \t]*[{dialect.marks}]'
            unusual |= pc.match_substring_regex(lines, pattern).to_numpy(False)
        # Unusual lines are split again in Python, and their cells follow all the others.
        others = np.flatnonzero(unusual & filled)
        extra: list[str] = []
        for place, line in zip(others.tolist(), lines.take(others).to_pylist(), strict=True):
            if dialect.is_comment(line):
                filled[place] = False
            else:
                starts[place] = offsets[-1] + len(extra)
                extra += dialect.row(line, block.numbers[place])
        cells = pa.concat_arrays([rows.values, pa.array(extra, pa.string())])
        return cells, starts[filled], np.flatnonzero(filled) + block.numbers.start, empty_lines


def _flags_as_digits(cells: Any, may_be_flag: Array) -> Any:
    """Return the cells with true and false replaced by 1 and 0, wherever the mask allows it."""
    words = pc.ascii_lower(cells)
    for word, digit in ("true", "1"), ("false", "0"):
        cells = pc.if_else(pc.and_(pc.equal(words, word), may_be_flag), digit, cells)
    return cells


def _has_long_line(content: bytes) -> bool:
    """Return whether a line may be long enough to hold a cell that exceeds the limit."""
    step = CELL_CHARACTERS // 2
    return any(content.find(b"\n", at, at + step) < 0 for at in range(0, len(content), step))
