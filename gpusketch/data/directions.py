"""Normalisation of rows to unit length, for the cosine metric."""

from __future__ import annotations

import numpy as np

from ..backends import sequential
from ..backends.chunked import ChunkedBackend, RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand
from .matrix import Matrix

METRICS = ("euclidean", "cosine")


def directions(matrix: Matrix, room: int) -> Matrix:
    """Return the matrix with its rows scaled to unit length. Rows of zeros stay zero.

    A large dense matrix is copied only if it has at most `room` columns. Otherwise it is normalised
    again on each pass, chunk by chunk.
    """
    backend = matrix.backend
    rows = matrix.rows
    if not isinstance(rows, RowChunks):
        squares = _squared_norms(backend, rows)
        if backend.to_host((abs(squares - 1) < 16 * np.finfo(rows.dtype).eps).all()):
            return Matrix(backend, rows, matrix.name)
        if matrix.sparse or rows.shape[1] <= room or rows.nbytes <= sequential.CHUNK_BYTES:
            return Matrix(backend, _unit_rows(backend, rows), matrix.name)
        rows = sequential.in_chunks(backend, rows)
        backend = ChunkedBackend(backend)
    unit = rows.transformed(lambda inner, _, chunk: _unit_rows(inner, chunk))
    return Matrix(backend, unit, matrix.name)


def has_direction(unit: Matrix) -> Array | None:
    """Return a mask of the unit rows that are not all zeros, or None if that is all of them."""
    backend = unit.backend
    rows = unit.rows
    count = unit.shape[0]
    # The squared norm counts the non-zero rows, unless there are so many that their rounding
    # errors add up to one.
    if unit.norm**2 > count - 1 + 16 * count * np.finfo(unit.dtype).eps:
        return None
    if isinstance(rows, RowChunks):
        parts = rows.map(lambda inner, _, chunk: inner.to_host(_squared_norms(inner, chunk)))
        mask = backend.load(np.concatenate(list(parts))) > 0
    else:
        mask = _squared_norms(backend, rows) > 0
    return None if backend.to_host(mask.all()) else mask


def _squared_norms(backend: Backend, rows: Operand) -> Array:
    return backend.squared_distances(rows, backend.xp.zeros((1, rows.shape[1]), rows.dtype))[0]


def _unit_rows(backend: Backend, rows: Operand) -> Operand:
    """Return a copy in which each non-zero row is divided by its length."""
    xp = backend.xp
    tiny = float(np.finfo(rows.dtype).tiny)
    squares = _squared_norms(backend, rows)
    all_rows = xp.arange(len(squares))
    # Rows so short that their squares may underflow are scaled up and measured again.
    too_short = squares < tiny**0.7
    if backend.to_host(too_short.any()):
        rows = backend.gather(rows, 0, all_rows, xp.where(too_short, tiny**-0.6, 1.0))
        squares = _squared_norms(backend, rows)
    return backend.gather(rows, 0, all_rows, xp.where(squares > 0, squares, 1) ** -0.5)
