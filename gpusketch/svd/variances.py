"""Measuring small variances beside large ones, and telling them from rounding error."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, chunks
from ..data.convert import densified, is_sparse
from ..data.matrix import Matrix
from ..linalg.centring import without_offsets

# A difference is accurate to a part in a thousand if it is this many times the rounding error of
# its terms.
_ROUNDINGS_TO_SUBTRACT = 1e4
# A column counts as explained if the components hold this share of its variance.
_EXPLAINED_SHARE = 0.9


def orthonormal_rows(axes: Array) -> Array:
    """Return the host axes in float64, each made orthogonal to those before it.

    Axes that are orthonormal only to float32's rounding leak a large component into the others.
    """
    wide = axes.astype(np.float64)
    return np.linalg.solve(np.linalg.cholesky(wide @ wide.T), wide)


def subtraction_is_safe(total: float, part: float, dtype: np.dtype[Any]) -> bool:
    """Return whether `total - part` keeps three digits, if both were computed in this dtype."""
    return total - part >= _ROUNDINGS_TO_SUBTRACT * float(np.finfo(dtype).eps) * total


def unexplained_squares(
    matrix: Matrix, deviations: Array | None, axes: Array, squares: Array
) -> float:
    """Return the sum of squares of the centred data that the principal components leave out.

    With `deviations`, the columns are standardized. `squares` are the components' own sums of
    squares. This takes one pass in float64, and does not subtract them from the total.

    The answer is the part of the data X that lies outside the span of its scores S = X V.
    Subtracting S V' from a column does not change that part. Doing so to the columns that are
    nearly all explained gives a matrix Y in which nothing large is left to cancel, and the other
    columns stay sparse. The answer is then |Y|^2 - trace(Y'S (S'S)^-1 S'Y).
    """
    matrix = without_offsets(matrix, each_alone=deviations is not None)[0]
    mean, column_squares = map(matrix.backend.to_host, matrix.column_moments)
    factors = np.ones(len(mean))
    if deviations is not None:
        factors = np.divide(1, deviations, out=np.zeros(len(mean)), where=deviations > 0)
    column_squares = column_squares * factors**2
    axes = orthonormal_rows(axes)
    explained = squares @ axes**2 > _EXPLAINED_SHARE * column_squares
    projection = (axes * factors).T

    def products(backend: Backend, _: slice | None, chunk: Any) -> Array:
        """Return S' [Y S], with the squares of Y's explained columns as one more row."""
        chunk = backend.to_host(chunk)
        n, k = projection.shape
        sums = np.zeros((k + 1, n + k))
        width = k + explained.sum() if is_sparse(chunk) else n
        for rows in chunks(chunk.shape[0], width):
            X = chunk[rows].astype(np.float64)
            scores = X @ projection - mean @ projection
            residuals = (densified(X[:, explained]) - mean[explained]) * factors[explained]
            residuals -= scores @ axes[:, explained]
            overlaps = (scores.T @ X - np.outer(scores.sum(axis=0), mean)) * factors
            overlaps[:, explained] = scores.T @ residuals
            sums[:k, :n] += overlaps
            sums[:k, n:] += scores.T @ scores
            sums[k, :n][explained] += np.square(residuals).sum(axis=0)
        return sums

    if isinstance(matrix.rows, RowChunks):
        sums = matrix.rows.sum(products)
    else:
        sums = products(matrix.backend, None, matrix.rows)
    overlaps, gram = np.split(sums[:-1], [len(mean)], axis=1)
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    overlaps /= lengths
    inverse = np.linalg.pinv(gram / lengths / lengths.T, 1e-10, hermitian=True)
    total = sums[-1].sum() + column_squares[~explained].sum()
    return max(float(total - np.vdot(overlaps, inverse @ overlaps)), 0.0)


def resolved_components(
    axes: Array, variances: Array, mean: Array | float, rounding: float
) -> Array:
    """Return a mask of the components whose variance is more than rounding error.

    A component is resolved if its variance is over `rounding` times the largest. A smaller one may
    be resolved too, because the rounding error of a score comes only from the columns that make it
    up. So a small column's component is resolved beside a huge column, while the difference of two
    equal columns is not.
    """
    if not variances.any():
        return np.zeros(len(variances), bool)
    shares = variances / variances.max()
    resolved = shares > rounding
    if resolved.all():
        return resolved
    eps = float(np.finfo(axes.dtype).eps)
    small = np.flatnonzero(~resolved)
    axes = axes.astype(np.float64)
    deviation = float(variances.max()) ** 0.5
    offsets = np.minimum(np.abs(mean), deviation / eps**2) / deviation
    mean_squares = shares @ axes**2 + offsets**2
    product_errors = axes.shape[1] * eps**2 * (axes[small] ** 2 @ mean_squares)
    # An axis that is not quite orthogonal to the others picks up some of their variance.
    overlaps = axes[small] @ axes.T
    overlaps[np.arange(len(small)), small] = 0
    leaked = overlaps**2 @ shares
    resolved[small] = shares[small] > np.maximum(10 * (product_errors + leaked), eps**4)
    return resolved
