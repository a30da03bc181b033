"""Parsing of blocks of delimited text into numbers and names, with pyarrow.

pyarrow's CSV reader parses every block of regular lines. Any other block is split by pyarrow's
string functions, which is slower but gives each cell's line and column.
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
from pyarrow import csv

from ..backends.cpu.threads import thread_count
from ..backends.structures import Array
from ..core.concurrency import cached_property
from .cells import Names, Part, Request, narrowed
from .dataset import ReadOptions
from .dialect import CELL_CHARACTERS, FILLER, MISSING, STAND_IN, Dialect, is_whole, overlong
from .names import unguarded
from .text import Block, join_quoted_breaks

T = TypeVar("T")
# With more columns, the CSV reader's overhead for each column of each block outweighs its speed.
_MAX_CSV_COLUMNS = 512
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
    if pc.any(pc.starts_with(cells, "'")).as_py():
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

    def parts(self, blocks: Iterable[Block]) -> Iterator[Part]:
        return in_order(lambda block: self._regular(block) or self._irregular(block), blocks)

    def _regular(self, block: Block) -> Part | None:
        """Parse a block with the CSV reader, or return None if it needs `_irregular`."""
        dialect = self.dialect
        request = self.request
        content = block.content
        delimiter = dialect.delimiter
        if (
            dialect.width > _MAX_CSV_COLUMNS
            or self._has_comments(content)
            or _has_long_line(content)
        ):
            return None
        if len(delimiter.encode()) > 1:
            content = content.replace(delimiter.encode(), STAND_IN.encode())
            delimiter = STAND_IN
        elif delimiter == " ":
            if b"\t" in content:
                content = content.replace(b"\t", b" ")
            if content.endswith(b" \n"):
                content = content.replace(b" \n", b"\n")
            if len(request.numbers) + len(request.names) < dialect.width and b"  " in content:
                return None  # An empty cell would shift the others unnoticed.
        integers = self.integers
        if integers and _has_padded_integer(content, delimiter):
            integers = frozenset()
        types = {str(c): pa.int64() if c in integers else pa.string() for c in request.names}
        types |= {str(c): pa.float64() for c in request.numbers}
        try:
            table = csv.read_csv(
                pa.py_buffer(content),
                csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, column_names=self._column_names
                ),
                csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    include_columns=list(types),
                    null_values=[],
                    decimal_point=dialect.decimal_marks[0],
                ),
            )
        except pa.ArrowInvalid:
            return None
        numbers = np.empty((len(request.numbers), len(table)))
        for row, column in zip(numbers, request.numbers, strict=True):
            row[:] = table[str(column)].to_numpy()
        if len(table) != len(block.numbers) or not np.isfinite(numbers).all():
            return None
        names = []
        for column in request.names:
            cells = table[str(column)].chunk(0)
            if column in integers:
                names.append(narrowed(cells.to_numpy()))
                continue
            cells = self._trimmed(cells)
            if b'"' in content and pc.any(pc.starts_with(cells, '"')).as_py():
                return None
            needs_name = request.are_nodes or delimiter == " "
            if needs_name and not pc.min(pc.binary_length(cells)).as_py():
                return None
            names.append(as_names(cells, were_floats=column in self.whole_floats))
        return Part(numbers.T, names, block.numbers)

    @cached_property
    def _column_names(self) -> list[str]:
        return list(map(str, range(self.dialect.width)))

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
        cells, starts, lines = self._split(block)

        def take(columns: Any) -> Any:
            return self._trimmed(cells.take(np.add.outer(starts, np.array(columns, int)).ravel()))

        texts = take(request.numbers)
        names = [take([column]) for column in request.names]
        numbers = as_floats(texts, self.dialect.decimal_marks)
        bad = np.flatnonzero(~np.isfinite(numbers))
        kept = np.ones(len(lines), bool)
        missing = pc.is_in(pc.ascii_lower(texts.take(bad)), pa.array(MISSING)).to_numpy(False)
        for place, is_missing in zip(bad, missing, strict=True):
            row, column = divmod(int(place), len(request.numbers))
            if not (is_missing and self.options.drop_missing):
                remedy = self._remedy if is_missing else ""
                raise ValueError(
                    f"line {lines[row]}, {self.title(request.numbers[column])}: expected a plain "
                    f"finite number; got {texts[place].as_py()[:40]!r}{remedy}"
                )
            kept[row] = False
        for column, nodes in zip(request.names, names if request.are_nodes else (), strict=False):
            empty = np.flatnonzero(pc.binary_length(nodes).to_numpy() == 0)
            if len(empty) and not self.options.drop_missing:
                raise ValueError(
                    f"line {lines[empty[0]]}, {self.title(column)}: a node has no name"
                    + self._remedy
                )
            kept[empty] = False
        return Part(
            numbers.reshape(len(lines), len(request.numbers))[kept],
            [
                as_names(these.filter(kept), were_floats=column in self.whole_floats)
                for column, these in zip(request.names, names, strict=True)
            ],
            lines[kept],
            len(kept) - int(kept.sum()),
        )

    @property
    def _remedy(self) -> str:
        return f"; {self.options.spell('drop_missing', True)} leaves out such rows"

    def _split(self, block: Block) -> tuple[Any, Array, Array]:
        """Return all the cells, the index of each row's first cell, and each row's line number."""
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
        return cells, starts[filled], np.flatnonzero(filled) + block.numbers.start


def _has_long_line(content: bytes) -> bool:
    """Return whether a line may be long enough to hold a cell that exceeds the limit."""
    step = CELL_CHARACTERS // 2
    return any(content.find(b"\n", at, at + step) < 0 for at in range(0, len(content), step))


def _has_padded_integer(content: bytes, delimiter: str) -> bool:
    """Return whether a cell may be like 007 or 0x7, both of which pyarrow would read as 7."""
    text = np.frombuffer(b"\n" + content, np.uint8)
    is_separator = text <= ord("-")
    if delimiter > "-":
        is_separator |= text == ord(delimiter)
    continues = (text[2:] >= ord("0")) & ~is_separator[2:]
    return bool((is_separator[:-2] & (text[1:-1] == ord("0")) & continues).any())
