"""Decompositions of stacks of small matrices that are padded to one size.

A mask called `live` marks the columns of each matrix that are not padding.
"""

from __future__ import annotations

from typing import Any

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, transposed


def diagonal_matrices(xp: Any, diagonals: Array) -> Array:
    """Return a stack of diagonal matrices, one for each row of `diagonals`."""
    return diagonals[..., None] * xp.eye(diagonals.shape[-1])


def leading(xp: Any, counts: HostInts, width: int) -> Array:
    """Return a mask of the first counts[b] of `width` columns, for each block b."""
    return xp.arange(width) < xp.asarray(counts)[:, None]


def eigh_by_magnitude(backend: Backend, matrices: Array, live: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the live part, largest magnitude first.

    Zeros follow in place of the padding.
    """
    padded, ceiling = _set_padding_apart(backend.xp, matrices, live)
    values, vectors = backend.eigh((padded + transposed(padded)) / 2)
    values, vectors = _sort(backend.xp, values, ceiling, vectors)
    return values, vectors


def eigh_of_gram(backend: Backend, grams: Array, live: Array) -> tuple[Array, Array]:
    """Return what `eigh_by_magnitude` does, but resolve a graded Gram matrix's small eigenvalues.

    An eigensolver's error is proportional to the largest eigenvalue, whereas that of the SVD of the
    Cholesky factor is proportional only to its square root. The SVD costs twice as much, so it is
    used only if the diagonal spans many orders of magnitude.
    """
    xp = backend.xp
    squares = grams.diagonal(axis1=1, axis2=2)
    peaks = squares.max(axis=1, keepdims=True)
    if backend.to_host((live & (squares < 1e-7 * peaks)).any()):
        # The shift outweighs rounding errors, which can leave the matrix slightly indefinite.
        shift = 1e-12 * squares + xp.where(peaks > 0, 1e-28 * peaks, 1.0)
        factor = backend.cholesky(grams + diagonal_matrices(xp, shift))[0]
        if backend.to_host(xp.isfinite(factor).all()):
            _, roots, vectors = sorted_svd(backend, factor * live[:, None], live)
            return roots**2 * (peaks > 0), vectors
    return eigh_by_magnitude(backend, grams, live)


def sorted_svd(backend: Backend, matrices: Array, live: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V of the live part, largest first, followed by zeros for the padding."""
    padded, ceiling = _set_padding_apart(backend.xp, matrices, live)
    u, s, v = backend.svd(padded)
    s, u, v = _sort(backend.xp, s, ceiling, u, v)
    return u, s, v


def _set_padding_apart(xp: Any, matrices: Array, live: Array) -> tuple[Array, Array]:
    """Return the matrices with a large value on the padding's diagonal, and a ceiling below it.

    The live spectrum lies under the ceiling. If the padding were left at zero, its vectors would
    mix with true null vectors.
    """
    norms = xp.sqrt((matrices * matrices).sum(axis=(1, 2)))[:, None]
    ceiling = xp.where(norms > 0, 1.5 * norms, 1.0)
    return matrices + diagonal_matrices(xp, 1.5 * ceiling * ~live), ceiling


def _sort(xp: Any, values: Array, ceiling: Array, *vectors: Array) -> list[Array]:
    """Return the values by descending magnitude, and each stack's columns in the same order.

    Values above the ceiling are padding. They go last, and they and their vectors become zero.
    """
    order = xp.argsort(xp.where(values < ceiling, -xp.abs(values), 1.0), axis=1, kind="stable")
    values = xp.take_along_axis(values, order, axis=1)
    live = values < ceiling
    ordered = (xp.take_along_axis(stack, order[:, None], axis=2) for stack in vectors)
    return [values * live, *(stack * live[:, None] for stack in ordered)]
