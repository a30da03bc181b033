"""The dominant subspace of every block of an operator: power steps, then block Lanczos."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, transposed
from ..progress import tracked
from ..randomness import Streams
from .operators import Operator
from .orthonormal import QR, orthonormalize
from .small import diagonal_matrices, eigh_by_magnitude, eigh_of_gram, leading
from .unseen import History

# The Krylov basis grows to this many panels and then restarts from its best two.
_MOST_PANELS, _KEPT_PANELS = 4, 2
# An eigenvalue of A'A stands apart if its neighbours differ by this share.
_APART = 0.02


@dataclass(frozen=True)
class Schedule:
    """Iterations are `power` plain steps, then between `least` and `most` Lanczos steps."""

    power: int
    least: int
    most: int
    tol: float | None = None
    """The relative error in the singular values at which to stop; None skips the test."""
    angle: float | None = None
    """Go on, too, until each vector whose value stands apart has an error of at most this sine."""

    @property
    def tight(self) -> bool:
        return self.tol is not None and self.tol < 1e-4


class Subspace(NamedTuple):
    basis: Array
    values: Array
    """The Ritz values of B that go with it."""
    n_iter: int
    converged: bool


def sketch_width(rank: int, oversampling: int | None) -> int:
    """By default at least ten more than the rank, and whole vectors, which cost no more."""
    return rank + oversampling if oversampling is not None else -(-(rank + 10) // 16) * 16


def power_iteration(
    backend: Backend,
    streams: Streams,
    A: Operator,
    width: int,
    steps: int,
    *,
    symmetric: bool = False,
) -> Array:
    """An orthonormal basis of (A'A)^steps A' G for Gaussian G; if symmetric, of A^steps A G."""
    return _power_steps(backend, streams, A, width, steps, symmetric)[0]


def _power_steps(
    backend: Backend, streams: Streams, A: Operator, width: int, steps: int, symmetric: bool
) -> tuple[Array, list[Array]]:
    """The basis, and the matrices that orthonormalised each step."""
    first = A.times if symmetric else A.transposed_times  # A transpose may cost a second copy.
    panel, inverses = first(streams.gaussian(backend, A.rows.rows, width, A.dtype)), []
    for _ in tracked(range(steps), "power iterations"):
        panel, _, inverse = orthonormalize(backend, streams, A.columns, panel, rough=True)
        inverses.append(inverse)
        if A.normal and not symmetric:
            panel = A.normal(panel)
            continue
        panel = A.times(panel)
        if not symmetric:
            panel = A.transposed_times(panel)
    panel, _, inverse = orthonormalize(backend, streams, A.columns, panel)
    return panel, [*inverses, inverse]


def dominant_subspace(
    backend: Backend,
    streams: Streams,
    A: Operator,
    ranks: HostInts,
    width: int,
    schedule: Schedule,
    *,
    symmetric: bool = False,
) -> Subspace:
    """Each block's leading ranks[b] eigenvectors, by magnitude, of B = A'A, or of B = A.

    Power steps are cheap and remove the bulk of the spectrum. The Lanczos steps after them find
    the best polynomial for what is left, which shifts fixed in advance cannot: on a plateau of
    more than `width` equal singular values they stall. As width >= rank, every copy of a
    repeated value is found.
    """
    start, inverses = _power_steps(backend, streams, A, width, schedule.power, symmetric)
    checked = schedule.tol is not None and len(ranks) == 1
    history = History(backend, inverses, symmetric=symmetric) if checked else None
    krylov = _Lanczos(backend, streams, A, start, symmetric, history)
    del start
    steps, converged = 0, False
    for steps in tracked(range(1, schedule.most + 1), "Lanczos steps", open_ended=True):
        coupling = krylov.next_panel()
        if schedule.tol is not None and steps >= schedule.least:
            converged = krylov.within(schedule.tol, schedule.angle, ranks, coupling)
        krylov.append(coupling, last=converged or steps == schedule.most)
        if converged:
            break
    basis = krylov.ritz_panel(ranks)
    return Subspace(
        basis, krylov.ritz_pairs()[0][:, : basis.shape[1]], schedule.power + steps, converged
    )


class _Lanczos:
    """An orthonormal basis K of a block Krylov space, and H = K'BK, with thick restarts."""

    def __init__(
        self,
        backend: Backend,
        streams: Streams,
        A: Operator,
        start: Array,
        symmetric: bool,
        history: History | None,
    ) -> None:
        self.backend, self.streams, self.A, self.symmetric = backend, streams, A, symmetric
        self.width = start.shape[1]
        self.panels = [start]
        # Columns are live until they fill their block's whole space.
        self.dimensions = np.minimum(A.columns.sizes, self.width)
        self.projected = self._multiply(start)
        self._history = history
        self._coupled = 1
        self._pairs: tuple[Array, Array] | None = None

    def next_panel(self) -> Array:
        """Finds the next panel N, and returns R with B K = K H + N R."""
        backend, batch, xp, w = self.backend, self.A.columns, self.backend.xp, self.width
        residual = self._image if self._whole else self.A.transposed_times(self._image)
        del self._image
        known = self._split(-self.projected[:, :, -w:])[-self._coupled :]
        backend.rotate(batch, self.panels[-self._coupled :], known, add_to=residual)
        self._room = np.minimum(batch.sizes - self.dimensions, w)
        # Normalising first lets the full reorthogonalisation succeed in one pass.
        panel, first, undo_first = orthonormalize(
            backend, self.streams, batch, residual, rough=True
        )
        if (self._room < np.minimum(batch.sizes, w)).any():
            before = panel.copy()
            self._next = self._orthogonal_part(panel).q
            self._history = None  # The basis is about to span everything.
            second = backend.gram(batch, self._next, before)
        else:
            self._next, second, undo_second = self._orthogonal_part(panel)
            self._inverse = undo_first @ undo_second
        earlier = xp.zeros((len(batch), w, w * (len(self.panels) - 1)))
        return xp.concatenate([earlier, second @ first], axis=2)

    def _orthogonal_part(self, panel: Array) -> QR:
        return orthonormalize(
            self.backend, self.streams, self.A.columns, panel, self._room, against=self.panels
        )

    def within(self, tol: float, angle: float | None, ranks: HostInts, coupling: Array) -> bool:
        """Whether the wanted Ritz pairs are as accurate as asked, or as rounding allows.

        A Ritz value with residual r is off by about min(r, r^2 / gap) (Kato and Temple), and its
        vector by r / gap (Davis and Kahan), provided that no larger eigenvalue was missed.
        """
        xp, w, eps = self.backend.xp, self.width, float(np.finfo(self.A.dtype).eps)
        values, vectors = self.ritz_pairs()
        values = xp.abs(values[:, :w])
        residuals = xp.sqrt(((coupling @ vectors[:, :, :w]) ** 2).sum(axis=1))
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
        good = ((residuals <= limits) | ~leading(xp, ranks, w)).all()
        if self._history is None:
            return bool(self.backend.to_host(good))
        # No test can tell a value from one that is a few hundred roundings larger.
        beyond = (values + xp.maximum(allowed, 250 * rounding))[:, max(int(ranks[0]) - 1, 0)]
        complete = (self._history.rules_out(beyond) | (beyond == 0)).all()
        good, complete = self.backend.to_host(xp.stack([good, complete]))
        if complete:  # Ritz values only rise, so it stays true.
            self._history = None
        return bool(good and complete)

    def append(self, coupling: Array, *, last: bool) -> None:
        xp = self.backend.xp
        self._coupled, latest, kept = 2, self.projected[:, :, -self.width :], None
        if len(self.panels) == _MOST_PANELS:
            kept, self._coupled = self._restart(), _KEPT_PANELS + 1
            coupling = coupling @ kept
        if self._history is not None:
            self._history.record(latest, self._inverse, kept)
        self.panels.append(self._next)
        self.dimensions = self.dimensions + self._room
        upper = xp.concatenate([self.projected, transposed(coupling)], axis=2)
        lower = xp.concatenate([coupling, self._multiply(self._next, last=last)], axis=2)
        self.projected, self._pairs = xp.concatenate([upper, lower], axis=1), None

    def ritz_panel(self, ranks: HostInts) -> Array:
        del self._image
        count = max(int(ranks.max()), 1)
        wanted = leading(self.backend.xp, ranks, count)[:, None]
        panel = self._combine(self.ritz_pairs()[1][:, :, :count] * wanted)
        # K is orthonormal only to a few hundred roundings.
        return orthonormalize(self.backend, self.streams, self.A.columns, panel, ranks).q

    def _restart(self) -> Array:
        """Shrinks K to its best Ritz vectors, and returns their coordinates in the old K."""
        w, kept = self.width, _KEPT_PANELS * self.width
        values, vectors = self.ritz_pairs()
        self.panels = [self._combine(vectors[:, :, at : at + w]) for at in range(0, kept, w)]
        self.projected = diagonal_matrices(self.backend.xp, values[:, :kept])
        self.dimensions = np.minimum(self.dimensions, kept)
        return vectors[:, :, :kept]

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
        w = self.width
        return [coordinates[:, at : at + w] for at in range(0, coordinates.shape[1], w)]
