"""One pass of Cholesky QR: the arrays and formulas of `Backend.qr_pass`.

Cholesky QR squares the condition number. So a pass reports how far it has amplified rounding
errors, and shifts a nearly singular Gram matrix (Fukaya et al. 2020).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .fused import fused
from .structures import Array, Batch, HostInts, transposed

MAX_FINAL_AMPLIFICATION = 8.0
"""A pass with at most this amplification leaves the columns orthonormal to a few roundings."""
# The shift that is tried first on a nearly singular Gram matrix, in units of eps * width.
_SHIFT = 8
# The shift that is used if the first fails, or if there is no check. It is larger because, beside
# one huge row, all the other rows round the same way and their errors add up.
_SAFE_SHIFT = 256


class Padding(NamedTuple):
    """Block b has only ranks[b] live columns, and its others are to be zero."""

    ranks: HostInts
    live: Array
    """The same as a mask (blocks, width), in the back end's memory."""


class Pass(NamedTuple):
    """The factors of Y = Q R for each block, after one pass."""

    q: Array
    triangle: Array
    inverse: Array
    amplification: float
    """The worst block's mean squared amplification of the columns. It is zero for a rough pass."""
    shifted: bool = False
    """Whether that was too large to trust, so that the Gram matrix had to be shifted."""


@cache
def limits_of_pass(dtype: np.dtype[Any], width: int, rough: bool) -> tuple[float, float]:
    """Return a pass's first shift, and the greatest amplification that it may trust.

    A rough pass takes a shift so large that it needs no check.
    """
    unit = float(np.finfo(dtype).eps) * width
    return (_SAFE_SHIFT * unit, np.inf) if rough else (0.0, 0.01 / unit)


def pass_by_products(
    backend: Any,
    batch: Batch,
    panel: Array,
    against: Sequence[Array],
    padding: Padding | None,
    rough: bool,
) -> Pass:
    """Return the result of `qr_pass`, by way of the back end's other primitives."""
    width = panel.shape[1]
    ranks, live = padding or (width, None)
    shift, trusted = limits_of_pass(panel.dtype, width, rough)
    overlaps = [backend.gram(batch, basis, panel) for basis in against]
    gram = _scaled(backend.gram(batch, panel, panel), overlaps, live, shift)
    factor, inverse = backend.cholesky(gram.matrix)
    step = _weights(factor, inverse, gram, overlaps, live, checked=not rough)
    worst = 0.0
    if step.squares is not None:
        mean = (backend.to_host(step.squares) - width) / np.maximum(ranks, 1) + 1
        amplification = np.fmin(mean, np.inf)  # A failed factorisation's NaN becomes infinity.
        worst = float(amplification.max())
        if worst > trusted:
            units = float(np.finfo(panel.dtype).eps) * width * (amplification > trusted)
            factors = _shifted_cholesky(backend, gram.matrix, units)
            step = _weights(*factors, gram, overlaps, live, checked=False)
    q = backend.rotate(batch, [panel, *against], step.weights, overwrite=True)
    return Pass(q, step.triangle, step.weights[0], worst, worst > trusted)


class _ScaledGram(NamedTuple):
    """The Gram matrices of a panel Y whose columns are scaled to unit length, block by block."""

    matrix: Array
    """The Gram matrix of the part of Y that is orthogonal to the earlier panels."""
    along: Array | None
    """The Gram matrix of the part that lies along the earlier panels, if there are any."""
    norms: Array
    """The lengths of Y's columns, as a row."""
    divisors: Array
    """The same lengths as a column, with ones in place of zeros."""


class _Weights(NamedTuple):
    """The small matrices of one pass, for the unscaled panel and with zeros as padding."""

    triangle: Array
    weights: list[Array]
    """Q is Y times the first, the triangle's inverse, plus each earlier panel times its own."""
    squares: Array | None
    """Each block's squared amplification of rounding errors, summed over its columns."""


@fused
def _scaled(gram: Array, overlaps: list[Array], live: Array | None, shift: float) -> _ScaledGram:
    """Return the scaled Gram matrices, with the identity as padding and `shift` on the diagonal.

    `gram` is Y'Y, and `overlaps` holds B'Y for each earlier panel B.
    """
    norms = np.sqrt(gram.diagonal(axis1=1, axis2=2))[:, None]
    nonzero = norms + (norms == 0)
    scales = transposed(nonzero) * nonzero
    matrix = gram / scales
    along = None
    if overlaps:
        stacked = np.concatenate(overlaps, axis=1) if len(overlaps) > 1 else overlaps[0]
        along = _masked(transposed(stacked) @ stacked / scales, live)
        matrix = matrix - along
    if live is not None:
        identity = np.eye(gram.shape[1], like=gram)
        matrix = np.where(live[:, :, None] & live[:, None, :], matrix, identity)
    if shift:
        matrix = matrix + shift * np.eye(gram.shape[1], like=gram)
    return _ScaledGram(matrix, along, norms, transposed(nonzero))


@fused
def _weights(
    factor: Array,
    inverse: Array,
    gram: _ScaledGram,
    overlaps: list[Array],
    live: Array | None,
    *,
    checked: bool,
) -> _Weights:
    """Return the small matrices, given the scaled Gram matrix's Cholesky factor and inverse."""
    triangle = _masked(factor, live) * gram.norms
    unscaled = _masked(inverse, live) / gram.divisors
    squares = _amplification(inverse, gram.along) if checked else None
    if not overlaps:
        return _Weights(triangle, [unscaled], squares)
    negated = -unscaled
    return _Weights(triangle, [unscaled, *(overlap @ negated for overlap in overlaps)], squares)


def _amplification(inverse: Array, along: Array | None) -> Array:
    """Return `_Weights.squares`, which is NaN for a block whose Cholesky factorisation failed."""
    width = inverse.shape[1]
    by_column = (inverse * inverse).sum(axis=1)
    # One bad column must not hide in the mean.
    squares = np.maximum(by_column.sum(axis=1), by_column.max(axis=1) * width / 6)
    if along is None:
        return squares
    # The earlier panels' errors are passed on, multiplied by this factor. If it is above one they
    # would grow with every panel, so another pass is forced.
    inherited = (along @ inverse * inverse).sum(axis=(1, 2))
    return squares + (inherited > 1) * (MAX_FINAL_AMPLIFICATION * width)


def _shifted_cholesky(backend: Any, matrices: Array, units: Array) -> tuple[Array, Array]:
    """Return the factors after the smaller shift or, where that fails, after the larger."""
    units = backend.load(units)
    trial = backend.cholesky(_shifted(matrices, units, None))[0]
    return backend.cholesky(_shifted(matrices, units, trial))


@fused
def _shifted(matrices: Array, units: Array, trial: Array | None) -> Array:
    """Return the matrices shifted by their units, and by more where the `trial` factor failed."""
    sizes = _SHIFT if trial is None else np.where(np.isnan(trial[:, :1, :1]), _SAFE_SHIFT, _SHIFT)
    return matrices + sizes * units[:, None, None] * np.eye(matrices.shape[1], like=matrices)


def _masked(matrices: Array, live: Array | None) -> Array:
    """Return the matrices with zeros in the rows and columns that are padding."""
    return matrices if live is None else matrices * (live[:, :, None] & live[:, None, :])
