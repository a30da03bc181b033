"""Conversion of lists of entries to CSR, by one sort of packed keys and in little memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from ..backends.cpu.threads import thread_count
from ..backends.structures import Array, Sparse
from ..core.limits import check_fits
from .cells import Names, as_array, as_strings, buffers_of

_PIECE = 1 << 16
_LEAST_SORTED = 1 << 18  # A thread's piece of a sort has at least this many keys.
Mirror = Callable[[Array], Array]
"""A function from the values of entries to those of their mirror images across the diagonal."""


class RepeatError(ValueError):
    """The error for an entry that repeats another with a different value. `entry` is its index."""

    def __init__(self, entry: int) -> None:
        self.entry = entry


def _pieces(size: int) -> Iterator[slice]:
    """Return slices that cover `size` items, each small enough for temporaries to stay in cache."""
    return (slice(start, min(start + _PIECE, size)) for start in range(0, size, _PIECE))


def numbered(sides: list[Names], *, as_text: bool = False) -> Array:
    """Return the sorted distinct names, and replace each of `sides` by its indices into them.

    Integers are sorted as text if another side has strings, or if `as_text` is set.
    """
    if all(isinstance(side, np.ndarray) for side in sides) and not as_text:
        low = min(int(side.min()) for side in sides)
        high = max(int(side.max()) for side in sides)
        if high - low < min(sum(map(len, sides)), 2**30):
            sides[:] = [side.astype(np.result_type(*sides), copy=False) for side in sides]
            return _numbered_by_table(sides, low, high)
        names = _coded(
            [pa.array(side[at], pa.int64()) for side in sides for at in _pieces(len(side))], sides
        )
    elif all(isinstance(side, pa.DictionaryArray) for side in sides):
        names = sides[0].dictionary  # The ends of an edge list share one dictionary.
        sides[:] = [side.indices.to_numpy() for side in sides]
    else:
        names = _coded([chunk for side in sides for chunk in as_strings(side).chunks], sides)
    order = np.argsort(names) if pa.types.is_integer(names.type) else _alphabetical(names)
    if len(sides) == 1:  # The dictionary may hold the other side's names too.
        is_used = np.zeros(len(names), bool)
        for at in _pieces(len(sides[0])):
            is_used[sides[0][at].astype(np.intp)] = True
        order = order[is_used[order]]
    places = np.empty(len(names), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    for n, side in enumerate(sides):
        sides[n] = np.concatenate([places.take(side[at]) for at in _pieces(len(side))])
    pa.default_memory_pool().release_unused()
    return as_array(names.take(order))


def _alphabetical(names: Any) -> Array:
    """Return the order of distinct strings.

    They are sorted as integers, by eight bytes after the prefix that all share. That is three times
    as fast as Arrow's sort, which then has only the ties to settle.
    """
    offsets, characters = buffers_of(names)
    first, last = (name.as_py().encode() for name in pc.min_max(names).values())
    shared = next((n for n, byte in enumerate(first) if byte != last[n]), len(first))
    starts = offsets[:-1] + shared
    words = np.ndarray(len(characters) + 1, ">u8", np.pad(characters, (0, 8)), strides=(1,))
    unused_bits = 8 * (8 - np.minimum(offsets[1:] - starts, 8)).astype(np.uint64)
    keys = words[starts] >> unused_bits << unused_bits
    order = keys.argsort()
    is_repeat = np.diff(keys[order]) == 0
    tied = np.flatnonzero(np.r_[is_repeat, False] | np.r_[False, is_repeat])
    order[tied] = order[tied][pc.array_sort_indices(names.take(order[tied]))]
    return order


def _coded(chunks: list[Any], sides: list[Names]) -> Any:
    """Return the distinct values in the sides' chunks, and replace `sides` by indices into them."""
    count = len(sides)
    sides.clear()
    encoded = pa.chunked_array(chunks).dictionary_encode()
    chunks.clear()
    sides += np.split(np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]), count)
    return encoded.chunks[-1].dictionary


def _numbered_by_table(sides: list[Array], low: int, high: int) -> Array:
    """Do the work of `numbered` for integers from `low` to `high`, with a lookup table."""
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
    """The entries of a sparse matrix. `ends` holds their row indices and their column indices.

    `to_csr` empties `ends`, so that those arrays can be freed.
    """

    ends: list[Array]
    values: Array | None
    shape: tuple[int, int]

    def to_csr(
        self, *, mirror: Mirror | None = None, sums: bool = True, ones: type = np.float32
    ) -> Sparse:
        """Return the entries as a canonical CSR matrix.

        If `sums` is set, repeated entries add up. Otherwise they count once, and raise RepeatError
        if their values differ. `ones` is the dtype of the matrix if the entries have no values.
        """
        m, n = self.shape
        check_fits(f"A sparse matrix of shape {self.shape}", 8 * m)
        shift = (n - 1).bit_length()
        spare_bits = 64 - m.bit_length() - shift
        if spare_bits < 0:
            raise ValueError(f"a matrix of shape {self.shape} has too many cells to index")
        keys, values = self._sorted(shift, spare_bits, mirror, checks=not sums)
        repeats = np.flatnonzero(keys[1:] == keys[:-1]) + 1
        if len(repeats):
            extra = ones(1) if values is None or not sums else values[repeats]
            keys = _without(keys, repeats)
            if values is not None:
                values = _without(values, repeats)
            if sums:
                if values is None:
                    values = np.ones(len(keys), ones)
                np.add.at(values, repeats - np.arange(1, len(repeats) + 1), extra)
        index = np.int32 if max(m, n, len(keys)) < 2**31 else np.int64
        indptr = np.empty(m + 1, index)
        indices = np.empty(len(keys), index)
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
        """Return each entry's row and column packed into 64 bits, and a mask of mirrored entries.

        If `mirrored` is set, the keys of the mirror images of the off-diagonal entries follow the
        others. Otherwise the mask is empty.
        """
        rows, columns = self.ends
        self.ends.clear()
        off_diagonal = rows != columns if mirrored else np.zeros(0, bool)
        keys = np.empty(len(rows) + np.count_nonzero(off_diagonal), np.uint64)
        end = len(rows)
        for at in _pieces(len(rows)):
            row, column = rows[at].astype(np.uint64), columns[at].astype(np.uint64)
            keys[at] = row << shift | column
            if mirrored:
                images = (column << shift | row)[off_diagonal[at]]
                keys[end : end + len(images)] = images
                end += len(images)
        return keys, off_diagonal

    def _sorted(
        self, shift: int, spare_bits: int, mirror: Mirror | None, *, checks: bool
    ) -> tuple[Array, Array | None]:
        """Return the sorted keys, and the values in the same order.

        If `checks` is set, raise RepeatError if two equal keys have different values.
        """
        keys, off_diagonal = self._keys(shift, mirrored=bool(mirror))
        values = self.values
        self.values = None
        if values is None:
            _sort(keys)
            return keys, None
        count = len(values)
        if mirror:
            values = np.concatenate([values, mirror(values[off_diagonal])])
        order = _sort_with_order(keys, spare_bits)
        ordered = np.empty_like(values)
        for at in _pieces(len(keys)):
            ordered[at] = values.take(order[at])
        if not checks:
            return keys, ordered
        clashes = (keys[1:] == keys[:-1]) & (ordered[1:] != ordered[:-1])
        if clashes.any():
            pairs = np.stack([order[:-1][clashes], order[1:][clashes]])
            # Report a mirror image as the entry that it came from.
            pairs[pairs >= count] = np.flatnonzero(off_diagonal)[pairs[pairs >= count] - count]
            raise RepeatError(int(pairs.max(axis=0).min()))
        return keys, ordered


def _sort(keys: Array) -> None:
    """Sort the keys in place. Many are first cut at their quantiles, for a piece on each thread."""
    pieces = [keys]
    while 2 * len(pieces) <= min(thread_count(), len(keys) // _LEAST_SORTED):
        with ThreadPoolExecutor(len(pieces)) as pool:
            pieces = [half for halves in pool.map(_halved, pieces) for half in halves]
    with ThreadPoolExecutor(len(pieces)) as pool:
        list(pool.map(np.ndarray.sort, pieces))


def _halved(keys: Array) -> list[Array]:
    """Move the lower half of the keys to the front, and return views of both halves."""
    keys.partition(len(keys) // 2)
    return np.split(keys, [len(keys) // 2])


def _sort_with_order(keys: Array, spare_bits: int) -> Array:
    """Sort the keys in place, and return the original index of each.

    If the indices fit into the keys' spare bits, they are sorted along with the keys, which costs a
    third as much as argsort.
    """
    bits = len(keys).bit_length()
    if bits > min(spare_bits, 31):
        order = keys.argsort()
        keys.sort()
        return order
    for at in _pieces(len(keys)):
        keys[at] = keys[at] << bits | np.arange(at.start, at.stop, dtype=np.uint64)
    _sort(keys)
    order = np.empty(len(keys), np.int32)
    for at in _pieces(len(keys)):
        order[at] = keys[at] & ((1 << bits) - 1)
        keys[at] >>= bits
    return order


def _without(array: Array, places: Array) -> Array:
    """Delete the items at `places` in place, and return a view of those that remain."""
    kept = np.ones(len(array), bool)
    kept[places] = False
    end = 0
    for at in _pieces(len(array)):
        piece = array[at][kept[at]]
        array[end : end + len(piece)] = piece
        end += len(piece)
    return array[:end]


def is_symmetric(matrix: Sparse) -> bool:
    """Return whether a square CSR matrix in canonical format equals its transpose.

    A few entries are compared first, which is enough to reject most asymmetric matrices.
    """
    probes = np.linspace(0, matrix.nnz - 1, min(matrix.nnz, 64)).astype(matrix.indptr.dtype)
    rows = matrix.indptr.searchsorted(probes, "right") - 1
    if len(probes) and (matrix[matrix.indices[probes], rows] != matrix.data[probes]).any():
        return False
    other = matrix.T.tocsr()
    return all(
        np.array_equal(getattr(matrix, part), getattr(other, part))
        for part in ("indptr", "indices", "data")
    )
