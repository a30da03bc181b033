"""Doubts about the columns and rows that a table keeps, which may not be measurements."""

from __future__ import annotations

import numpy as np

from ..backends.structures import Array
from .columns import Columns
from .headings import LABEL_WORDS, MAYBE_LABEL_WORDS, may_name_a_note, may_name_an_id, names_a_time

# A column whose range is this many times that of any other dominates every distance.
_DOMINANT = 100
_INSPECTED_ROWS = 1000
# Measurements hardly ever rise through this many rows, or number them in some order, by chance.
_TELLING_ROWS = 20
# Rows that describe the columns are looked for among this many at each end.
_END_ROWS = 5
_MOST_CLASSES = 30
_LIKE_LABELS = "it looks like labels"


def doubt_columns(
    columns: Columns,
    matrix: Array,
    kept: list[int],
    row_numbers: Array | None,
    *,
    has_ids: bool,
    has_labels: bool,
) -> None:
    """Add a doubt for the columns in the matrix that look like ids, labels or time stamps."""
    options = columns.options
    suspects = {"it looks like time stamps": _time_stamps(columns, matrix, kept)}
    if options.label_column != "none":
        suspects["it is headed like labels"] = columns.headed(LABEL_WORDS.__contains__)
        if not has_labels:
            suspects[_LIKE_LABELS] = _classes(columns, matrix, kept)
    if options.id_column != "none":
        headed = columns.headed(may_name_an_id)
        suspects["it is headed like ids"] = list(filter(columns.is_whole, headed))
        if len(matrix) > 4:
            suspects["it counts the rows"] = _counters(matrix, kept, row_numbers)
            if not has_ids and columns.is_whole(kept[0]) and _starts_with_ids(matrix):
                suspects["it looks like ids"] = kept[:1]
    unreported = {*kept}
    for reason, found in suspects.items():
        found = [c for c in found if c in unreported]
        unreported -= {*found}
        if not found:
            continue
        if reason == _LIKE_LABELS:
            remedy = f"{options.spell('label_column', found[0] + 1)} sets it aside"
        elif found == kept[:1] and not has_ids:
            remedy = f"{options.spell('id_column', found[0] + 1)} sets it aside"
        else:
            numbers = ",".join(str(c + 1) for c in found[:5])
            remedy = f"{options.spell('drop_columns', numbers)} leaves it out"
        columns.doubts.append(f"kept {columns.listed(found)} as data, though {reason}; {remedy}")


def _counters(matrix: Array, kept: list[int], row_numbers: Array | None) -> list[int]:
    """Return the columns that rise by one from each of the file's rows to the next."""
    steps = np.ones(len(matrix) - 1) if row_numbers is None else np.diff(row_numbers)
    places = np.flatnonzero((np.diff(matrix[:5], axis=0) == steps[:4, None]).all(axis=0))
    # If many columns do so, the numbers follow a formula and are no index.
    places = places if len(places) < 3 else places[places == 0]
    return [kept[place] for place in places if (np.diff(matrix[:, place]) == steps).all()]


def _starts_with_ids(matrix: Array) -> bool:
    """Return whether the first column, of whole numbers, is spread or ordered as ids are."""
    head = matrix[:_INSPECTED_ROWS]
    spreads = np.ptp(head, axis=0)
    if len(np.unique(head[:, 0])) <= 0.8 * len(head):
        return False
    if spreads[0] > _DOMINANT * spreads[1:].max(initial=0) > 0:
        return True
    first = matrix[:, 0]
    is_in_order = (np.diff(first) > 0).all()
    is_shuffled_count = np.ptp(first) == len(first) - 1 == len(np.unique(first)) - 1
    return len(first) >= _TELLING_ROWS and bool(is_in_order or is_shuffled_count)


def _classes(columns: Columns, matrix: Array, kept: list[int]) -> list[int]:
    """Return the columns of a few whole numbers that are headed, or placed, as classes often are.

    Without a header, that is the first or the last column, unless most are of that kind.
    """
    if len(matrix) < 2 * _TELLING_ROWS:
        return []
    rows = matrix[:: 1 + len(matrix) // _INSPECTED_ROWS]  # The file may be sorted by class.

    def has_classes(place: int) -> bool:
        count = len(np.unique(rows[:, place]))
        return columns.is_whole(kept[place]) and 1 < count <= min(_MOST_CLASSES, len(rows) / 10)

    if columns.header:
        headed = (n for n, c in enumerate(kept) if columns.word(c) in MAYBE_LABEL_WORDS)
        return [kept[place] for place in filter(has_classes, headed)]
    middle = range(1, len(kept) - 1)[:_MOST_CLASSES]
    if not middle or 2 * sum(map(has_classes, middle)) >= len(middle):
        return []
    return [kept[place] for place in (-1, 0) if has_classes(place)][:1]


def _time_stamps(columns: Columns, matrix: Array, kept: list[int]) -> list[int]:
    """Return the columns that are headed like dates, or whose values are likely Unix times."""
    large = [kept[place] for place in np.flatnonzero(matrix[:_INSPECTED_ROWS].min(axis=0) > 1e8)]
    stamps = [c for c in large if columns.is_whole(c) and columns.is_time_stamp(c)]
    if len(stamps) >= min(len(kept), 3):  # So many are more likely to be large measurements.
        stamps = []
    return sorted({*stamps, *columns.headed(names_a_time)})


def doubt_rows(columns: Columns, names: Array) -> None:
    """Add a doubt if a row at either end is named like a summary, such as "mean"."""
    ends = np.union1d(np.arange(len(names))[:_END_ROWS], np.arange(len(names))[-_END_ROWS:])
    found = [row for row in ends if may_name_a_note(str(names[row]))]
    if found and columns.options.id_column is None:
        listed = ", ".join(f"{columns.place(row)} ({names[row]})" for row in found)
        columns.doubts.append(f"kept {listed} as data, though it is named like a note or a summary")
