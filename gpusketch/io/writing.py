"""Writing tables of results as CSV, TSV or Parquet."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..data.archive import atomic_file
from .names import guarded

TABLES = (".csv", ".tsv", ".parquet")


def write_table(
    path: Path, header: Sequence[object], columns: Sequence[Any], names: int = 1
) -> None:
    """Write the columns in the format that the path's suffix names, which is one of `TABLES`.

    The first `names` columns hold names. In text, they and the header pass through `guarded`.
    """
    suffix = path.suffix.lower()
    with atomic_file(path) as file:
        if suffix == ".parquet":
            _write_parquet(file, header, columns)
            return
        # Excel needs the byte-order mark to recognise UTF-8.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",")
        cells = [map(guarded, column) if c < names else column for c, column in enumerate(columns)]
        try:
            writer.writerow(map(guarded, header))
            writer.writerows(zip(*cells, strict=True))
        finally:
            text.detach()


def _write_parquet(file: IO[bytes], header: Sequence[object], columns: Sequence[Any]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    arrays = [
        pa.array(map(str, column), pa.string()) if column.dtype == object else pa.array(column)
        for column in map(np.asarray, columns)
    ]
    parquet.write_table(pa.table(arrays, list(map(str, header))), file)
