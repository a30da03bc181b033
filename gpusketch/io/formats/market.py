"""Matrix Market files. SciPy's reader is not used, because it silently reads 1,5 as 1."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.structures import Array
from ..cells import Request
from ..dataset import Dataset
from ..dialect import Dialect
from ..entries import Mirror
from ..text import Text
from .coordinates import Layout

_BANNER = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)
_VALUE_CELLS = {
    "pattern": 0,
    "complex": 2,
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
}
_MIRRORS: dict[str, Mirror | None] = {
    "general": None,
    "symmetric": np.asarray,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


@dataclass
class Header:
    layout: Layout
    field: str
    mirror: Mirror | None

    @property
    def is_dense(self) -> bool:
        return not self.layout.request.names


def is_market(text: Text) -> bool:
    return bool(_BANNER.match(next(filter(str.strip, text.head), "")))


def read_header(text: Text) -> Header:
    """Return the layout, field and symmetry that the banner and the line of sizes declare."""
    lines = ((number, line) for number, line in enumerate(text.head, 1) if line.strip())
    first, banner = next(lines)
    what, form, field, symmetry = [*banner.lower().split()[1:], *[""] * 4][:4]
    if (
        (what, form) not in (("matrix", "coordinate"), ("matrix", "array"))
        or field not in _VALUE_CELLS
        or symmetry not in _MIRRORS
        or (form, field) == ("array", "pattern")
    ):
        raise ValueError(f"line {first}: this is no known kind of Matrix Market: {banner[:80]!r}")
    if form == "coordinate":
        index_cells = 2
        n_sizes = 3  # The number of entries follows those of the rows and columns.
    else:
        index_cells = 0
        n_sizes = 2
    width = index_cells + _VALUE_CELLS[field]
    last = (first + 1, "")
    last_comment = None
    for last in lines:
        if last[1].lstrip()[0] != "%":
            break
        last_comment = last
    number, line = last
    # Network Repository's files have the sizes in the last comment.
    if last_comment:
        comment = last_comment[1].lstrip("% \t")
        if commented_sizes := _sizes(comment, n_sizes):
            m, n = commented_sizes[:2]
            given = _sizes(line, n_sizes)
            if not given or (given[0] <= m and given[1] <= n and given[:2] != [m, n]):
                number, line = last_comment[0], comment
    sizes = _sizes(line, n_sizes)
    if not sizes:
        raise ValueError(f"line {number}: expected the matrix's sizes; got {line[:60]!r}")
    m, n = sizes[:2]
    mirror = _MIRRORS[symmetry]
    if mirror and m != n:
        raise ValueError(f"line {number}: a {symmetry} matrix cannot be {m:,} x {n:,}")
    if form == "coordinate":
        count = sizes[2]
    elif symmetry == "skew-symmetric":  # The diagonal is zero and is not stored.
        count = n * (n - 1) // 2
    elif mirror:
        count = n * (n + 1) // 2
    else:
        count = m * n
    request = Request(range(index_cells, width), range(index_cells), are_nodes=True)
    return Header(Layout(number, (m, n), count, Dialect(" ", width, "%"), request), field, mirror)


def _sizes(line: str, n_sizes: int) -> list[int]:
    """Return the line's sizes, or an empty list unless it holds exactly `n_sizes` of them."""
    cells = line.split(maxsplit=4)
    return list(map(int, cells)) if len(cells) == n_sizes and all(map(_is_size, cells)) else []


def _is_size(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,18}", cell))


def read_market(text: Text, *, transposed: bool = False) -> Dataset:
    header = read_header(text)
    matrix: Any
    if header.is_dense:
        matrix = _dense(header, text)
        matrix = matrix.T if transposed else matrix
    else:
        entries = header.layout.entries(text)
        if entries.values is not None and header.field.endswith("integer"):
            entries.values = _integers(entries.values)
        elif entries.values is None and header.mirror is np.negative:
            entries.values = np.ones(len(entries.ends[0]))
        if transposed:
            entries.ends.reverse()
            entries.shape = entries.shape[::-1]
        matrix = entries.to_csr(mirror=header.mirror, ones=np.float64)
    return Dataset(matrix, "Matrix Market")


def _integers(values: Array) -> Array:
    """Return the values as int64 if that loses nothing, and otherwise unchanged.

    Fractions are thus kept even if the banner declares integers.
    """
    if not len(values) or max(-values.min(), values.max()) >= 2**63:
        return values
    whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values


def _dense(header: Header, text: Text) -> Array:
    """Return the matrix of a file in array layout, which lists its values column by column."""
    values: Array = header.layout.read(text).numbers.astype(np.float64, copy=False)
    if header.field == "complex":
        values = values.view(np.complex128)
    values = values[:, 0]
    if header.field.endswith("integer"):
        values = _integers(values)
    m, n = header.layout.shape
    if not header.mirror:
        return values.reshape(n, m).T
    matrix = np.zeros((n, n), values.dtype)
    # Only the lower triangle is stored, and without the diagonal if the matrix is skew-symmetric.
    gap = 1 if header.mirror is np.negative else 0
    start = 0
    for j in range(n):
        end = start + n - j - gap
        column = values[start:end]
        start = end
        matrix[j, j + gap :] = header.mirror(column)
        matrix[j + gap :, j] = column
    return matrix
