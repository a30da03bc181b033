"""Rows of length one, for the cosine metric."""

from __future__ import annotations

import numpy as np

from ..backends import sequential
from ..backends.chunked import ChunkedBackend, RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand
from .matrix import Matrix

METRICS = ("euclidean", "cosine")


def directions(matrix: Matrix, room: int) -> Matrix:
    """Rows of zeros stay so. A large dense matrix is copied only if it has at most `room` columns,
    and is otherwise divided anew, chunk by chunk, at each pass."""
    backend, rows = matrix.backend, matrix.rows
    if not isinstance(rows, RowChunks):
        squares = _squares(backend, rows)
        if backend.to_host((abs(squares - 1) < 16 * np.finfo(rows.dtype).eps).all()):
            return Matrix(backend, rows, matrix.name)
        if matrix.sparse or rows.shape[1] <= room or rows.nbytes <= sequential.CHUNK_BYTES:
            return Matrix(backend, _unit_rows(backend, rows), matrix.name)
        rows, backend = sequential.in_chunks(backend, rows), ChunkedBackend(backend)
    unit = rows.transformed(lambda own, _, chunk: _unit_rows(own, chunk))
    return Matrix(backend, unit, matrix.name)


def has_direction(unit: Matrix) -> Array | None:
    """Return a mask of the unit rows that are not all zeros, or None if that is all of them."""
    backend, rows, count = unit.backend, unit.rows, unit.shape[0]
    # The norm counts the rows, unless they are so many that their roundings add up to one.
    if unit.norm**2 > count - 1 + 16 * count * np.finfo(unit.dtype).eps:
        return None
    if isinstance(rows, RowChunks):
        parts = rows.map(lambda own, _, chunk: own.to_host(_squares(own, chunk)))
        mask = backend.load(np.concatenate(list(parts))) > 0
    else:
        mask = _squares(backend, rows) > 0
    return None if backend.to_host(mask.all()) else mask


def _squares(backend: Backend, rows: Operand) -> Array:
    return backend.squared_distances(rows, backend.xp.zeros((1, rows.shape[1]), rows.dtype))[0]


def _unit_rows(backend: Backend, rows: Operand) -> Operand:
    xp, squares, tiny = backend.xp, _squares(backend, rows), float(np.finfo(rows.dtype).tiny)
    each, faint = xp.arange(len(squares)), squares < tiny**0.7
    if backend.to_host(faint.any()):  # Their squares underflow.
        rows = backend.gather(rows, 0, each, xp.where(faint, tiny**-0.6, 1.0))
        squares = _squares(backend, rows)
    return backend.gather(rows, 0, each, xp.where(squares > 0, squares, 1) ** -0.5)
