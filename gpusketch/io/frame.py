"""Tables and edge lists that arrive as Arrow batches, whose columns declare their types."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..backends.structures import Array
from .cells import Part, Request, narrowed
from .columns import Columns
from .dataset import ReadOptions
from .names import places_of
from .parser import as_floats, as_names
from .text import SAMPLE_LINES

Batches = Iterator[tuple[Any, float]]
"""Record batches, each with the share of the whole that has been read by its end."""

_SINGLE = pa.float32(), pa.float16()
_UNNAMED_INDEX = "__index_level_0__"  # pandas stores an index without a name under this one.


class _OnDemand(dict[int, list[str]]):
    """The columns' samples, each made when it is first read. Few of a wide table's ever are."""

    def __init__(self, make: Callable[[int], list[str]]) -> None:
        self._make = make

    def __missing__(self, column: int) -> list[str]:
        return self.setdefault(column, self._make(column))


class Frame(Columns):
    """The columns of Arrow batches. The first batch decides which there are.

    Each field of a batch is one column, but for two kinds. A struct gives a field for each member,
    and a field of vectors, such as embeddings, gives a column for each component.
    """

    def __init__(self, batches: Batches, options: ReadOptions) -> None:
        super().__init__(options, "row")
        filled = ((batch, share) for batch, share in batches if len(batch) and batch.num_columns)
        first, share = next(filled, (None, 1.0))
        if first is None:
            raise ValueError("the file holds no data")
        self._batches = chain([(first, share)], filled)
        self._names, fields = _flattened(first.schema.names, first.columns)
        self.rows = 0
        """The number of rows that have been read."""
        self._late_names: set[str] = set()
        self._lengths = list(map(_vector_length, fields))
        self._sources: list[tuple[int, int]] = []
        """Each column's field, and its place in that field's vectors."""
        self.header = []
        self.numeric, self.flags, self.blank = set(), set(), set()
        declared = (first.schema.pandas_metadata or {}).get("index_columns", ())
        spans = (index for index in declared if isinstance(index, dict))
        self.range_index = next((range(s["start"], s["stop"], s["step"]) for s in spans), None)
        """The rows' numbers, if pandas has recorded them as a range and not as a column."""
        for number, (name, field) in enumerate(zip(self._names, fields, strict=True)):
            if name in declared and name != _UNNAMED_INDEX:
                self.index.append(len(self.header))
            self._add_columns(number, "id" if name == _UNNAMED_INDEX else name, field.type)
        self.width = len(self.header)
        self.sample = _OnDemand(partial(self._sample_of, fields))
        nested = sorted(self.annotations - self.unwanted())
        if nested and options.columns is None:
            self.doubts.append(
                f"left out {self.listed(nested)}, which holds no vectors of one length"
            )

    def _add_columns(self, number: int, name: str, kind: Any) -> None:
        assert self.header is not None
        column = len(self.header)
        length = self._lengths[number]
        self._sources += [(number, place) for place in range(length or 1)]
        self.header += [f"{name}_{place}" for place in range(length)] or [name]
        if length:
            self.vectors[name] = range(column, column + length)
            self.numeric.update(self.vectors[name])
        elif _is_numeric(kind):
            self.numeric.add(column)
            self.flags.update([column] if types.is_boolean(kind) else [])
        elif types.is_nested(kind):
            self.annotations.add(column)
        elif types.is_null(kind):
            self.blank.add(column)

    def _sample_of(self, fields: list[Any], column: int) -> list[str]:
        number, place = self._sources[column]
        values = fields[number][: 0 if column in self.annotations else SAMPLE_LINES]
        if length := self._lengths[number]:
            whole = values.filter(pc.equal(pc.list_value_length(values), length))
            values = whole.flatten()[place::length]
        return list(filter(None, _texts(values).to_pylist()))

    def parts(self, request: Request) -> Iterator[Part]:
        for batch, share in self._batches:
            before = self.rows
            self.rows += len(batch)
            fields = self._fields_of(batch)
            numbers = self._numbers(fields, request.numbers, len(batch), before)
            names = {c: self._column(fields, c, before) for c in request.names}
            absent = [names[c].is_null(nan_is_null=True).to_numpy(False) for c in request.nodes]
            missing = np.column_stack([~np.isfinite(numbers), *absent])
            kept = np.asarray(~missing.any(axis=1))
            if not kept.all() and not self.options.drop_missing:
                row = int(kept.argmin())
                column = [*request.numbers, *request.nodes][missing[row].argmax()]
                raise ValueError(
                    f"row {before + row + 1}, {self.title(column)}: the value is missing or not "
                    f"finite{self.options.remedy_for_missing}"
                )
            part = Part(
                numbers, [], range(before + 1, before + 1 + len(batch)), share=share
            ).keeping(kept)
            part.names = [_as_names(names[c], kept) for c in request.names]
            yield part

    def _fields_of(self, batch: Any) -> list[Any]:
        """Return a batch's fields in the first batch's order, with nulls for any that it lacks."""
        names, fields = _flattened(batch.schema.names, batch.columns)
        if names == self._names:
            return fields
        if late := {*names} - {*self._names} - self._late_names:
            self._late_names |= late
            self.doubts.append(f"left out {', '.join(sorted(late)[:5])}, which the first rows lack")
        fields.append(pa.nulls(len(batch)))
        return [fields[place] for place in places_of(self._names, names)]

    def _numbers(self, fields: list[Any], columns: Iterable[int], rows: int, before: int) -> Array:
        """Return these columns as a matrix with NaN for nulls, in float32 if they all are."""
        pieces = [np.empty((rows, 0), np.float32)]
        for number, sources in groupby(map(self._sources.__getitem__, columns), lambda at: at[0]):
            places = [place for _, place in sources]
            if self._lengths[number]:
                values = self._vectors(fields[number], number, before)
            else:
                values = _floats(fields[number])[:, None]
            pieces.append(values if places == list(range(values.shape[1])) else values[:, places])
        return pieces[1] if len(pieces) == 2 else np.hstack(pieces)

    def _column(self, fields: list[Any], column: int, before: int) -> Any:
        number, place = self._sources[column]
        if not self._lengths[number]:
            return fields[number]
        return pa.array(self._vectors(fields[number], number, before)[:, place])

    def _vectors(self, field: Any, number: int, before: int) -> Array:
        """Return a field's vectors as rows. `before` counts the rows of the earlier batches."""
        length = self._lengths[number]
        if not _is_list(field.type):
            return np.full((len(field), length), np.nan, np.float32)
        lengths = pc.list_value_length(field).fill_null(length).to_numpy()
        for row in np.flatnonzero(lengths != length):
            raise ValueError(
                f"row {before + row + 1}: {self._names[number]} has {lengths[row]} values, "
                f"not {length}"
            )
        values = field.flatten()
        is_short = _is_numeric(values.type) and values.type.bit_width <= 16
        floats = _floats(values.cast(pa.float32()) if is_short else values).reshape(-1, length)
        if not field.null_count:
            return floats
        vectors = np.full((len(field), length), np.nan, floats.dtype)
        vectors[field.is_valid().to_numpy(False)] = floats
        return vectors


def _flattened(names: list[str], fields: list[Any]) -> tuple[list[str], list[Any]]:
    """Return the names and fields, with each struct replaced by its members, as in "meta.year"."""
    flat_names, flat_fields = [], []
    for name, field in zip(names, fields, strict=True):
        field = getattr(field, "storage", field)  # An extension type wraps a plain one.
        members = [name], [field]
        if types.is_struct(field.type):
            members = _flattened(
                [f"{name}.{member.name}" for member in field.type], field.flatten()
            )
        flat_names += members[0]
        flat_fields += members[1]
    return flat_names, flat_fields


def _is_numeric(kind: Any) -> bool:
    tests = types.is_floating, types.is_integer, types.is_decimal, types.is_boolean
    return any(test(kind) for test in tests)


def _is_list(kind: Any) -> bool:
    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType
    return isinstance(kind, (*lists, pa.LargeListViewType))


def _vector_length(field: Any) -> int:
    """Return the length that at least half of a field's lists of numbers have, or else 0."""
    if not (_is_list(field.type) and _is_numeric(field.type.value_type)):
        return 0
    lengths = pc.list_value_length(field).drop_null().to_numpy()
    counts = np.bincount(lengths, minlength=1)
    return int(counts.argmax()) if 2 * counts.max() >= len(lengths) else 0


def _floats(field: Any) -> Array:
    """Return the field as float32 if it has such floats or shorter ones, and else as float64."""
    if not _is_numeric(field.type):
        return as_floats(_texts(field))
    is_single = field.type in _SINGLE
    kind = pa.float32() if is_single else pa.float64()
    return (field if field.type == kind else field.cast(kind, safe=False)).to_numpy(False)


def _texts(field: Any) -> Any:
    """Return the field as strings, with "" for nulls."""
    if types.is_dictionary(field.type):
        return _texts(field.dictionary).take(field.indices).fill_null("")
    try:
        return field.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        values = field.to_pylist()
        return pa.array(["" if value is None else str(value) for value in values], pa.string())


def _as_names(field: Any, kept: Array) -> Any:
    if types.is_signed_integer(field.type) and not field.null_count:
        return narrowed(field.to_numpy()[kept])
    return as_names(_texts(field).filter(kept))
