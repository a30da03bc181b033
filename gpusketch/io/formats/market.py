"""Matrix Market. SciPy's reader would stop quietly at the comma of 1,5."""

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
    indices = 2 * (form == "coordinate")
    width, n_sizes = indices + _VALUE_CELLS[field], 2 + bool(indices)
    last, commented = (first + 1, ""), None
    for last in lines:
        if last[1].lstrip()[0] != "%":
            break
        commented = last
    number, line = last
    # Network Repository's files have the sizes in the last comment.
    if commented and _sizes(hidden := commented[1].lstrip("% \t"), n_sizes):
        m, n, *_ = _sizes(hidden, n_sizes)
        given = _sizes(line, n_sizes)
        if not given or (given[0] <= m and given[1] <= n and given[:2] != [m, n]):
            number, line = commented[0], hidden
    if not (sizes := _sizes(line, n_sizes)):
        raise ValueError(f"line {number}: expected the matrix's sizes; got {line[:60]!r}")
    (m, n), mirror = sizes[:2], _MIRRORS[symmetry]
    if mirror and m != n:
        raise ValueError(f"line {number}: a {symmetry} matrix cannot be {m:,} x {n:,}")
    diagonal = -1 if mirror is np.negative else 1
    count = sizes[2] if indices else n * (n + diagonal) // 2 if mirror else m * n
    request = Request(range(indices, width), range(indices), are_nodes=True)
    return Header(Layout(number, (m, n), count, Dialect(" ", width, "%"), request), field, mirror)


def _sizes(line: str, n_sizes: int) -> list[int]:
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
    """Fractions are kept, whatever the banner says."""
    if not len(values) or max(-values.min(), values.max()) >= 2**63:
        return values
    whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values


def _dense(header: Header, text: Text) -> Array:
    values: Array = header.layout.read(text).numbers.astype(np.float64, copy=False)
    values = (values.view(np.complex128) if header.field == "complex" else values)[:, 0]
    values = _integers(values) if header.field.endswith("integer") else values
    m, n = header.layout.shape
    if not header.mirror:
        return values.reshape(n, m).T
    matrix, start, gap = np.zeros((n, n), values.dtype), 0, header.mirror is np.negative
    for j in range(n):
        column, start = values[start : start + n - j - gap], start + n - j - gap
        matrix[j, j + gap :] = header.mirror(column)
        matrix[j + gap :, j] = column
    return matrix
