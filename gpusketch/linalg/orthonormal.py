"""QR factorisation of a ragged batch of tall panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts, transposed
from ..core.seeds import Streams
from .small import leading

_MAX_PASSES = 12
# A pass loses orthogonality in proportion to the mean squared amplification of the columns. If
# that is at most this value, the pass is the last.
_MAX_FINAL_AMPLIFICATION = 8.0
# The shift that is tried first on a nearly singular Gram matrix, in units of eps * width.
_SHIFT = 8
# The shift that is used if the first fails, or if there is no check. It is larger because, beside
# one huge row, all the other rows round the same way and their errors add up.
_SAFE_SHIFT = 256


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

    This is Cholesky QR, which squares the condition number. So a pass that amplified rounding
    errors is repeated, and a nearly singular Gram matrix is shifted (Fukaya et al. 2020). Each pass
    costs O(rows * width^2) and waits for a GPU once, whatever the number of blocks.
    """
    steps = _CholeskyQR(backend, batch, panel, ranks)
    result = None
    for attempt in range(_MAX_PASSES):
        gram = steps.scaled_gram(panel, against)
        if rough:
            factor, inverse = steps.rough_cholesky(gram)
        else:
            factor, inverse, amplification = steps.checked_cholesky(gram)
        factor, inverse = steps.unscaled(gram, factor, inverse)

        # Q = (Y - sum over t of against[t] @ overlaps[t]) @ inverse
        weights = [inverse, *(-overlap @ inverse for overlap in gram.overlaps)]
        panel = backend.rotate(batch, [panel, *against], weights, overwrite=True)
        if result is not None:
            factor = factor @ result.triangle
            inverse = result.inverse @ inverse
        result = QR(panel, factor, inverse)

        if rough or amplification <= _MAX_FINAL_AMPLIFICATION:
            return result
        if attempt > 0 and amplification > steps.max_trusted_amplification:
            # A repeated pass still needed a shift, so the panel really has lost rank.
            steps.add_noise(streams, panel)
    raise np.linalg.LinAlgError("A basis could not be orthonormalised; please report this input.")


class _ScaledGram(NamedTuple):
    """The Gram matrices of a panel Y whose columns are scaled to unit length, block by block."""

    matrix: Array
    """The Gram matrix of the part of Y that is orthogonal to the earlier panels."""
    along: Array | None
    """The Gram matrix of the part that lies along the earlier panels, if there are any."""
    overlaps: list[Array]
    """B'Y for each earlier panel B, without the scaling."""
    norms: Array
    """The lengths of Y's columns, as a row."""
    divisors: Array
    """The same lengths as a column, with ones in place of zeros."""


class _CholeskyQR:
    """The steps of a pass of Cholesky QR, with the values that all passes share."""

    def __init__(
        self, backend: Backend, batch: Batch, panel: Array, ranks: HostInts | None
    ) -> None:
        self.backend = backend
        self.batch = batch
        self.width = panel.shape[1]
        self.eps = float(np.finfo(panel.dtype).eps)
        self.ranks = np.minimum(batch.sizes if ranks is None else ranks, self.width)
        self.identity = backend.xp.eye(self.width)
        self.max_trusted_amplification = 0.01 / (self.eps * self.width)
        self.live_pairs: Array | None = None
        """A mask of the Gram entries between two live columns, or None if all are live."""
        # Usually every column is live, and the mask would only cost time.
        if self.ranks.min() != self.width:
            live = leading(backend.xp, self.ranks, self.width)
            self.live_pairs = live[:, :, None] & live[:, None, :]

    def scaled_gram(self, panel: Array, against: Sequence[Array]) -> _ScaledGram:
        """Return the panel's scaled Gram matrices, with the identity in place of the padding."""
        backend = self.backend
        xp = backend.xp
        gram = backend.gram(self.batch, panel, panel)
        norms = xp.sqrt(gram.diagonal(axis1=1, axis2=2))[:, None]
        divisors = transposed(norms + (norms == 0))
        overlaps = [backend.gram(self.batch, basis, panel) for basis in against]
        scales = divisors * transposed(divisors)
        if overlaps:
            stacked = xp.concatenate(overlaps, axis=1)
            along = self._masked(transposed(stacked) @ stacked / scales)
            gram = gram / scales - along
        else:
            along = None
            gram = gram / scales
        if self.live_pairs is not None:
            gram = xp.where(self.live_pairs, gram, self.identity)
        return _ScaledGram(gram, along, overlaps, norms, divisors)

    def rough_cholesky(self, gram: _ScaledGram) -> tuple[Array, Array]:
        """Return the Cholesky factor and its inverse, after a shift so large it needs no check."""
        shift = _SAFE_SHIFT * self.eps * self.width
        return self.backend.cholesky(gram.matrix + shift * self.identity)

    def checked_cholesky(self, gram: _ScaledGram) -> tuple[Array, Array, float]:
        """Return the Cholesky factor, its inverse, and the worst amplification before any shift.

        A block whose amplification is too large to trust is shifted and factored again.
        """
        backend = self.backend
        xp = backend.xp
        factor, inverse = backend.cholesky(gram.matrix)
        amplification = self._amplification(inverse, gram.along)
        worst = amplification.max()
        if worst > self.max_trusted_amplification:
            untrusted = amplification > self.max_trusted_amplification
            unit = xp.asarray(self.eps * self.width * untrusted)[:, None, None] * self.identity
            failed = xp.isnan(backend.cholesky(gram.matrix + _SHIFT * unit)[0][:, :1, :1])
            shift = xp.where(failed, _SAFE_SHIFT, _SHIFT) * unit
            factor, inverse = backend.cholesky(gram.matrix + shift)
        return factor, inverse, worst

    def unscaled(self, gram: _ScaledGram, factor: Array, inverse: Array) -> tuple[Array, Array]:
        """Return the factor and its inverse for the unscaled panel, with zeros as padding."""
        factor = self._masked(factor)
        inverse = self._masked(inverse) / gram.divisors
        return factor * gram.norms, inverse

    def add_noise(self, streams: Streams, panel: Array) -> None:
        """Add noise the size of rounding errors in place, to supply the missing directions."""
        backend = self.backend
        noise = streams.gaussian(backend, self.batch.rows, self.width, panel.dtype)
        levels = backend.xp.asarray(self.eps / np.sqrt(np.maximum(self.batch.sizes, 1)))
        weights = self._masked(levels[:, None, None] * self.identity)
        backend.rotate(self.batch, [noise], [weights], add_to=panel)

    def _masked(self, matrices: Array) -> Array:
        """Return the matrices with zeros in the rows and columns that are padding."""
        return matrices if self.live_pairs is None else matrices * self.live_pairs

    def _amplification(self, inverse: Array, along: Array | None) -> Array:
        """Return each block's mean squared amplification of rounding errors, on the host.

        It is infinite for a block whose Cholesky factorisation failed.
        """
        xp = self.backend.xp
        width = self.width
        by_column = (inverse * inverse).sum(axis=1)
        # One bad column must not hide in the mean.
        squares = xp.maximum(by_column.sum(axis=1), by_column.max(axis=1) * width / 6)
        if along is not None:
            # The earlier panels' errors are passed on, multiplied by this factor. If it is above
            # one they would grow with every panel, so another pass is forced.
            inherited = (along @ inverse * inverse).sum(axis=(1, 2))
            squares = squares + (inherited > 1) * (_MAX_FINAL_AMPLIFICATION * width)
        mean = (self.backend.to_host(squares) - width) / np.maximum(self.ranks, 1) + 1
        return np.fmin(mean, np.inf)  # This turns NaN into infinity.
