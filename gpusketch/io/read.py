"""Reading a matrix from any supported file."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import Any

from ..archive import PathLike
from ..backends.structures import Operand
from ..inputs.options import check_choice, warn
from .binary import read_matlab, read_npy, read_npz
from .dataset import FORMATS, Dataset, ReadOptions
from .delimited import read_delimited
from .grid import Grid
from .opening import NPY, ZIP, decoded, opened, read_all
from .sparse_text import BANNER, looks_like_libsvm, read_libsvm, read_matrix_market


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
) -> Dataset:
    """The matrix in a file, with its row and column names and any labels.

    Reads .npy, .npz, MATLAB, Matrix Market, LIBSVM, edge lists and tables, compressed or not,
    telling them apart by content. A guess that could be wrong gives a warning.

    Parameters
    ----------
    format : "edges", "table" or "libsvm", optional
    undirected, bipartite, sum_repeats : bool
        For edge lists: mirror each edge; give the two columns separate nodes; add up repeated
        edges, which otherwise count once.
    header, delimiter, encoding : optional
    id_column, label_column : str or int, optional
        A table's column, by header or by number from 1; "none" for no such column.
    key : str, optional
        Which array of an .npz or MATLAB file.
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
    )
    dataset = read_file(Path(path), options)
    for doubt in dataset.doubts:
        warn(f"{path}: {doubt}.")
    return dataset


def read_file(path: Path, options: ReadOptions) -> Dataset:
    with opened(path) as file:
        start = file.peek(8)  # type: ignore[attr-defined]
        if start.startswith(NPY):
            dataset = read_npy(file)
        elif start.startswith(ZIP):
            dataset = read_npz(
                file
                if isinstance(file, io.BufferedReader) and file.seekable()
                else io.BytesIO(read_all(file)),
                options,
            )
        elif start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in start[:20]):
            dataset = read_matlab(read_all(file), options)
        else:
            dataset = _read_text(read_all(file), options)
        for option in ("undirected", "bipartite", "sum_repeats"):
            if getattr(options, option) and not dataset.kind.endswith("edge list"):
                raise ValueError(
                    f"{options.spell(option, True)} applies to edge lists; this is: {dataset.kind}"
                )
        return dataset


def _read_text(content: bytes, options: ReadOptions) -> Dataset:
    text, guessed = decoded(content, options.encoding)
    if BANNER.match(text):
        return read_matrix_market(text)
    if options.format == "libsvm" or (options.format is None and looks_like_libsvm(text)):
        return read_libsvm(text)
    try:
        dataset = read_delimited(Grid(text, options))
    except csv.Error as error:
        raise ValueError(f"this is not a table: {error}") from error
    if guessed and not all(
        names is None or names.dtype != object for names in (dataset.row_names, dataset.col_names)
    ):
        dataset.doubts.append(
            "not UTF-8, so names were read as Windows-1252; "
            f"{options.spell('encoding', 'cp1250')} or the like overrides that"
        )
    return dataset
