"""Subtracting large column offsets before a product, where they cannot cancel its digits."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..backends.chunked import ChunkedBackend, RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, Sparse
from ..inputs.convert import csr_of, is_sparse, libraries_of, rows_of
from ..inputs.mapped import CHUNK_BYTES, MappedRows
from ..inputs.matrix import Matrix

LARGE_OFFSET = 16
"""In deviations. A correction after the product loses the digits of this ratio."""


def without_offsets(matrix: Matrix) -> tuple[Matrix, Array | None]:
    """The matrix less a row, and that row: the means of the columns that lie far from zero."""
    backend, (mean, squares) = matrix.backend, matrix.column_moments
    mean, variances = backend.to_host(backend.xp.stack([mean, squares / matrix.shape[0]]))
    # A column of ones among columns of ordinary spread does no harm.
    far = np.abs(mean) > LARGE_OFFSET * np.sqrt(np.maximum(variances, np.median(variances)))
    if not far.any():
        return matrix, None
    offsets, rows = (mean * far).astype(matrix.dtype), matrix.rows
    if not (matrix.sparse or isinstance(rows, RowChunks)) and rows.nbytes > CHUNK_BYTES:
        rows = MappedRows(backend, rows, matrix.name)
        backend = cast(Backend, ChunkedBackend(backend))
    if isinstance(rows, RowChunks):
        rows = rows.transformed(lambda chunk, _: _less(chunk, offsets))
    else:
        rows = _less(rows, offsets)
    return Matrix(backend, rows, matrix.name, measure=False), backend.load(offsets)


def _less(rows: Array | Sparse, offsets: Any) -> Array | Sparse:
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
