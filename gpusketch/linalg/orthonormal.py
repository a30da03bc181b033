"""QR factorisation of a ragged batch of tall panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.qr import MAX_FINAL_AMPLIFICATION, Padding, Pass
from ..backends.structures import Array, Batch, HostInts
from ..core.seeds import Streams
from .small import diagonal_matrices, leading

_MAX_PASSES = 12


class QR(NamedTuple):
    """The factors of Y = Q R for each block."""

    q: Array
    triangle: Array
    inverse: Array
    """The inverse of the triangle. If the triangle is singular, this is huge but finite."""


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
    """Return Q and triangular R with Y_b = Q_b R_b in each block. The panel Y may be overwritten.

    Q_b has ranks[b] orthonormal columns (by default, as many as fit) followed by zeros, even if Y_b
    has lower rank. Y's components along the orthonormal panels `against` are removed first. If
    `rough`, Q is only better conditioned than Y, which is all that a power iteration needs. That
    takes one pass and does not wait for a GPU.

    This is Cholesky QR, in which a pass that amplified rounding errors is repeated. Each pass costs
    O(rows * width^2) and waits for a GPU once, whatever the number of blocks.
    """
    width = panel.shape[1]
    ranks = np.minimum(batch.sizes if ranks is None else ranks, width)
    # Usually every column is live, and a mask would only cost time.
    full = min(ranks.tolist()) == width
    padding = None if full else Padding(ranks, leading(backend.xp, ranks, width))
    first = backend.qr_pass(batch, panel, against, padding, rough)
    return after_further_passes(backend, streams, batch, first, against, padding)


def after_further_passes(
    backend: Backend,
    streams: Streams,
    batch: Batch,
    done: Pass,
    against: Sequence[Array],
    padding: Padding | None = None,
) -> QR:
    """Return the QR factors, given a first pass. That is repeated until its errors are small."""
    result = QR(*done[:3])
    passes = 1
    while not done.amplification <= MAX_FINAL_AMPLIFICATION:
        if passes == _MAX_PASSES:
            raise np.linalg.LinAlgError(
                "A basis could not be orthonormalised; please report this input."
            )
        if passes > 1 and done.shifted:
            # A repeated pass still needed a shift, so the panel really has lost rank.
            ranks = padding.ranks if padding else np.full(len(batch), done.q.shape[1])
            _add_noise(backend, streams, batch, done.q, ranks)
        done = backend.qr_pass(batch, done.q, against, padding)
        result = QR(done.q, *_composed(result[1:], (done.triangle, done.inverse)))
        passes += 1
    return result


@fused
def _composed(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the triangle of two passes together, and its inverse, given those of each."""
    return later[0] @ earlier[0], earlier[1] @ later[1]


def _add_noise(
    backend: Backend, streams: Streams, batch: Batch, panel: Array, ranks: HostInts
) -> None:
    """Add noise the size of rounding errors in place, to supply the missing directions."""
    width = panel.shape[1]
    noise = streams.gaussian(backend, batch.rows, width, panel.dtype)
    levels = float(np.finfo(panel.dtype).eps) / np.sqrt(np.maximum(batch.sizes, 1))
    weights = diagonal_matrices(backend.load(levels[:, None] * leading(np, ranks, width)))
    backend.rotate(batch, [noise], [weights], add_to=panel)
