"""Parquet and Feather: tables or edge lists whose columns declare their types."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..cells import Part, Request, narrowed
from ..columns import Columns
from ..dataset import Dataset, ReadOptions
from ..opening import Opened, parsed_by_library
from ..parser import as_floats, as_names
from ..table import read_columns
from ..text import SAMPLE_LINES

PARQUET = b"PAR1"
FEATHER = b"ARROW1"
_BATCH_ROWS = 1 << 14


def read_arrow(source: Opened) -> Dataset:
    from pyarrow import parquet

    is_parquet = source.start.startswith(PARQUET)
    with parsed_by_library("Parquet file" if is_parquet else "Feather file"):
        if is_parquet:
            batches = parquet.ParquetFile(source.seekable()).iter_batches(_BATCH_ROWS)
        else:
            file = pa.ipc.open_file(source.seekable())
            batches = map(file.get_batch, range(file.num_record_batches))
        return read_columns(_Frame(filter(len, batches), source.options))


def _is_numeric(kind: Any) -> bool:
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(kind) for test in tests)


def _is_vector(kind: Any) -> bool:
    """Return whether an Arrow type is a list of numbers."""
    tests = types.is_list, types.is_large_list, types.is_fixed_size_list
    return any(test(kind) for test in tests) and _is_numeric(kind.value_type)


def _texts(column: Any) -> Any:
    """Return the column as strings. Nulls become "" wherever Arrow can do the cast."""
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([str(value) for value in column.to_pylist()], pa.string())


class _Frame(Columns):
    """The columns of a Parquet or Feather file.

    A column of vectors, such as embeddings, is expanded into one column for each component.
    """

    def __init__(self, batches: Iterator[Any], options: ReadOptions) -> None:
        super().__init__(options, "row")
        first = next(batches, None)
        if first is None:
            raise ValueError("the file holds no data")
        self._batches = chain([first], batches)
        self._lengths = {
            name: pc.max(pc.list_value_length(first[name])).as_py() or 0
            for name in first.schema.names
            if _is_vector(first[name].type)
        }
        self.header = []
        for name in first.schema.names:
            if name in self._lengths:
                self.header += [f"{name}_{place}" for place in range(self._lengths[name])]
            elif name == "__index_level_0__":  # pandas stores an unnamed index under this name.
                self.header.append("id")
            else:
                self.header.append(name)
        columns = self._columns(first.slice(0, SAMPLE_LINES), 0)
        self.width = len(columns)
        self.blank = set()
        self.numeric = {c for c, column in enumerate(columns) if _is_numeric(column.type)}
        self.sample = [list(filter(None, _texts(column).to_pylist())) for column in columns]

    def _columns(self, batch: Any, before: int) -> list[Any]:
        """Return the batch's columns with vectors expanded. `before` counts the earlier rows."""
        columns = []
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            length = self._lengths.get(name)
            if length is None:
                columns.append(column)
                continue
            lengths = pc.list_value_length(column).fill_null(length).to_numpy()
            for row in np.flatnonzero(lengths != length):
                raise ValueError(
                    f"row {before + row + 1}: {name} has {lengths[row]} values, not {length}"
                )
            values = column.flatten().to_numpy(False)
            spread = np.full((length, len(column)), np.nan, np.result_type(values, np.float32))
            spread[:, column.is_valid().to_numpy(False)] = values.reshape(-1, length or 1).T
            columns += map(pa.array, spread)
        return columns

    def parts(self, request: Request) -> Iterator[Part]:
        before = 0
        for batch in self._batches:
            columns = self._columns(batch, before)
            single = all(columns[c].type in (pa.float32(), pa.float16()) for c in request.numbers)
            numbers = np.empty((len(request.numbers), len(batch)), np.float32 if single else float)
            for values, c in zip(numbers, request.numbers, strict=True):
                if c in self.numeric:
                    values[:] = columns[c].cast(pa.float64(), safe=False).to_numpy(False)
                else:
                    values[:] = as_floats(_texts(columns[c]))
            nodes = request.names if request.are_nodes else ()
            absent = [columns[c].is_null(nan_is_null=True).to_numpy(False) for c in nodes]
            missing = np.vstack([~np.isfinite(numbers), *absent])
            kept = np.asarray(~missing.any(axis=0))
            if not kept.all() and not self.options.drop_missing:
                row = int(kept.argmin())
                column = [*request.numbers, *nodes][missing[:, row].argmax()]
                raise ValueError(
                    f"row {before + row + 1}, {self.title(column)}: the value is missing or not "
                    f"finite; {self.options.spell('drop_missing', True)} leaves out such rows"
                )
            names = [self._names(columns[c].filter(kept)) for c in request.names]
            rows = before + 1 + np.flatnonzero(kept)
            yield Part(numbers.T[kept], names, rows, len(kept) - len(rows))
            before += len(batch)

    @staticmethod
    def _names(column: Any) -> Any:
        if types.is_signed_integer(column.type) and not column.null_count:
            return narrowed(column.to_numpy())
        return as_names(_texts(column))
