"""Block Lanczos with thick restarts, on every block of an operator at once."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, transposed
from ..core.seeds import Streams
from .operators import Operator
from .orthonormal import QR, orthonormalize
from .small import diagonal_matrices, eigh_by_magnitude, eigh_of_gram, leading
from .unseen import History

# An eigenvalue of A'A stands apart if its neighbours differ by this share.
_APART = 0.02
# Short, narrow panels are joined to this many columns, so that a step makes few calls.
_JOINED_WIDTH, _MOST_JOINED_ROWS = 64, 20_000


class Sizes(NamedTuple):
    """In columns."""

    judged: int
    """The Ritz values that are watched: those wanted, and some more to show the gap below them."""
    most: int
    """The basis restarts before it would exceed this,"""
    kept: int
    """from so many of its best vectors."""


class Progress(NamedTuple):
    values: Array
    """The judged Ritz values' magnitudes."""
    residuals: Array
    settled: Array
    """Whether all that are wanted are as accurate as asked, or as rounding allows."""
    beyond: Array
    """For each block, the least eigenvalue that it would be wrong to have missed."""


class Lanczos:
    """An orthonormal basis K of a block Krylov space of B = A'A, or of B = A, and H = K'BK."""

    def __init__(
        self,
        backend: Backend,
        streams: Streams,
        A: Operator,
        start: Array,
        sizes: Sizes,
        history: History | None,
        *,
        symmetric: bool = False,
    ) -> None:
        self.backend, self.streams, self.A, self.symmetric = backend, streams, A, symmetric
        self.width, self.sizes, self.history = start.shape[1], sizes, history
        self.panels = [start]
        # Columns are live until they fill their block's whole space.
        self.dimensions = np.minimum(A.columns.sizes, self.width)
        self.projected = self._multiply(start)
        self._coupled = 1
        self._pairs: tuple[Array, Array] | None = None

    @property
    def size(self) -> int:
        return self.projected.shape[1]

    def next_panel(self, *, graded: bool = True) -> None:
        """Finds the next panel N, and R with B P = K H + N R for K's last panel P.

        If its columns may be `graded`, they are first normalised, so that the full
        reorthogonalisation succeeds in one pass.
        """
        backend, batch, w = self.backend, self.A.columns, self.width
        panel = self._image if self._whole else self.A.transposed_times(self._image)
        del self._image
        known = self._split(-self.projected[:, :, -w:])[-self._coupled :]
        backend.rotate(batch, self.panels[-self._coupled :], known, add_to=panel)
        self._room = np.minimum(batch.sizes - self.dimensions, w)
        if not graded:
            self._next, self.coupling, self.inverse = self._orthogonal_part(panel)
            return
        panel, first, undo_first = orthonormalize(backend, self.streams, batch, panel, rough=True)
        if (self._room < np.minimum(batch.sizes, w)).any():
            before = panel.copy()
            self._next = self._orthogonal_part(panel).q
            self.history = None  # The basis is about to span everything.
            second = backend.gram(batch, self._next, before)
        else:
            self._next, second, undo_second = self._orthogonal_part(panel)
            self.inverse = undo_first @ undo_second
        self.coupling = second @ first

    def _orthogonal_part(self, panel: Array) -> QR:
        return orthonormalize(
            self.backend, self.streams, self.A.columns, panel, self._room, against=self.panels
        )

    def progress(self, tol: float, angle: float | None, ranks: HostInts) -> Progress:
        """A Ritz value with residual r is off by about min(r, r^2 / gap) (Kato and Temple), and its
        vector by r / gap (Davis and Kahan), provided that no larger eigenvalue was missed."""
        xp, count, eps = self.backend.xp, self.sizes.judged, float(np.finfo(self.A.dtype).eps)
        values, vectors = self.ritz_pairs()
        values = xp.abs(values[:, :count])
        residuals = xp.sqrt(((self.coupling @ vectors[:, -self.width :, :count]) ** 2).sum(axis=1))
        if self.symmetric:
            allowed, rounding = tol * values, 4 * eps * values[:, :1]
        else:
            noise = xp.maximum(eps * xp.sqrt(values[:, :1]), self.A.noise)
            allowed, rounding = 2 * tol * values, 4 * noise * (xp.sqrt(values) + 16 * noise)
        limits = xp.maximum(allowed, rounding) + xp.sqrt(allowed * (values - values[:, -1:]))
        if angle is not None:
            # The first has no neighbour above, and the last none that is known below.
            steps = values[:, :-1] - values[:, 1:]
            gaps = xp.minimum(
                xp.concatenate([values[:, :1], steps], axis=1),
                xp.concatenate([steps, 0 * values[:, :1]], axis=1),
            )
            limits = xp.minimum(limits, angle * xp.maximum(gaps, _APART * values) + rounding)
        settled = ((residuals <= limits) | ~leading(xp, ranks, count)).all()
        # No test can tell a value from one that is a few hundred roundings larger.
        beyond = (values + xp.maximum(allowed, 250 * rounding))[:, max(int(ranks[0]) - 1, 0)]
        return Progress(values, residuals, settled, beyond)

    def append(self, *, last: bool = False) -> None:
        w, latest, kept = self.width, self.projected[:, :, -self.width :].copy(), None
        coupling, self._coupled = self.coupling, 2
        if self.size + w > self.sizes.most:
            kept = self._restart()
            coupling, self._coupled = coupling @ kept[:, -w:], len(self.panels) + 1
        elif w < self.sizes.judged and self.A.columns.rows < _MOST_JOINED_ROWS:
            self._join_panels()
        if self.history is not None:
            self.history.record(latest, self.inverse, kept)
        self.panels.append(self._next)
        self.dimensions = self.dimensions + self._room
        old, first = self.size, self.size - coupling.shape[2]
        grown = self.backend.xp.zeros((len(coupling), old + w, old + w))
        grown[:, :old, :old] = self.projected
        grown[:, old:, first:old], grown[:, first:old, old:] = coupling, transposed(coupling)
        grown[:, old:, old:] = self._multiply(self._next, last=last)
        self.projected, self._pairs = grown, None

    def ritz_panel(self, ranks: HostInts) -> Array:
        vars(self).pop("_image", None)
        count = max(int(ranks.max()), 1)
        wanted = leading(self.backend.xp, ranks, count)[:, None]
        panel = self._combine(self.ritz_pairs()[1][:, :, :count] * wanted)
        # K is orthonormal only to a few hundred roundings.
        return orthonormalize(self.backend, self.streams, self.A.columns, panel, ranks).q

    def _join_panels(self) -> None:
        run = self.panels[-1 - _JOINED_WIDTH // self.width : -1]
        if len(run) > 1 and [p.shape[1] for p in run] == [self.width] * (
            _JOINED_WIDTH // self.width
        ):
            self.panels[-1 - len(run) : -1] = [self.backend.xp.concatenate(run, axis=1)]

    def _restart(self) -> Array:
        """Shrinks K to its best Ritz vectors, and returns their coordinates in the old K."""
        (values, vectors), (step, _, kept) = self.ritz_pairs(), self.sizes
        vectors = vectors[:, :, :kept]
        self.panels = [self._combine(vectors[:, :, at : at + step]) for at in range(0, kept, step)]
        self.projected = diagonal_matrices(self.backend.xp, values[:, :kept])
        self.dimensions = np.minimum(self.dimensions, kept)
        return vectors

    def _multiply(self, panel: Array, *, last: bool = False) -> Array:
        """panel' B panel. For B = A'A that takes one product, and the second can wait."""
        A, self._whole = self.A, self.symmetric or bool(self.A.normal and not last)
        self._image = (
            A.normal(panel) if A.normal and not (last or self.symmetric) else A.times(panel)
        )
        if self._whole:
            return self.backend.gram(A.columns, panel, self._image)
        return self.backend.gram(A.rows, self._image, self._image)

    def ritz_pairs(self) -> tuple[Array, Array]:
        if self._pairs is None:
            live = leading(self.backend.xp, self.dimensions, self.projected.shape[1])
            # The small problem is solved in float64, which is ample for float32's range.
            plain = self.symmetric or self.A.dtype == np.float32
            solve = eigh_by_magnitude if plain else eigh_of_gram
            self._pairs = solve(self.backend, self.projected, live)
        return self._pairs

    def _combine(self, coordinates: Array) -> Array:
        return self.backend.rotate(self.A.columns, self.panels, self._split(coordinates))

    def _split(self, coordinates: Array) -> list[Array]:
        ends = accumulate((panel.shape[1] for panel in self.panels), initial=0)
        return [coordinates[:, first:end] for first, end in pairwise(ends)]
