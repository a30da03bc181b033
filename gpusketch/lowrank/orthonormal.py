"""QR of a ragged batch of tall panels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts
from ..randomness import Streams
from .small import diagonal_matrices, leading, transposed

_MOST_PASSES = 12
# Orthogonality is lost in proportion to the mean squared amplification of the columns.
_TIGHT_AMPLIFICATION, _ROUGH_AMPLIFICATION = 8.0, 1000.0


def orthonormalize(
    backend: Backend,
    streams: Streams,
    batch: Batch,
    panel: Array,
    ranks: HostInts | None = None,
    *,
    against: Sequence[Array] = (),
    rough: bool = False,
) -> tuple[Array, Array]:
    """Q and triangular R with Y_b = Q_b R_b in each block. The panel Y is used up.

    Q_b has ranks[b] orthonormal columns (by default, as many as fit) followed by zeros, even where
    Y_b has lower rank. What lies along the orthonormal panels `against` is first removed from Y.
    With `rough`, Q is only well conditioned, which is all that a power iteration needs.

    This is Cholesky QR, which squares the condition number. So a pass that amplified rounding
    errors is repeated, and a Gram matrix too near singular is shifted (Fukaya et al. 2020).
    Each pass costs O(rows * width^2) and reads one scalar back, whatever the number of blocks.
    """
    xp, width, eps = backend.xp, panel.shape[1], float(np.finfo(panel.dtype).eps)
    live = leading(xp, batch.sizes if ranks is None else ranks, width)
    pairs = live[:, :, None] & live[:, None, :]
    trusted = 0.01 / (eps * width)
    triangle = None
    for attempt in range(_MOST_PASSES):
        gram = backend.gram(batch, panel, panel)
        squares = gram.diagonal(axis1=1, axis2=2)
        lengths = xp.sqrt(xp.where(squares > 0, squares, 1.0))
        overlaps = [backend.gram(batch, basis, panel) for basis in against]
        for overlap in overlaps:
            gram = gram - transposed(overlap) @ overlap
        gram = xp.where(pairs, gram / (lengths[:, :, None] * lengths[:, None, :]), xp.eye(width))
        factor, inverse, amplification = _factor(backend, gram, live)
        worst = float(backend.to_host(amplification.max()))
        if worst > trusted:
            shifts = xp.where(amplification <= trusted, 0.0, 8 * eps * width)[:, None] * live
            factor, inverse, _ = _factor(backend, gram + diagonal_matrices(xp, shifts), live)
        inverse = inverse / lengths[:, :, None] * pairs
        weights = [inverse, *(-overlap @ inverse for overlap in overlaps)]
        panel = backend.rotate(batch, [panel, *against], weights, overwrite=True)
        factor = factor * xp.sqrt(squares)[:, None, :] * pairs
        triangle = factor if triangle is None else factor @ triangle
        if worst <= (
            min(trusted, _ROUGH_AMPLIFICATION) if rough and not attempt else _TIGHT_AMPLIFICATION
        ):
            return panel, triangle
        if attempt and worst > trusted:
            # Rank is really lost. Noise the size of rounding errors supplies the new directions.
            noise = streams.gaussian(backend, batch.rows, width, panel.dtype)
            levels = live * xp.asarray(eps / np.sqrt(np.maximum(batch.sizes, 1)))[:, None]
            backend.rotate(batch, [noise], [diagonal_matrices(xp, levels)], add_to=panel)
    raise np.linalg.LinAlgError("A basis could not be orthonormalised; please report this input.")


def _factor(backend: Backend, gram: Array, live: Array) -> tuple[Array, Array, Array]:
    """R, its inverse and the amplification, which is huge where the factorisation failed."""
    xp = backend.xp
    factor, inverse = backend.cholesky(gram)
    squares = (xp.where(xp.abs(inverse) < 1e100, inverse, 1e100) ** 2).sum(axis=1)
    return factor, inverse, (squares * live).sum(axis=1) / xp.maximum(live.sum(axis=1), 1)
