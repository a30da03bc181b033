"""Subtracting large column offsets before a product, so that no digits are lost to cancellation."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends import sequential
from ..backends.chunked import ChunkedBackend, RowChunks
from ..backends.fused import fused
from ..backends.structures import Array, Operand
from ..data.convert import csr_of, is_sparse, libraries_of, rows_of
from ..data.matrix import Matrix

LARGE_OFFSET = 16
"""The number of standard deviations beyond which a column's mean is subtracted before a product.

Correcting for the mean after the product loses as many digits as that ratio has.
"""


def without_offsets(matrix: Matrix, *, each_alone: bool = False) -> tuple[Matrix, Array | None]:
    """Return the matrix with its large column means subtracted, and those offsets on the host.

    The offsets are None if no mean is large. A mean is compared with the larger of its column's
    standard deviation and the median one. With `each_alone`, which suits columns that are to be
    standardized, it is compared only with its column's.
    """
    backend = matrix.backend
    mean, squares = map(backend.to_host, matrix.column_moments)
    variances = squares / matrix.shape[0]
    # A column of ones among columns of ordinary spread does no harm.
    least_variance = 0 if each_alone else np.median(variances)
    spreads = np.sqrt(np.maximum(variances, least_variance))
    far = np.abs(mean) > LARGE_OFFSET * spreads
    if not far.any():
        return matrix, None
    offsets = (mean * far).astype(matrix.dtype)
    rows = matrix.rows
    if not (matrix.sparse or isinstance(rows, RowChunks)) and rows.nbytes > sequential.CHUNK_BYTES:
        # A large dense matrix is shifted chunk by chunk on each pass, rather than copied.
        rows = sequential.in_chunks(backend, rows)
        backend = ChunkedBackend(backend)
    if isinstance(rows, RowChunks):
        rows = rows.transformed(lambda _, __, chunk: _subtract_offsets(chunk, offsets))
    else:
        rows = _subtract_offsets(rows, offsets)
    return Matrix(backend, rows, matrix.name, measure=False), offsets


def column_deviations(matrix: Matrix) -> Array:
    """Return each column's standard deviation, on the host.

    It is zero for a column that is constant apart from the rounding error of its mean.
    """
    mean, squares = map(matrix.backend.to_host, matrix.column_moments)
    return deviations_of(mean, squares, matrix.shape[0])


def deviations_of(mean: Array, squares: Array, m: int) -> Array:
    """Return the same, given the means and the sums of squared deviations of m rows."""
    deviations = np.sqrt(squares / m)
    return deviations * (deviations > 4 * m**0.5 * np.finfo(np.float64).eps * np.abs(mean))


def _subtract_offsets(rows: Operand, offsets: Any) -> Operand:
    """Return a copy of a dense or CSR matrix with `offsets` subtracted from every row."""
    xp = libraries_of(rows)[0]
    if not is_sparse(rows):
        return fused(np.subtract)(rows, offsets)
    # Add an entry to every row of each column that has an offset. That costs little, because a
    # column whose mean is so far from zero is stored nearly in full already.
    columns = xp.asarray(np.flatnonzero(offsets))
    added = xp.arange(rows.shape[0] * len(columns))
    added_rows = added // len(columns)
    added_columns = columns[added % len(columns)]
    return csr_of(
        xp.concatenate((rows.data, -xp.asarray(offsets)[added_columns])),
        xp.concatenate((rows_of(rows), added_rows)),
        xp.concatenate((rows.indices, added_columns)),
        rows.shape,
    )
