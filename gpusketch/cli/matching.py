"""Matching a file's columns to those that a model was fitted to."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..io.dataset import Dataset
from ..io.names import first_few, places_of


def with_columns_of_model(data: Dataset, names: list[str] | None, width: int) -> Dataset:
    """Return the data with the model's `width` columns, by their `names` if both sides have any."""
    if names is not None and len(names) != width:
        raise ValueError(
            f"The model has {width:,} columns, but was saved with {len(names):,} names."
        )
    if names is None or data.col_names is None:
        data = _by_position(data, width, "the model" if names is None else "the file")
    else:
        data = _by_name(data, names)
    return data if names is None else replace(data, col_names=np.array(names, object))


def _by_position(data: Dataset, width: int, unnamed: str) -> Dataset:
    matrix: Any = data.matrix
    found = matrix.shape[1]
    notes = [*data.notes, f"matched the columns by position, as {unnamed} has no names for them"]
    if data.kind == "LIBSVM":  # It is only as wide as its last feature that is not zero.
        matrix = matrix.copy()
        matrix.resize(matrix.shape[0], width)
        if found > width:
            notes.append(f"left out {found - width:,} last columns, which the model does not have")
    elif found != width:
        raise ValueError(
            f"The model has {width:,} columns and the file {found:,}, and {unnamed} has no names "
            "to match them by; --columns or --drop-columns picks the right ones."
        )
    return replace(data, matrix=matrix, notes=notes)


def _by_name(data: Dataset, names: list[str]) -> Dataset:
    """Return the named columns. One that an edge list lacks has no links, and so is zero."""
    assert data.col_names is not None
    matrix: Any = data.matrix
    found = list(map(str, data.col_names))
    if found == names:
        return data
    places = np.array(places_of(names, found))
    absent = [name for name, place in zip(names, places, strict=True) if place < 0]
    if absent and (len(absent) == len(names) or not data.kind.endswith("edge list")):
        are_rows = data.row_names is not None and {*absent} <= {*map(str, data.row_names)}
        remedy = "They are its rows; try --transpose" if are_rows else f"It has {first_few(found)}"
        raise ValueError(
            f"The file lacks {len(absent):,} of the model's {len(names):,} columns: "
            f"{first_few(absent)}. {remedy}."
        )
    if absent:  # Their place, -1, is then this column of zeros.
        matrix = sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1), dtype=matrix.dtype)], "csr")
    notes = [*data.notes, "matched the columns by name"]
    if extra := [found[place] for place in np.setdiff1d(np.arange(len(found)), places)]:
        notes.append(f"left out {first_few(extra)}, which the model does not have")
    return replace(data, matrix=matrix[:, places], notes=notes)
