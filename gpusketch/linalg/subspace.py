"""The dominant subspace of every block of an operator: power steps, then block Lanczos."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts
from ..core.progress import tracked
from ..core.seeds import Streams
from .lanczos import Lanczos, Progress, Sizes
from .operators import Operator
from .orthonormal import orthonormalize
from .unseen import History

# The Krylov basis grows to this many panels and then restarts from its best two.
_MOST_PANELS, _KEPT_PANELS = 4, 2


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
    narrow: bool = False
    """Whether the caller left the steps open, so that many narrow ones may replace them."""
    power_parity: int | None = None
    """Narrow steps must then also be as accurate as so many power steps."""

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
    return power_steps(backend, streams, A, width, steps, symmetric)[0]


def power_steps(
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
    start, inverses = power_steps(backend, streams, A, width, schedule.power, symmetric)
    checked = schedule.tol is not None and len(ranks) == 1
    history = History(backend, inverses, symmetric=symmetric) if checked else None
    sizes = Sizes(width, _MOST_PANELS * width, _KEPT_PANELS * width)
    krylov = Lanczos(backend, streams, A, start, sizes, history, symmetric=symmetric)
    del start
    steps, converged = 0, False
    for steps in tracked(range(1, schedule.most + 1), "Lanczos steps", open_ended=True):
        krylov.next_panel()
        if schedule.tol is not None and steps >= schedule.least:
            converged = _has_converged(krylov, krylov.progress(schedule.tol, schedule.angle, ranks))
        krylov.append(last=converged or steps == schedule.most)
        if converged:
            break
    return subspace_of(krylov, ranks, schedule.power + steps, converged)


def subspace_of(krylov: Lanczos, ranks: HostInts, n_iter: int, converged: bool) -> Subspace:
    basis = krylov.ritz_panel(ranks)
    return Subspace(basis, krylov.ritz_pairs()[0][:, : basis.shape[1]], n_iter, converged)


def _has_converged(krylov: Lanczos, now: Progress) -> bool:
    backend = krylov.backend
    if krylov.history is None:
        return bool(backend.to_host(now.settled))
    complete = (krylov.history.rules_out(now.beyond) | (now.beyond == 0)).all()
    settled, complete = backend.to_host(backend.xp.stack([now.settled, complete]))
    if complete:  # Ritz values only rise, so it stays true.
        krylov.history = None
    return bool(settled and complete)
