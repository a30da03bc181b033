"""From lists of entries to CSR, by one sort of packed keys and in little memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from ..backends.structures import Array, Sparse
from ..core.limits import check_fits
from .cells import Names, as_array, as_strings

_PIECE = 1 << 16
Mirror = Callable[[Array], Array]
"""Gives the values of the entries across the diagonal."""


class RepeatError(ValueError):
    def __init__(self, entry: int) -> None:
        self.entry = entry


def _pieces(size: int) -> Iterator[slice]:
    """So that temporary arrays stay in the cache."""
    return (slice(start, min(start + _PIECE, size)) for start in range(0, size, _PIECE))


def numbered(sides: list[Names]) -> Array:
    """The names in order. Each of `sides` is replaced by its names' places in that order."""
    if all(isinstance(side, np.ndarray) for side in sides):
        low, high = min(int(side.min()) for side in sides), max(int(side.max()) for side in sides)
        if high - low < min(sum(map(len, sides)), 2**30):
            sides[:] = [side.astype(np.result_type(*sides), copy=False) for side in sides]
            return _numbered_by_table(sides, low, high)
        chunks = [pa.array(side[at], pa.int64()) for side in sides for at in _pieces(len(side))]
    else:
        chunks = [chunk for side in sides for chunk in as_strings(side).chunks]
    size, count = len(sides[0]), len(sides)
    sides.clear()
    encoded = pa.chunked_array(chunks).dictionary_encode()
    del chunks
    pa.default_memory_pool().release_unused()
    names = encoded.chunks[-1].dictionary
    order = pc.array_sort_indices(names).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    numbers, start = np.empty(count * size, np.int32), 0
    for chunk in encoded.chunks:
        numbers[start : start + len(chunk)] = places[chunk.indices.to_numpy()]
        start += len(chunk)
    del encoded
    pa.default_memory_pool().release_unused()
    sides += np.split(numbers, count)
    return as_array(names.take(order))


def _numbered_by_table(sides: list[Array], low: int, high: int) -> Array:
    seen = np.zeros(high - low + 1, bool)
    for side in sides:
        side -= low
        for at in _pieces(len(side)):
            seen[side[at].astype(np.intp)] = True
    if not seen.all():
        places = np.cumsum(seen, dtype=np.int32) - 1
        for side in sides:
            for at in _pieces(len(side)):
                side[at] = places.take(side[at])
    return np.flatnonzero(seen) + low


@dataclass
class Entries:
    """`ends` holds the rows and the columns. `to_csr` empties it, so that they can be freed."""

    ends: list[Array]
    values: Array | None
    shape: tuple[int, int]

    def to_csr(
        self, *, mirror: Mirror | None = None, sums: bool = True, ones: type = np.float32
    ) -> Sparse:
        """Without `sums` a repeated entry counts once, and raises RepeatError if it differs."""
        m, n = self.shape
        check_fits(f"A sparse matrix of shape {self.shape}", 8 * m)
        shift = (n - 1).bit_length()
        if (spare := 64 - m.bit_length() - shift) < 0:
            raise ValueError(f"a matrix of shape {self.shape} has too many cells to index")
        keys, values = self._in_order(shift, spare, mirror, checks=not sums)
        if len(again := np.flatnonzero(keys[1:] == keys[:-1]) + 1):
            extra = ones(1) if values is None or not sums else values[again]
            keys = _without(keys, again)
            values = None if values is None else _without(values, again)
            if sums:
                values = np.ones(len(keys), ones) if values is None else values
                np.add.at(values, again - np.arange(1, len(again) + 1), extra)
        index = np.int32 if max(m, n, len(keys)) < 2**31 else np.int64
        indptr, indices = np.empty(m + 1, index), np.empty(len(keys), index)
        for at in _pieces(m + 1):
            indptr[at] = keys.searchsorted(np.arange(at.start, at.stop, dtype=np.uint64) << shift)
        for at in _pieces(len(keys)):
            indices[at] = keys[at] & ((1 << shift) - 1)
        del keys
        values = np.ones(len(indices), ones) if values is None else values
        matrix = sp.csr_array((values, indices, indptr), self.shape)
        matrix.has_canonical_format = True
        return matrix

    def _keys(self, shift: int, *, mirrored: bool) -> tuple[Array, Array]:
        """Row and column in one word, and which entries' mirror images follow the others."""
        rows, columns = self.ends
        self.ends.clear()
        apart = rows != columns if mirrored else np.zeros(0, bool)
        keys, end = np.empty(len(rows) + np.count_nonzero(apart), np.uint64), len(rows)
        for at in _pieces(len(rows)):
            row, column = rows[at].astype(np.uint64), columns[at].astype(np.uint64)
            keys[at] = row << shift | column
            if mirrored:
                images = (column << shift | row)[apart[at]]
                keys[end : end + len(images)], end = images, end + len(images)
        return keys, apart

    def _in_order(
        self, shift: int, spare: int, mirror: Mirror | None, *, checks: bool
    ) -> tuple[Array, Array | None]:
        (keys, apart), values, self.values = (
            self._keys(shift, mirrored=bool(mirror)),
            self.values,
            None,
        )
        if values is None:
            keys.sort()
            return keys, None
        count = len(values)
        if mirror:
            values = np.concatenate([values, mirror(values[apart])])
        order = _sort_and_trace(keys, spare)
        ordered = np.empty_like(values)
        for at in _pieces(len(keys)):
            ordered[at] = values.take(order[at])
        clashes = (keys[1:] == keys[:-1]) & (ordered[1:] != ordered[:-1]) if checks else apart[:0]
        if clashes.any():
            pairs = np.stack([order[:-1][clashes], order[1:][clashes]])
            pairs[pairs >= count] = np.flatnonzero(apart)[pairs[pairs >= count] - count]
            raise RepeatError(int(pairs.max(axis=0).min()))
        return keys, ordered


def _sort_and_trace(keys: Array, spare: int) -> Array:
    """Sorts in place and says where each key was. In spare bits, that costs a third of argsort."""
    bits = len(keys).bit_length()
    if bits > min(spare, 31):
        order = keys.argsort()
        keys.sort()
        return order
    for at in _pieces(len(keys)):
        keys[at] = keys[at] << bits | np.arange(at.start, at.stop, dtype=np.uint64)
    keys.sort()
    order = np.empty(len(keys), np.int32)
    for at in _pieces(len(keys)):
        order[at] = keys[at] & ((1 << bits) - 1)
        keys[at] >>= bits
    return order


def _without(array: Array, places: Array) -> Array:
    """Deletes in place."""
    kept, end = np.ones(len(array), bool), 0
    kept[places] = False
    for at in _pieces(len(array)):
        piece = array[at][kept[at]]
        array[end : end + len(piece)], end = piece, end + len(piece)
    return array[:end]


def is_symmetric(matrix: Sparse) -> bool:
    """Of a square matrix. A few entries settle it for most that are not."""
    probes = np.linspace(0, matrix.nnz - 1, min(matrix.nnz, 64)).astype(matrix.indptr.dtype)
    rows = matrix.indptr.searchsorted(probes, "right") - 1
    if len(probes) and (matrix[matrix.indices[probes], rows] != matrix.data[probes]).any():
        return False
    other = matrix.T.tocsr()
    return all(
        np.array_equal(getattr(matrix, part), getattr(other, part))
        for part in ("indptr", "indices", "data")
    )
