"""Decompositions of stacks of small matrices that are padded to one size.

A mask called `live` marks the columns of each matrix that are not padding.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, transposed


@fused
def diagonal_matrices(diagonals: Array) -> Array:
    """Return a stack of diagonal matrices, one for each row of `diagonals`."""
    return diagonals[..., None] * np.eye(diagonals.shape[-1], like=diagonals)


@fused
def times(left: Array, right: Array) -> Array:
    """Return left @ right. On a GPU this compiles nothing, and never rounds to TF32."""
    return left @ right


@fused
def negated(matrices: Array) -> Array:
    return -matrices


def leading(xp: Any, counts: HostInts, width: int) -> Array:
    """Return a mask of the first counts[b] of `width` columns, for each block b."""
    return xp.asarray(np.arange(width) < np.asarray(counts)[:, None])


def eigh_by_magnitude(
    backend: Backend, matrices: Array, live: Array, count: int | None = None
) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the live part, largest magnitude first.

    Zeros follow in place of the padding. Given a `count`, the pairs after so many may be left out.
    """
    padded, ceiling = _set_padding_apart(matrices, live, symmetric=True)
    values, vectors = _in_order(
        ceiling, *backend.eigh(padded, count if ceiling is np.inf else None)
    )
    return values, vectors


def leading_eigenpairs(backend: Backend, matrices: Array, count: int) -> tuple[Array, Array]:
    """Return what `eigh_by_magnitude` does, for matrices that are symmetric and have no padding."""
    values, vectors = _in_order(np.inf, *backend.eigh(matrices, count))
    return values, vectors


def eigh_of_gram(
    backend: Backend, grams: Array, live: Array, count: int | None = None
) -> tuple[Array, Array]:
    """Return what `eigh_by_magnitude` does, but resolve a graded Gram matrix's small eigenvalues.

    An eigensolver's error is proportional to the largest eigenvalue, whereas that of the SVD of the
    Cholesky factor is proportional only to its square root. The SVD costs twice as much, so it is
    used only if the diagonal spans many orders of magnitude.
    """
    graded, peaks = _grading(grams, live)
    if backend.to_host(graded):
        factor, definite = _live_factor(backend.cholesky(_shifted(grams, peaks))[0], live)
        if backend.to_host(definite):
            _, roots, vectors = sorted_svd(backend, factor, live)
            return _squared(roots, peaks), vectors
    return eigh_by_magnitude(backend, grams, live, count)


def sorted_svd(backend: Backend, matrices: Array, live: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V of the live part, largest first, followed by zeros for the padding."""
    padded, ceiling = _set_padding_apart(matrices, live, symmetric=False)
    u, s, v = backend.svd(padded)
    s, u, v = _in_order(ceiling, s, u, v)
    return u, s, v


@fused
def _grading(grams: Array, live: Array) -> tuple[Any, Array]:
    """Return whether any diagonal spans many orders of magnitude, and each one's largest entry."""
    squares = grams.diagonal(axis1=1, axis2=2)
    peaks = squares.max(axis=1, keepdims=True)
    return (live & (squares < 1e-7 * peaks)).any(), peaks


@fused
def _shifted(grams: Array, peaks: Array) -> Array:
    """Add a shift that outweighs rounding errors, which can leave a matrix slightly indefinite."""
    shift = 1e-12 * grams.diagonal(axis1=1, axis2=2) + np.where(peaks > 0, 1e-28 * peaks, 1.0)
    return grams + diagonal_matrices(shift)


@fused
def _live_factor(factor: Array, live: Array) -> tuple[Array, Any]:
    """Return the Cholesky factors without their padding, and whether all of them exist."""
    return factor * live[:, None], np.isfinite(factor).all()


@fused
def _squared(roots: Array, peaks: Array) -> Array:
    """Return the eigenvalues from their roots. Those of a zero matrix are only its shift."""
    return roots**2 * (peaks > 0)


def _set_padding_apart(matrices: Array, live: Array, *, symmetric: bool) -> tuple[Array, Any]:
    """Return the matrices with a large value on the padding's diagonal, and a ceiling below it.

    The live spectrum lies under the ceiling. If the padding were left at zero, its vectors would
    mix with true null vectors. With `symmetric`, only the matrices' symmetric part is kept.
    """
    if isinstance(live, np.ndarray) and live.all():
        return symmetric_part(matrices) if symmetric else matrices, np.inf
    return _with_large_padding(matrices, live, symmetric)


@fused
def _with_large_padding(matrices: Array, live: Array, symmetric: bool) -> tuple[Array, Array]:
    norms = np.sqrt((matrices * matrices).sum(axis=(1, 2)))[:, None]
    ceiling = np.where(norms > 0, 1.5 * norms, 1.0)
    padded = matrices + diagonal_matrices(1.5 * ceiling * ~live)
    return symmetric_part(padded) if symmetric else padded, ceiling


@fused
def symmetric_part(matrices: Array) -> Array:
    return (matrices + transposed(matrices)) / 2


def _in_order(ceiling: Array | float, values: Array, *vectors: Array) -> list[Array]:
    """Return what `_sort` does, without a copy if the host can see that nothing would change."""
    if ceiling is np.inf and isinstance(values, np.ndarray):
        magnitudes = np.abs(values)
        if (magnitudes[:, :-1] >= magnitudes[:, 1:]).all():
            return [values, *vectors]
    return _sort(ceiling, values, *vectors)


@fused
def _sort(ceiling: Array | float, values: Array, *vectors: Array) -> list[Array]:
    """Return the values by descending magnitude, and each stack's columns in the same order.

    Values above the ceiling are padding. They go last, and they and their vectors become zero.
    """
    order = np.argsort(np.where(values < ceiling, -np.abs(values), 1.0), axis=1, kind="stable")
    values = np.take_along_axis(values, order, axis=1)
    live = values < ceiling
    ordered = (np.take_along_axis(stack, order[:, None], axis=2) for stack in vectors)
    return [values * live, *(stack * live[:, None] for stack in ordered)]
