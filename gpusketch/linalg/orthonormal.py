"""QR of a ragged batch of tall panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts, transposed
from ..core.seeds import Streams
from .small import leading

_MOST_PASSES = 12
# Orthogonality is lost in proportion to the mean squared amplification of the columns.
_TIGHT_AMPLIFICATION = 8.0
# In roundings per column. Beside one huge row all others round the same way, and errors add up.
_SHIFT, _SURE_SHIFT = 8, 256


class QR(NamedTuple):
    q: Array
    triangle: Array
    inverse: Array
    """Of the triangle, and merely huge where that is singular."""


def orthonormalize(
    backend: Backend,
    streams: Streams,
    batch: Batch,
    panel: Array,
    ranks: HostInts | None = None,
    *,
    against: Sequence[Array] = (),
    rough: bool = False,
) -> QR:
    """Q and triangular R with Y_b = Q_b R_b in each block. The panel Y is used up.

    Q_b has ranks[b] orthonormal columns (by default, as many as fit) followed by zeros, even where
    Y_b has lower rank. What lies along the orthonormal panels `against` is first removed from Y.
    With `rough`, Q is only better conditioned than Y, which is all that a power iteration needs;
    that takes one pass, and no wait.

    This is Cholesky QR, which squares the condition number. So a pass that amplified rounding
    errors is repeated, and a Gram matrix too near singular is shifted (Fukaya et al. 2020).
    Each pass costs O(rows * width^2) and waits for a GPU once, whatever the number of blocks.
    """
    xp, width, eps = backend.xp, panel.shape[1], float(np.finfo(panel.dtype).eps)
    counts = np.minimum(batch.sizes if ranks is None else ranks, width)
    identity, trusted, found = xp.eye(width), 0.01 / (eps * width), None
    # Usually every column is live, and the masks would only cost time.
    live = None if counts.min() == width else leading(xp, counts, width)
    pairs = None if live is None else live[:, :, None] & live[:, None, :]
    for attempt in range(_MOST_PASSES):
        gram = backend.gram(batch, panel, panel)
        norms = xp.sqrt(gram.diagonal(axis1=1, axis2=2))[:, None]
        divisors = transposed(norms + (norms == 0))
        overlaps = [backend.gram(batch, basis, panel) for basis in against]
        along, units = None, divisors * transposed(divisors)
        if overlaps:
            stacked = xp.concatenate(overlaps, axis=1)
            along = transposed(stacked) @ stacked / units
            along = along if pairs is None else along * pairs
        gram = gram / units if along is None else gram / units - along
        gram = gram if pairs is None else xp.where(pairs, gram, identity)
        if rough:
            factor, inverse = backend.cholesky(gram + _SURE_SHIFT * eps * width * identity)
        else:
            factor, inverse = backend.cholesky(gram)
            amplification = _amplification(backend, inverse, counts, along)
            if (worst := amplification.max()) > trusted:
                unit = xp.asarray(eps * width * (amplification > trusted))[:, None, None] * identity
                failed = xp.isnan(backend.cholesky(gram + _SHIFT * unit)[0][:, :1, :1])
                shift = xp.where(failed, _SURE_SHIFT, _SHIFT) * unit
                factor, inverse = backend.cholesky(gram + shift)
        if pairs is not None:
            factor, inverse = factor * pairs, inverse * pairs
        inverse, factor = inverse / divisors, factor * norms
        weights = [inverse, *(-overlap @ inverse for overlap in overlaps)]
        panel = backend.rotate(batch, [panel, *against], weights, overwrite=True)
        if found is not None:
            factor, inverse = factor @ found.triangle, found.inverse @ inverse
        found = QR(panel, factor, inverse)
        if rough or worst <= _TIGHT_AMPLIFICATION:
            return found
        if attempt and worst > trusted:
            # Rank is really lost. Noise the size of rounding errors supplies the new directions.
            noise = streams.gaussian(backend, batch.rows, width, panel.dtype)
            levels = xp.asarray(eps / np.sqrt(np.maximum(batch.sizes, 1)))[:, None, None] * identity
            backend.rotate(
                batch, [noise], [levels if pairs is None else levels * pairs], add_to=panel
            )
    raise np.linalg.LinAlgError("A basis could not be orthonormalised; please report this input.")


def _amplification(
    backend: Backend, inverse: Array, counts: HostInts, along: Array | None
) -> Array:
    """On the host, and infinite where the factor is NaN. `along` is the Gram matrix of the part
    that lies along earlier panels."""
    xp, by_column, width = backend.xp, (inverse * inverse).sum(axis=1), inverse.shape[1]
    # One bad column must not hide in the mean.
    squares = xp.maximum(by_column.sum(axis=1), by_column.max(axis=1) * width / 6)
    if along is not None:
        # Their own errors are passed on times this. Above one they would grow with every panel.
        inherited = (along @ inverse * inverse).sum(axis=(1, 2))
        squares = squares + (inherited > 1) * (_TIGHT_AMPLIFICATION * width)
    return np.fmin((backend.to_host(squares) - width) / np.maximum(counts, 1) + 1, np.inf)
