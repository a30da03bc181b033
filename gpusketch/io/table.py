"""Tables: which columns form the matrix, and which hold its row names and labels."""

from __future__ import annotations

import numpy as np

from ..backends.structures import Array
from .cells import Request, as_array
from .columns import Columns
from .dataset import Dataset
from .edges import holds_edges, read_edges
from .headings import ID_WORDS, LABEL_WORDS, names_an_id

# A column whose range is this many times that of any other dominates every distance.
_DOMINANT = 100


def read_columns(columns: Columns) -> Dataset:
    """Return the dataset in the columns, read as an edge list or as a table."""
    dataset = read_edges(columns) if holds_edges(columns) else _read_table(columns)
    dataset.notes[:0] = columns.notes
    dataset.doubts[:0] = columns.doubts
    return dataset


def _read_table(columns: Columns) -> Dataset:
    """Return the table's matrix, setting aside text and columns headed like ids or labels."""
    options = columns.options
    wanted = None if options.columns is None else columns.chosen("columns")
    taken = columns.blank | {*(wanted or ())}
    free = [c for c in range(columns.width) if c not in taken]
    text = list(filter(columns.is_text, free))
    keys = [c for c in free if _is_key(columns, c)]
    labelled = [c for c in free if columns.word(c) in LABEL_WORDS]
    distinct = [c for c in text if columns.is_distinct(c) and columns.word(c) not in LABEL_WORDS]
    leading = [c for c in keys if c == 0 or columns.word(c) == "id" or columns.is_distinct(c)]
    ids = _column_for(columns, "id_column", leading + distinct)
    labels = _column_for(columns, "label_column", [c for c in labelled + text if c not in ids])
    if wanted is None:
        aside = {*ids, *labels}
        if options.id_column == "none":
            keys = []
        if unused := [c for c in text if c not in aside]:
            columns.doubts.append(f"left out {columns.listed(unused)}, which holds text")
        if unused := [c for c in keys if c not in aside and c in columns.numeric]:
            columns.doubts.append(
                f"left out {columns.listed(unused)}, headed like ids; "
                f"{options.spell('columns', 'A,B,C')} says what to keep"
            )
        wanted = sorted(columns.numeric - aside - {*keys})
    if not wanted:
        raise ValueError("no column holds numbers")
    if both := {*wanted} & {*ids, *labels}:
        raise ValueError(f"{columns.title(min(both))} cannot be both data and names")
    # Read the blank columns too, because they may have values after the sampled rows.
    blank = sorted(columns.blank - {*wanted, *ids, *labels}) if options.columns is None else []
    cells = columns.read(Request(wanted, [*ids, *labels, *blank]))
    names = [as_array(column) for column in cells.names]
    filled = [
        c for c, these in zip(blank, names[len(ids + labels) :], strict=True) if (these != "").any()
    ]
    if filled:
        columns.doubts.append(
            f"left out {columns.listed(filled)}, empty in the first rows; "
            f"{options.spell('columns', 'A,B,C')} says what to keep"
        )
    if options.columns is None:
        _doubt_data(columns, cells.numbers, wanted, has_ids=bool(ids))
    return Dataset(
        cells.numbers,
        "table",
        names[0] if ids else None,
        np.array([columns.header[c] for c in wanted], object) if columns.header else None,
        names[len(ids)] if labels else None,
    )


def _is_key(columns: Columns, column: int) -> bool:
    """Return whether the column's heading marks it as a column of ids."""
    if not columns.header:
        return False
    word = columns.word(column)
    if word == "id" or (column == 0 and (word in ID_WORDS or word.endswith(("_id", " id")))):
        return True
    if names_an_id(columns.header[column]):
        return columns.may_be_names(column)
    # Distinct whole numbers tell a heading such as "customerid" from one such as "acid".
    return column == 0 and word.endswith("id") and columns.is_whole(0) and columns.is_distinct(0)


def _column_for(columns: Columns, option: str, guesses: list[int]) -> list[int]:
    """Return a list of at most one column: the one that the option names, or the first guess."""
    given = getattr(columns.options, option)
    if given is not None:
        return [] if given == "none" else columns.chosen(option)
    if guesses:
        role = option.removesuffix("_column")
        columns.notes.append(f"took {columns.title(guesses[0])} for {role}s")
    return guesses[:1]


def _doubt_data(columns: Columns, matrix: Array, wanted: list[int], *, has_ids: bool) -> None:
    """Add a doubt if a column that was kept as data looks like ids or time stamps."""
    options = columns.options
    first = wanted[0]
    head = matrix[:1000]
    if not has_ids and options.id_column is None and len(matrix) > 4:
        spreads = np.ptp(head, axis=0)
        reason = None
        if (np.diff(matrix[:, 0]) == 1).all():
            reason = "it counts the rows"
        elif (
            columns.is_whole(first)
            and len(np.unique(head[:, 0])) > 0.8 * len(head)
            and spreads[0] > _DOMINANT * spreads[1:].max(initial=0) > 0
        ):
            reason = "it looks like ids"
        if reason:
            columns.doubts.append(
                f"kept {columns.title(first)} as data, though {reason}; "
                f"{options.spell('id_column', first + 1)} sets it aside"
            )
    large = [wanted[place] for place in np.flatnonzero(head.min(axis=0) > 1e8)]
    stamps = [c for c in large if columns.is_whole(c) and columns.is_time_stamp(c)]
    if 0 < len(stamps) < min(len(wanted), 3):
        columns.doubts.append(
            f"kept {columns.listed(stamps)} as data, though it looks like time stamps; "
            f"{options.spell('columns', 'A,B,C')} says what to keep"
        )
