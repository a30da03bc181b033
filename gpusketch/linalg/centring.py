"""Subtracting large column offsets before a product, where they cannot cancel its digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends import sequential
from ..backends.chunked import ChunkedBackend, RowChunks
from ..backends.structures import Array, Operand
from ..data.convert import csr_of, is_sparse, libraries_of, rows_of
from ..data.matrix import Matrix

LARGE_OFFSET = 16
"""In deviations. A correction after the product loses the digits of this ratio."""


def without_offsets(matrix: Matrix, *, each_alone: bool = False) -> tuple[Matrix, Array | None]:
    """The matrix less a row, and that host row: the means of the columns that lie far from zero.

    Columns that are to be standardized are judged `each_alone`.
    """
    backend, (mean, squares) = matrix.backend, matrix.column_moments
    mean, variances = backend.to_host(backend.xp.stack([mean, squares / matrix.shape[0]]))
    # A column of ones among columns of ordinary spread does no harm.
    spreads = np.sqrt(np.maximum(variances, 0 if each_alone else np.median(variances)))
    far = np.abs(mean) > LARGE_OFFSET * spreads
    if not far.any():
        return matrix, None
    offsets, rows = (mean * far).astype(matrix.dtype), matrix.rows
    if not (matrix.sparse or isinstance(rows, RowChunks)) and rows.nbytes > sequential.CHUNK_BYTES:
        rows, backend = sequential.in_chunks(backend, rows), ChunkedBackend(backend)
    if isinstance(rows, RowChunks):
        rows = rows.transformed(lambda _, __, chunk: _less(chunk, offsets))
    else:
        rows = _less(rows, offsets)
    return Matrix(backend, rows, matrix.name, measure=False), offsets


def column_deviations(matrix: Matrix) -> Array:
    """On the host, and zero for a column that is constant but for the rounding of its mean."""
    (mean, squares), m = map(matrix.backend.to_host, matrix.column_moments), matrix.shape[0]
    deviations = np.sqrt(squares / m)
    return deviations * (deviations > 4 * m**0.5 * np.finfo(np.float64).eps * np.abs(mean))


def _less(rows: Operand, offsets: Any) -> Operand:
    xp = libraries_of(rows)[0]
    if not is_sparse(rows):
        return rows - xp.asarray(offsets)
    # So far from zero, a column is stored nearly in full already.
    columns = xp.asarray(np.flatnonzero(offsets))
    added = xp.arange(rows.shape[0] * len(columns))
    down, across = added // len(columns), columns[added % len(columns)]
    parts = (rows.data, -xp.asarray(offsets)[across]), (rows_of(rows), down), (rows.indices, across)
    values, down, across = map(xp.concatenate, parts)
    return csr_of(values, down, across, rows.shape)
