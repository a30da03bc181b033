"""Reading a matrix from any supported file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Operand
from ..core.options import check_choice, check_flag, warn
from ..data.archive import PathLike
from .dataset import FORMATS, Dataset, ReadOptions


def read_matrix(path: PathLike, **options: Any) -> Operand:
    """The matrix in a file, as an array or CSR. Takes the options of `read_dataset`."""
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
) -> Dataset:
    """The matrix in a file, with its row and column names and any labels.

    Reads tables, edge lists, graph formats, sparse text formats, binary arrays and single-cell
    counts, compressed or not, telling them apart by content; docs/formats.md lists them. A guess
    that could be wrong gives a warning.

    Parameters
    ----------
    format : "edges", "table", "libsvm" or "metis", optional
    undirected, bipartite, sum_repeats : bool
        For edge lists: mirror each edge; give the two columns separate nodes; add up repeated
        edges, which otherwise count once.
    header, delimiter, encoding : optional
    id_column, label_column : str or int, optional
        A table's column, by header or by number from 1; "none" for no such column.
    key : str, optional
        Which array, sheet or member of a file that holds several.
    weight_column : str or int, optional
        An edge list's weights; "none" gives each edge a weight of 1.
    columns : list or str, optional
        The columns to keep, as ["age", 3] or "age,3,5-9"; of an edge list, its two ends.
    transpose : bool
        Swap rows and columns, after all else.
    drop_missing : bool
        Leave out rows with a missing value, which are otherwise refused.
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
    )
    dataset = read_file(Path(path), options)
    for doubt in dataset.doubts:
        warn(f"{path}: {doubt}.")
    return dataset


def read_file(path: Path, options: ReadOptions) -> Dataset:
    from .recognition import read_any  # It loads pyarrow.

    dataset = read_any(path, options)
    try:
        _check_options(dataset, options)
        if dataset.kind != "table" and not dataset.kind.endswith("edge list"):
            dataset = _with_chosen_columns(dataset, options)
            dataset = _without_missing(dataset) if options.drop_missing else dataset
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return _transposed(dataset) if options.transpose else dataset


def _check_options(dataset: Dataset, options: ReadOptions) -> None:
    for option in ("undirected", "bipartite", "sum_repeats", "weight_column"):
        if (value := getattr(options, option)) and not dataset.kind.endswith("edge list"):
            raise ValueError(
                f"{options.spell(option, value)} applies to edge lists; this is: {dataset.kind}"
            )
    is_fixed = any(name in dataset.kind for name in ("METIS", "Pajek", "DIMACS"))
    if is_fixed and (options.columns is not None or options.weight_column not in (None, "none")):
        raise ValueError(f"there are no columns to choose; this is: {dataset.kind}")


def _with_chosen_columns(dataset: Dataset, options: ReadOptions) -> Dataset:
    from .columns import column_numbers

    if options.columns is None or dataset.matrix.ndim != 2:
        return dataset
    names = dataset.col_names
    header = None if names is None else list(map(str, names))
    kept = column_numbers(options, "columns", header, dataset.matrix.shape[1])
    return replace(
        dataset, matrix=dataset.matrix[:, kept], col_names=None if names is None else names[kept]
    )


def _without_missing(dataset: Dataset) -> Dataset:
    matrix: Any = dataset.matrix
    if matrix.ndim != 2 or matrix.dtype.kind != "f":
        return dataset
    if sp.issparse(matrix):
        kept = np.ones(matrix.shape[0], bool)
        kept[matrix.indptr.searchsorted(np.flatnonzero(~np.isfinite(matrix.data)), "right") - 1] = (
            False
        )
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
        notes=[*dataset.notes, f"transposed{dropped}"],
    )
