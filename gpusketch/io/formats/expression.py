"""Tables of gene expression with notes around them: GCT, and GEO's series matrices.

Both have genes or probes as rows, and are read that way round.
"""

from __future__ import annotations

import re
from dataclasses import replace

from ..dataset import Dataset
from ..grid import Grid
from ..table import read_columns
from ..text import Text

_GCT_VERSION = re.compile(r'"?#1\.[23]"?\s*')
_GCT_SIZES = re.compile(r"(\d{1,18})\s+(\d{1,18})(?:\s+(\d{1,9})\s+(\d{1,9}))?\s*")
_GEO_NOTE = re.compile(rb'(?m)^"?!.*')
_GEO_END = b"!series_matrix_table_end"


def is_gct(text: Text) -> bool:
    return len(text.head) > 1 and bool(
        _GCT_VERSION.fullmatch(text.head[0]) and _GCT_SIZES.fullmatch(text.head[1])
    )


def read_gct(text: Text) -> Dataset:
    """Return the values of a GCT file, without the columns and rows that describe them.

    Version 1.2 has one column of descriptions. Version 1.3 declares how many columns describe the
    rows, and how many rows below the header describe the columns.
    """
    sizes = [int(size) for size in text.head[1].split()]
    rows, columns, note_columns, note_rows = sizes if len(sizes) == 4 else (*sizes, 1, 0)
    text.blank(range(1, 3))
    text.blank(range(4, 4 + note_rows))
    grid = _grid(text, rows)
    filled = grid.width - sum(
        c in grid.blank for c in range(1 + note_columns + columns, grid.width)
    )
    if filled != 1 + note_columns + columns:
        raise ValueError(
            f"line 2 declares {columns:,} samples, but there are {filled - 1 - note_columns:,}"
        )
    grid.annotations.update(range(1, 1 + note_columns))
    return _dataset(grid)


def is_geo_series(text: Text) -> bool:
    first = next(filter(str.strip, text.head), "")
    return first.lstrip('"').lower().startswith("!series_")


def read_geo_series(text: Text) -> Dataset:
    """Return the table of a series matrix. Its other lines begin with an exclamation mark."""
    has_end = False

    def without_notes(content: bytes) -> bytes:
        nonlocal has_end
        if b"!" not in content:
            return content
        has_end |= _GEO_END in content
        return _GEO_NOTE.sub(b"", content)

    text.rewrite(without_notes)
    if text.is_short and sum(map(bool, map(str.strip, text.head))) < 2:
        raise ValueError(
            "this series matrix has no values, as is usual for sequencing; they are in the series' "
            "supplementary files"
        )
    dataset = _dataset(_grid(text, None))
    if not has_end:
        dataset.doubts.append(f"the line {_GEO_END.decode()} is missing, so rows may be too")
    return dataset


def _grid(text: Text, rows: int | None) -> Grid:
    text.options = replace(text.options, format="table", header=True, delimiter="\t")
    grid = Grid(text, rows)
    grid.index.append(0)
    return grid


def _dataset(grid: Grid) -> Dataset:
    dataset = read_columns(grid)
    if not grid.options.transpose:
        flag = grid.options.spell("transpose", True)
        dataset.notes.append(f"its columns are samples; {flag} makes them the rows")
    return dataset
