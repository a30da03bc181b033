"""Tables: which columns form the matrix, and which hold its row names and labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from .cells import Part, Request, as_array
from .columns import Columns
from .dataset import Dataset
from .doubts import doubt_columns, doubt_rows
from .edge_plan import holds_edges
from .edges import read_edges
from .headings import ID_WORDS, LABEL_WORDS, gene_annotations, may_name_an_id, names_an_id
from .written_vectors import written_columns, written_length, written_parts

_PROBED = 100  # This many components tell whether vectors are of whole numbers.


class _Roles(NamedTuple):
    """The columns of the matrix, and lists of at most one column of ids and one of labels."""

    matrix: list[int]
    ids: list[int]
    labels: list[int]
    are_guessed: bool
    """Whether the matrix's columns were chosen by the reader, and not by the user or a model."""


def read_columns(columns: Columns) -> Dataset:
    """Return the dataset in the columns, read as an edge list or as a table."""
    dataset = read_edges(columns) if holds_edges(columns) else _read_table(columns)
    dataset.notes[:0] = columns.notes
    dataset.doubts[:0] = columns.doubts
    return dataset


def _read_table(columns: Columns) -> Dataset:
    wanted, ids, labels, are_guessed = _roles(columns)
    # Read the blank columns too, because they may have values after the sampled rows.
    taken = {*wanted, *ids, *labels, *columns.annotations, *columns.unwanted()}
    blank = sorted(columns.blank - taken) if are_guessed else []
    request = Request(wanted, [*ids, *labels, *blank])
    length = written_length(columns, wanted[0]) if len(wanted) == 1 else 0
    if length:
        cells = columns.read(request, written_parts(columns, wanted[0], [*request.names]))
    else:
        cells = columns.read(request, columns.parts(request))
    names = dict(zip(request.names, map(as_array, cells.names), strict=True))
    _leave_out(columns, (c for c in blank if (names[c] != "").any()), "empty in the first rows")
    if flags := [c for c in wanted if c in columns.flags]:
        columns.notes.append(f"read true and false as 1 and 0 in {columns.listed(flags)}")
    row_numbers = _row_numbers(cells)
    if are_guessed and not length:
        doubt_columns(
            columns, cells.numbers, wanted, row_numbers, has_ids=bool(ids), has_labels=bool(labels)
        )
    if ids:
        doubt_rows(columns, names[ids[0]])
    return Dataset(
        cells.numbers,
        "table",
        names[ids[0]] if ids else row_numbers,
        _column_names(columns, wanted, length),
        names[labels[0]] if labels else None,
        row_numbers=row_numbers,
    )


def _row_numbers(cells: Part) -> Array | None:
    """Return each row's place among the file's rows, or None if no row was left out before it."""
    rows = np.arange(len(cells.numbers))
    if not (cells.dropped or (cells.gaps < len(rows)).any()):
        return None
    return rows + cells.gaps.searchsorted(rows, "right")


def _column_names(columns: Columns, wanted: list[int], length: int) -> Array | None:
    """Return the headings. Without any, columns that are to become rows keep their numbers.

    A `length` other than zero is that of the vectors which the one wanted column holds as text.
    """
    if length:
        heading = columns.header[wanted[0]] if columns.header else "values"
        return np.array([f"{heading}_{place}" for place in range(length)], object)
    if columns.header:
        return np.array([columns.header[c] for c in wanted], object)
    has_gaps = wanted != list(range(wanted[0], wanted[0] + len(wanted)))
    is_picked = has_gaps or columns.options.columns or columns.options.drop_columns
    return np.array(wanted) if columns.options.transpose and is_picked else None


def _roles(columns: Columns) -> _Roles:
    """Return the columns' roles, setting aside text and columns headed like ids or labels."""
    options = columns.options
    unwanted = columns.unwanted()
    asked = columns.for_model() if options.columns is None else columns.chosen("columns")
    asked = asked and [c for c in asked if c not in unwanted]
    loci = gene_annotations(columns.header)
    taken = columns.blank | columns.annotations | unwanted | {*(asked or ())}
    free = [c for c in range(columns.width) if c not in taken]
    text = [c for c in free if c not in columns.numeric and c not in loci]
    text = [c for c in text if not written_length(columns, c)]
    keys = [c for c in free if _is_key(columns, c)] if columns.header else []
    labelled = [c for c in columns.headed(LABEL_WORDS.__contains__) if c not in taken]
    index = [c for c in columns.index if c in keys and c not in labelled]
    leading = [c for c in keys if c == 0 or columns.word(c) == "id" or columns.is_distinct(c)]
    classes = [c for c in text if c not in columns.flags]
    distinct = [c for c in classes if columns.is_distinct(c) and c not in labelled]
    ids = _column_for(columns, "id_column", index + leading + distinct)
    labels = _column_for(columns, "label_column", [c for c in labelled + classes if c not in ids])
    wanted = asked
    if wanted is None:
        aside = {*ids, *labels}
        keys = [] if options.id_column == "none" else keys
        if unused := [c for c in text if c not in aside]:
            columns.doubts.append(f"left out {columns.listed(unused)}, which holds text")
        wanted = _measurements(columns, [c for c in free if c not in aside], {*keys}, loci)
    elif options.columns is None:
        unused = [c for c in free if c not in ids + labels]
        if unused:
            columns.notes.append(
                f"left out {columns.listed(unused)}, which the model does not have"
            )
    if not wanted:
        raise ValueError("no column holds numbers")
    if both := {*wanted} & {*ids, *labels}:
        raise ValueError(f"{columns.title(min(both))} cannot be both data and names")
    return _Roles(wanted, ids, labels, asked is None)


def _measurements(columns: Columns, free: list[int], keys: set[int], loci: set[int]) -> list[int]:
    """Return those of the free columns that hold measurements, and report the other numbers."""
    numeric = [c for c in free if c in columns.numeric]
    _leave_out(columns, (c for c in numeric if c in keys), "headed like ids")
    numeric = [c for c in numeric if c not in keys]
    if {*numeric} - loci:
        _leave_out(columns, (c for c in free if c in loci), "describing the genes or regions")
        numeric = [c for c in numeric if c not in loci]
    return _vectors_alone(columns, free, numeric) or numeric


def _vectors_alone(columns: Columns, free: list[int], numeric: list[int]) -> list[int]:
    """Return the best field of vectors, unless it is shorter than the plain numbers beside it."""
    remaining = {*numeric}
    fields = {name: [c for c in span if c in remaining] for name, span in columns.vectors.items()}
    plain = remaining.difference(*fields.values())
    # Fractions come before whole numbers, such as the ids of tokens, and then long before short.
    merits = {
        name: (not all(map(columns.is_whole, span[:_PROBED])), len(span))
        for name, span in fields.items()
        if span
    }
    written = [c for c in written_columns(columns) if c in free]
    for column in written:
        name = columns.header[column] if columns.header else str(column + 1)
        fields[name] = [column]
        merits[name] = "." in columns.sample[column][0], written_length(columns, column)
    best = max(merits, key=merits.__getitem__, default="")
    if not merits or merits[best][1] <= len(plain):
        _leave_out(columns, written, "holding lists")
        return []
    _leave_out(columns, sorted(plain), f"beside the vectors in {best}")
    if others := [name for name in merits if name != best]:
        columns.doubts.append(
            f"took the vectors in {best}, not {', '.join(others)}; "
            f"{columns.options.spell('columns', others[0])} picks another"
        )
    return fields[best]


def _leave_out(columns: Columns, unused: Iterable[int], reason: str) -> None:
    if listed := columns.listed(list(unused)):
        columns.doubts.append(
            f"left out {listed}, {reason}; "
            f"{columns.options.spell('columns', 'A,B,C')} says what to keep"
        )


def _is_key(columns: Columns, column: int) -> bool:
    """Return whether the file or the column's heading marks it as a column of ids."""
    assert columns.header
    word = columns.word(column)
    if word == "id" or column in columns.index:
        return True
    if column == 0 and (word in ID_WORDS or word.endswith(("_id", " id"))):
        return True
    if names_an_id(columns.header[column]):
        return columns.may_be_names(column)
    # Distinct whole numbers tell a heading such as "customerid" from one such as "acid".
    may_be_id = column == 0 and (word.endswith("id") or may_name_an_id(word))
    return may_be_id and columns.is_whole(0) and columns.is_distinct(0)


def _column_for(columns: Columns, option: str, guesses: list[int]) -> list[int]:
    """Return a list of at most one column: the one that the option names, or the first guess."""
    given = getattr(columns.options, option)
    if given is not None:
        return [] if given == "none" else columns.chosen(option)
    if guesses:
        role = option.removesuffix("_column")
        columns.notes.append(f"took {columns.title(guesses[0])} for {role}s")
    return guesses[:1]
