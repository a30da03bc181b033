"""Whether a line at the start of delimited text is a title, a header or data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice, pairwise

import numpy as np

from ..backends.structures import Array
from .columns import MOST_SAMPLED_CELLS, Columns
from .dialect import FLAGS, MISSING, is_integer, is_marked, is_number, not_numbers, split
from .headings import ID_WORDS, bipartite_ends, edge_ends, names_an_id
from .written_vectors import written_columns

# A line of numbers is compared with the lines below it in this many columns.
_COMPARED_COLUMNS = 200
_YEARS = 1800, 2100
# Steps count as even if they differ by at most this share, as an instrument's wavelengths may.
_EVEN = 0.05
# So many values are hardly ever evenly spaced by chance, and so many rows show a column's range.
_TELLING = 5


def is_title(columns: Columns, row: list[str], following: list[str]) -> bool:
    """Return whether the row is a title above the table, rather than a header or data."""
    width = columns.width
    filled = [cell for cell in row if cell]
    if len(filled) == width > 1 and columns.delimiter != " ":
        return False
    if all(map(is_number, filled)):
        return False
    if columns.numeric and len(following) == width and all(_is_text(columns, following)):
        return True
    if len(row) == width:
        return len(filled) == 1 < width and bool(row[0])
    # R writes a header with no cell above the row names.
    if len(row) == width - 1 > 1 and not any(map(is_number, row)):
        names = columns.sample[0]
        numbered = all(map(is_integer, names)) and not _all_integers(columns)
        if columns.delimiter != " " or (
            columns.is_distinct(0) and (columns.is_text(0) or numbered or _counts_up(names))
        ):
            return False
    if columns.numeric:
        return len(filled) == 1 or all(_is_text(columns, row))
    return len(filled) == 1 or len(row) > width


def commented_header(columns: Columns, line: str, first_row: list[str]) -> list[str] | None:
    """Return the headings in the line above the data, if it is a comment such as "#id,a,b,c"."""
    if columns.options.header is False or not (line.strip() and is_marked(line)):
        return None
    cells = split(line.lstrip(" \t")[1:].lstrip(" "), columns.delimiter)
    if len(cells) != columns.width or len(cells) < 2 or not columns.numeric:
        return None
    if any(_is_text(columns, first_row)) or not all(_is_text(columns, cells)):
        return None
    # Any remark may have as many words as there are columns, and an edge list needs no header.
    is_wide = columns.delimiter != " " and columns.width > 3
    if not is_wide and (not names_an_id(cells[0]) or names_an_id(cells[1])):
        return None
    columns.notes.append("took the comment above the data for a header")
    return cells


def is_header(
    columns: Columns, row: list[str], below: list[list[str]], *, has_word_rows: bool
) -> bool:
    """Return whether the row names the columns. A close call leaves a doubt in `columns`."""
    needed = columns.options.model_columns
    if edge_ends(row) or bipartite_ends(row) or (needed and {*needed} <= {*row}):
        return True
    above_vectors = (row[c] for c in written_columns(columns) if c < len(row))
    if any(cell.lower() not in MISSING and cell[0] != "[" for cell in above_vectors):
        return True
    is_text = _is_text(columns, row)
    if 2 * sum(is_text) > len(is_text):
        # A line whose names recur below is data with a bad number or two.
        return sum(is_text) > 2 or not _recurs(columns, row, below)
    if not columns.numeric and len(row) > 1 and all(map(names_an_id, row[:2])):
        return True
    if has_word_rows and not all(map(is_integer, row[1:])):
        return _numbers_are_headings(columns, row, below)
    return _starts_with_id_heading(columns, row) or _numbers_are_headings(columns, row, below)


def _is_text(columns: Columns, row: list[str]) -> list[bool]:
    """Return, for each of the row's cells in a numeric column, whether it holds text."""
    is_text = dict.fromkeys(columns.numeric.intersection(range(len(row))), False)
    for c in not_numbers(row) & is_text.keys():
        word = row[c].lower()
        is_text[c] = word not in MISSING and not (c in columns.flags and word in FLAGS)
    return list(is_text.values())


def _all_integers(columns: Columns) -> bool:
    """Return whether every sampled number in the numeric columns is written as an integer."""
    cells = islice(
        (cell for c in columns.numeric for cell in columns.sample[c]), MOST_SAMPLED_CELLS
    )
    return all(map(is_integer, filter(is_number, cells)))


def _counts_up(cells: Sequence[str]) -> bool:
    """Return whether the cells are consecutive increasing integers."""
    return all(map(is_integer, cells)) and all(b - a == 1 for a, b in pairwise(map(int, cells)))


def _recurs(columns: Columns, row: list[str], below: list[list[str]]) -> bool:
    """Return whether half of the names in the row's text columns occur again in the rows below."""
    text = [c for c in range(len(row)) if c not in columns.numeric]
    names = {other[c] for other in below for c in text if c < len(other)}
    recur = [row[c] in names for c in text if row[c]]
    return any(recur) and 2 * sum(recur) >= len(recur)


def _starts_with_id_heading(columns: Columns, row: list[str]) -> bool:
    """Return whether the row is a header whose first cell, perhaps empty, heads the ids."""
    if row[0].lower() not in ID_WORDS or len(row) < 2 or not all(row[1:]):
        return False
    if not row[0] and not columns.sample[0]:
        return False
    if row[0] or 0 not in columns.numeric:
        return True
    # An empty cell above numbers may be a missing value, so the others must number the columns.
    return _counts_up(row[1:]) and (row[1] == "0" or len(row) > 3)


def _numbers_are_headings(columns: Columns, row: list[str], below: list[list[str]]) -> bool:
    """Return whether a row of numbers is a header, as years, wavelengths or column numbers are.

    A row that is merely unlike those below stays data, with a doubt.
    """
    numbered = (c for c in sorted(columns.numeric) if c < len(row) and is_number(row[c]))
    places = list(islice(numbered, _COMPARED_COLUMNS))
    if len(places) < 2:
        return False
    cells = [row[c] for c in places]
    values = _as_floats([cells])[0]
    body = _as_floats([[other[c] for c in places] for other in below if len(other) > places[-1]])
    body = body.reshape(-1, len(places))
    are_years = _are_years(values) and not any(map(_are_years, body))
    is_even = _is_even(values)
    is_far = _is_far(values, body) and len(body) >= (2 if is_even else _TELLING)
    is_alone_even = is_even and len(values) > 3 and len(body) > 1 and not any(map(_is_even, body))
    is_whole_above_fractions = all(map(is_integer, cells)) and not _all_integers(columns)
    may_be_edge = columns.width <= 3 and columns.is_whole(0) and columns.is_whole(1)
    spell = columns.options.spell
    line = f"the first line, {cells[0]} to {row[min(max(columns.numeric), len(row) - 1)]}"
    if are_years and len(values) > 3 and columns.is_text(0):
        columns.notes.append(f"took {line}, for a header")
        return True
    is_axis = (are_years and len(body) > 1) or (is_even and is_far and len(body) >= _TELLING)
    is_spaced = _counts_up(cells) or (is_alone_even and len(values) >= _TELLING)
    if (is_axis and not may_be_edge) or (is_spaced and is_whole_above_fractions):
        columns.doubts.append(f"took {line}, for a header; {spell('header', False)} keeps it")
        return True
    if (is_far or is_alone_even) and not may_be_edge:
        columns.doubts.append(
            f"kept {line}, as data, though it is unlike the others; {spell('header', True)} takes "
            "it for a header"
        )
    return False


def _as_floats(rows: list[list[str]]) -> Array:
    """Return the cells as numbers, with NaN for any that is not one."""
    plain = str.maketrans(",\u2212", ".-")
    numbers = [
        [cell.translate(plain) if is_number(cell) else "nan" for cell in row] for row in rows
    ]
    return np.array(numbers, float).clip(-1e300, 1e300)


def _are_years(values: Array) -> bool:
    """Return whether the values are years in rising or falling order."""
    steps = np.diff(values)
    in_range = (values >= _YEARS[0]) & (values <= _YEARS[1]) & (values == np.rint(values))
    return bool(in_range.all() and ((steps > 0).all() or (steps < 0).all()))


def _is_even(values: Array) -> bool:
    """Return whether there are at least three values, and they rise or fall in even steps."""
    steps = np.diff(values)
    return len(steps) > 1 and bool((abs(steps - steps.mean()) < _EVEN * abs(steps.mean())).all())


def _is_far(values: Array, body: Array) -> bool:
    """Return whether nearly every value misses its column's range by more than its width."""
    if not len(body):
        return False
    low, high = np.fmin.reduce(body), np.fmax.reduce(body)
    return bool(np.mean(np.maximum(low - values, values - high) > high - low) > 0.8)
