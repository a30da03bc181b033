"""The basis of block Lanczos with thick restarts, for every block of an operator at once."""

from __future__ import annotations

import numpy as np

from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, transposed
from ..core.seeds import Streams
from .iteration import Iteration
from .operators import Operator
from .orthonormal import QR, after_further_passes, orthonormalize
from .ritz import combine
from .small import (
    diagonal_matrices,
    eigh_by_magnitude,
    eigh_of_gram,
    leading,
    leading_eigenpairs,
    negated,
    symmetric_part,
    times,
)
from .unseen import History


class Lanczos:
    """An orthonormal basis K of a block Krylov space of B, and the projection H = K'BK.

    B is A'A or, if `symmetric`, A itself. A step is `next_panel` and then `append`. Between the
    two, the Ritz vectors' residuals are known, and convergence can be tested.
    """

    def __init__(
        self,
        backend: Backend,
        streams: Streams,
        A: Operator,
        start: Array,
        plan: Iteration,
        history: History | None,
        *,
        symmetric: bool,
    ) -> None:
        self.backend = backend
        self.streams = streams
        self.A = A
        self.plan = plan
        self.history = history
        self.symmetric = symmetric
        self.panels = [start]
        # A block's dimension stops growing once the basis fills that block's whole space.
        self._dimensions = np.minimum(A.columns.sizes, plan.width)
        # B times the last panel has parts along this many of the latest panels.
        self._coupled_panels = 1
        self._coupled_columns = plan.width
        self._pairs: tuple[Array, Array] | None = None
        self.projected = self._multiply(start, None)

    @property
    def size(self) -> int:
        return self.projected.shape[1]

    @property
    def is_full(self) -> bool:
        """Whether the next `append` restarts the basis."""
        return self.size + self.plan.width > self.plan.most_columns

    def next_panel(self) -> None:
        """Find the next panel N and its `coupling` R, so that B P = K H + N R for the last panel P.

        `inverse` is then the inverse of R, as long as the history needs it.
        """
        backend = self.backend
        batch = self.A.columns
        self._room = np.minimum(batch.sizes - self._dimensions, self.plan.width)
        panel = self._residual_panel()
        # After power steps the columns differ greatly in length. They are normalised first, so
        # that the full reorthogonalisation succeeds in one pass.
        panel, first, first_inverse = orthonormalize(
            backend, self.streams, batch, panel, rough=True
        )
        if (self._room < np.minimum(batch.sizes, self.plan.width)).any():
            # The basis is about to span a whole block, so nothing can stay unseen.
            self.history = None
            self._next = self._orthogonal_part(panel.copy()).q
            second = backend.gram(batch, self._next, panel)
        else:
            self._next, second, second_inverse = self._orthogonal_part(panel)
            if self.history is not None:
                self.inverse = times(first_inverse, second_inverse)
        self.coupling = times(second, first)

    def append(self, *, last: bool) -> None:
        """Add the next panel to the basis, after a restart if the basis is full."""
        width = self.plan.width
        last_columns = None if self.history is None else copied(self._known_parts())
        coupling = self.coupling
        kept = None
        self._coupled_panels = 2
        if self.is_full:
            kept = self._restart()
            coupling = times(coupling, kept[:, -width:])
            self._coupled_panels = len(self.panels) + 1
        self._coupled_columns = coupling.shape[2] + width
        if self.history is not None and last_columns is not None:
            self.history.record(last_columns, self.inverse, kept)
        self.panels.append(self._next)
        self._dimensions = self._dimensions + self._room
        self._grow(coupling, self._multiply(self._next, coupling, last=last))
        self._pairs = None

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Return the Ritz values, largest magnitude first, and their vectors' coordinates in K.

        They are at least those that are watched, and those that a restart would now keep.
        """
        if self._pairs is None:
            count = max(self.plan.watched, self.plan.kept_columns if self.is_full else 0)
            self._pairs = self._solve_projection(count)
        return self._pairs

    def ritz_panel(self, ranks: HostInts) -> Array:
        """Return the leading ranks[b] Ritz vectors of each block b. No step may follow."""
        vars(self).pop("_image", None)
        count = max(int(ranks.max()), 1)
        coordinates = self.ritz_pairs()[1][:, :, :count]
        if ranks.min() < count:
            coordinates = _masked_columns(coordinates, leading(np, ranks, count))
        panel = self._combine(coordinates)
        # K is orthonormal only to a few hundred roundings.
        return orthonormalize(self.backend, self.streams, self.A.columns, panel, ranks).q

    def _solve_projection(self, count: int) -> tuple[Array, Array]:
        live = leading(np, self._dimensions, self.size)
        # The small problem is solved in float64, which is ample for the squares of float32.
        ample = self.symmetric or self.A.dtype == np.float32
        solve = eigh_by_magnitude if ample else eigh_of_gram
        return solve(self.backend, self.projected, live, count)

    def _multiply(self, panel: Array, coupling: Array | None, *, last: bool = False) -> Array:
        """Return P'BP for the new panel P, and keep its image for the next step.

        For B = A'A this needs only A P. The product with A' waits, since no step may follow,
        unless one pass over the matrix gives both.
        """
        A = self.A
        if self.symmetric:
            self._image = A.times(panel)
        elif A.normal and not last:
            self._image = A.normal(panel)
        else:
            self._image = A.times(panel)
            self._needs_transpose = True
            return self.backend.gram(A.rows, self._image, self._image)
        self._needs_transpose = False
        return self.backend.gram(A.columns, panel, self._image)

    def _residual_panel(self) -> Array:
        """Return B P for the last panel P, less its known parts along the basis."""
        panel = self.A.transposed_times(self._image) if self._needs_transpose else self._image
        del self._image
        coupled = self.panels[-self._coupled_panels :]
        known = negated(self._known_parts())
        return combine(self.backend, self.A.columns, coupled, known, add_to=panel)

    def _known_parts(self) -> Array:
        """Return the coordinates of B P in the panels that the last panel P is coupled to."""
        return self.projected[:, -self._coupled_columns :, -self.plan.width :]

    def _grow(self, coupling: Array, corner: Array) -> None:
        self.projected = _grown(self.projected, coupling, corner)

    def _orthogonal_part(self, panel: Array) -> QR:
        return orthonormalize(
            self.backend, self.streams, self.A.columns, panel, self._room, against=self.panels
        )

    def _restart(self) -> Array:
        """Shrink K to its best Ritz vectors, and return their coordinates in the old K."""
        values, vectors = self.ritz_pairs()
        kept = self.plan.kept_columns
        step = self.plan.watched
        vectors = vectors[:, :, :kept]
        self.panels = [self._combine(vectors[:, :, at : at + step]) for at in range(0, kept, step)]
        self.projected = diagonal_matrices(values[:, :kept])
        self._dimensions = np.minimum(self._dimensions, kept)
        return vectors

    def _combine(self, coordinates: Array) -> Array:
        return combine(self.backend, self.A.columns, self.panels, coordinates)


class NarrowLanczos(Lanczos):
    """The same for A'A of one block, on narrow panels, whose many steps must each cost little.

    The basis never comes near to filling the space, and no power steps have graded it.
    """

    _room_for_projection: Array | None = None

    def next_panel(self) -> None:
        """Do nothing, since the product with the last panel has found the next."""

    def _solve_projection(self, count: int) -> tuple[Array, Array]:
        return leading_eigenpairs(self.backend, self.projected, count)

    def _multiply(self, panel: Array, coupling: Array | None, *, last: bool = False) -> Array:
        backend, batch = self.backend, self.A.columns
        if coupling is None:
            self._room = self._dimensions
            coupling = backend.xp.empty((1, self.plan.width, 0))
        image = self.A.normal_times(panel)
        corner, first = backend.lanczos_step(batch, image, self.panels, coupling)
        found = after_further_passes(backend, self.streams, batch, first, self.panels)
        self._next, self.coupling, self.inverse = found
        return symmetric_part(corner)

    def _grow(self, coupling: Array, corner: Array) -> None:
        """Grow the projection in place, since copying it would cost as much as a step."""
        old = self.size
        size = old + self.plan.width
        whole = self._room_for_projection
        if whole is None or self.projected.base is not whole or size > whole.shape[1]:
            order = min(4 * size, self.plan.most_columns)
            whole = self._room_for_projection = self.backend.xp.zeros((1, order, order))
            whole[:, :old, :old] = self.projected
        coupled = slice(old - coupling.shape[2], old)
        whole[:, old:size, coupled] = coupling
        whole[:, coupled, old:size] = transposed(coupling)
        whole[:, old:size, old:size] = corner
        self.projected = whole[:, :size, :size]


@fused
def _grown(projected: Array, coupling: Array, corner: Array) -> Array:
    """Return the projection with a new panel's rows and columns, and `corner` where they meet."""
    old = projected.shape[1]
    size = old + corner.shape[1]
    coupled = slice(old - coupling.shape[2], old)
    grown = np.empty((len(projected), size, size), like=projected)
    grown[:, :old, :old] = projected
    grown[:, old:, : coupled.start] = grown[:, : coupled.start, old:] = 0
    grown[:, old:, coupled] = coupling
    grown[:, coupled, old:] = transposed(coupling)
    grown[:, old:, old:] = corner
    return grown


@fused
def _masked_columns(matrices: Array, live: Array) -> Array:
    return matrices * live[:, None]
