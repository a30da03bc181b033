"""Vectors that are written as text in one cell, such as "[0.1, 0.2]" in a CSV file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from .cells import Part, Request, as_strings
from .columns import Columns
from .dialect import MISSING
from .parser import as_floats

# NumPy prints a long array with "..." in the middle. That is recognised here, and refused later.
_VECTOR = re.compile(r"\[\s*+-?[0-9][-+0-9.eE]*+[,\s][-+0-9.eE,\s]++\]")


def written_length(columns: Columns, column: int) -> int:
    """Return the length of the column's first vector, or 0 unless it holds vectors as text."""
    cells = columns.sample[column][:5] if columns.is_text(column) else []
    if not cells or not all(map(_VECTOR.fullmatch, cells)):
        return 0
    return len(cells[0][1:-1].replace(",", " ").split())


def written_columns(columns: Columns) -> list[int]:
    """Return the columns that hold vectors as text."""
    return [
        c for c in range(columns.width) if c not in columns.numeric and written_length(columns, c)
    ]


def written_parts(columns: Columns, column: int, names: list[int]) -> Iterator[Part]:
    """Yield parts with these columns of names, and with the column's vectors as their numbers."""
    length = written_length(columns, column)
    for part in columns.parts(Request((), [*names, column])):
        cells = as_strings(part.names.pop()).combine_chunks()
        rows = pc.ascii_split_whitespace(
            pc.ascii_trim(pc.replace_substring(cells, ",", " "), "[] \t\n")
        )
        lengths = pc.list_value_length(rows).to_numpy()
        values = as_floats(rows.flatten())
        is_good = lengths == length
        is_good[np.repeat(np.arange(len(rows)), lengths)[~np.isfinite(values)]] = False
        for row in np.flatnonzero(~is_good):
            cell = cells[row].as_py()
            is_missing = cell.lower() in MISSING
            if not (is_missing and columns.options.drop_missing):
                remedy = columns.options.remedy_for_missing if is_missing else ""
                raise ValueError(
                    f"{columns.place.unit} {part.lines[row]}, {columns.title(column)}: expected "
                    f"{length} numbers in brackets; got {cell[:40]!r}{remedy}"
                )
        numbers = values[np.repeat(is_good, lengths)].reshape(-1, length)
        yield replace(part.keeping(is_good), numbers=numbers)
