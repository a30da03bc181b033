"""Reading a matrix from any supported file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Operand
from ..core.options import check_choice, check_flag, check_int, warn
from ..data.archive import PathLike
from .dataset import FORMATS, Dataset, ReadOptions


def read_matrix(path: PathLike, **options: Any) -> Operand:
    """Return the matrix in a file, as an array or CSR. The options are those of `read_dataset`."""
    return read_dataset(path, **options).matrix


def read_dataset(
    path: PathLike,
    *,
    format: str | None = None,
    undirected: bool = False,
    bipartite: bool = False,
    sum_repeats: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    id_column: str | int | None = None,
    label_column: str | int | None = None,
    key: str | None = None,
    weight_column: str | int | None = None,
    columns: str | Sequence[str | int] | None = None,
    transpose: bool = False,
    drop_missing: bool = False,
    drop_columns: str | Sequence[str | int] | None = None,
    skip_lines: int = 0,
) -> Dataset:
    """Return the matrix in a file, with its row and column names and any labels.

    The file may hold a table, an edge list, a graph, a sparse matrix as text, embeddings, a binary
    array or counts of genes. It may be compressed, or be a folder. Its format is recognised by its
    content; docs/formats.md lists the formats. A guess that could be wrong gives a warning.

    Parameters
    ----------
    format : "edges", "table", "libsvm" or "metis", optional
        The format of a text file whose content is ambiguous.
    undirected : bool
        Mirror each edge of an edge list.
    bipartite : bool
        Give the two ends of an edge list separate sets of nodes.
    sum_repeats : bool
        Add up repeated edges, which otherwise count once.
    header : bool, optional
        Whether the first line names the columns.
    delimiter, encoding : str, optional
        The text between cells, and the text's encoding. Both are inferred by default.
    id_column, label_column : str or int, optional
        The columns of a table that hold its row names and its labels. Give a heading, a number
        counted from 1, or "none" if there is no such column.
    key : str, optional
        The array, sheet or member to read from a file that holds several.
    weight_column : str or int, optional
        The column of an edge list that holds its weights; "none" gives each edge a weight of 1.
    columns : list or str, optional
        The columns to keep, as ["age", 3] or "age,3,5-9". For an edge list, they are its two ends.
    transpose : bool
        Swap rows and columns, after all other options have been applied.
    drop_missing : bool
        Leave out rows with a missing value, which are otherwise refused.
    drop_columns : list or str, optional
        The columns to leave out, given like `columns`.
    skip_lines : int
        The number of lines to ignore at the start of a text file or a sheet.
    """
    check_choice("format", format, [None, *FORMATS])
    options = ReadOptions(
        format,
        undirected,
        bipartite,
        sum_repeats,
        header,
        delimiter,
        encoding,
        id_column,
        label_column,
        key,
        weight_column,
        columns,
        check_flag("transpose", transpose),
        check_flag("drop_missing", drop_missing),
        drop_columns,
        check_int("skip_lines", skip_lines, 0),
    )
    dataset = read_file(Path(path), options)
    for doubt in dataset.doubts:
        warn(f"{path}: {doubt}.")
    return dataset


def read_file(path: Path, options: ReadOptions) -> Dataset:
    """Return the dataset in a file, leaving it to the caller to report the doubts."""
    from .recognition import read_any  # This import is deferred because it loads pyarrow.

    dataset = read_any(path, options)
    try:
        _check_options(dataset, options)
        if dataset.kind != "table" and not dataset.kind.endswith("edge list"):
            # The readers of tables and edge lists apply these options themselves.
            dataset = _with_chosen_columns(dataset, options)
            if options.drop_missing:
                dataset = _without_missing(dataset)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return _transposed(dataset) if options.transpose else dataset


def _check_options(dataset: Dataset, options: ReadOptions) -> None:
    """Raise ValueError if an option does not apply to the format that was found."""
    for option in ("undirected", "bipartite", "sum_repeats", "weight_column"):
        value = getattr(options, option)
        if value and not dataset.kind.endswith("edge list"):
            raise ValueError(
                f"{options.spell(option, value)} applies to edge lists; this is: {dataset.kind}"
            )
    is_fixed = any(name in dataset.kind for name in ("METIS", "Pajek", "DIMACS"))
    picks = (options.columns, options.drop_columns) != (None, None)
    if is_fixed and (picks or options.weight_column not in (None, "none")):
        raise ValueError(f"there are no columns to choose; this is: {dataset.kind}")


def _with_chosen_columns(dataset: Dataset, options: ReadOptions) -> Dataset:
    from .columns import column_numbers

    if (options.columns, options.drop_columns) == (None, None) or dataset.matrix.ndim != 2:
        return dataset
    names = dataset.col_names
    header = None if names is None else list(map(str, names))
    width = dataset.matrix.shape[1]
    kept = np.arange(width)
    if options.columns is not None:
        kept = np.array(column_numbers(options, "columns", header, width, {}))
    if options.drop_columns is not None:
        kept = kept[~np.isin(kept, column_numbers(options, "drop_columns", header, width, {}))]
    if not len(kept):
        raise ValueError("no column is left")
    if names is None and options.transpose:  # These columns become rows, which must be traceable.
        names = np.arange(width)
    return replace(
        dataset, matrix=dataset.matrix[:, kept], col_names=None if names is None else names[kept]
    )


def _without_missing(dataset: Dataset) -> Dataset:
    """Return the dataset without the rows that hold NaN or infinity."""
    matrix: Any = dataset.matrix
    if matrix.ndim != 2 or matrix.dtype.kind != "f":
        return dataset
    if sp.issparse(matrix):
        kept = np.ones(matrix.shape[0], bool)
        missing = np.flatnonzero(~np.isfinite(matrix.data))
        kept[matrix.indptr.searchsorted(missing, "right") - 1] = False
    else:
        kept = np.isfinite(matrix).all(axis=1)
    if kept.all():
        return dataset
    if not kept.any():
        raise ValueError("every row has a missing value")
    names = np.arange(len(kept)) if dataset.row_names is None else dataset.row_names
    return replace(
        dataset,
        matrix=matrix[kept],
        row_names=names[kept],
        row_numbers=np.flatnonzero(kept),
        labels=None if dataset.labels is None else dataset.labels[kept],
        notes=[*dataset.notes, f"left out {len(kept) - kept.sum():,} rows with missing values"],
    )


def _transposed(dataset: Dataset) -> Dataset:
    matrix: Any = dataset.matrix.T
    dropped = "" if dataset.labels is None else ", leaving out the old rows' labels"
    return replace(
        dataset,
        matrix=matrix.tocsr() if sp.issparse(matrix) else matrix,
        row_names=dataset.col_names,
        col_names=dataset.row_names,
        labels=None,
        row_numbers=None,
        notes=[*dataset.notes, f"transposed{dropped}"],
    )
