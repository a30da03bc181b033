"""The dominant subspace of every block of an operator, by power steps and block Lanczos."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts
from ..core.progress import tracked
from ..core.seeds import Streams
from .iteration import Iteration
from .lanczos import Lanczos, NarrowLanczos
from .operators import Operator
from .orthonormal import orthonormalize
from .stopping import NarrowTest, WideTest
from .unseen import History


class Subspace(NamedTuple):
    basis: Array
    values: Array
    """The Ritz values of the basis's columns, with a row for each block."""
    n_iter: int
    converged: bool
    aligned: bool = True
    """Whether the columns are eigenvectors, and not just any basis of their span."""


def dominant_subspace(
    backend: Backend,
    streams: Streams,
    A: Operator,
    ranks: HostInts,
    plan: Iteration,
    *,
    symmetric: bool = False,
) -> Subspace:
    """Return the ranks[b] leading eigenvectors, by magnitude, of each block b of A'A or of A.

    A itself is used if it is `symmetric`. Power steps are cheap and remove the bulk of the
    spectrum. The Lanczos steps after them find the best polynomial for what is left.

    Each step raises that polynomial's degree whatever the panels' width, so narrow panels need
    several times fewer multiplications. But they take more passes over A, and they raise
    NarrowPanelsUnsafe where they could be wrong. Wide panels find every copy of a repeated value.
    """
    start, inverses = _power_steps(backend, streams, A, plan.width, plan.power_steps, symmetric)
    history = None
    if plan.tol is not None and len(ranks) == 1:
        history = History(backend, inverses, symmetric=symmetric)
    kind = NarrowLanczos if plan.narrow else Lanczos
    krylov = kind(backend, streams, A, start, plan, history, symmetric=symmetric)
    del start  # A restart frees it.
    test = NarrowTest(krylov, ranks, plan.narrow) if plan.narrow else WideTest(krylov, ranks)
    step = 0
    converged = False
    for step in tracked(range(1, plan.most_steps + 1), "Lanczos steps", open_ended=True):
        krylov.next_panel()
        converged = test.has_converged(step)
        # A last panel costs half a step. It gains much in a short run, and little in a long one.
        if not (converged and plan.narrow):
            krylov.append(last=converged or step == plan.most_steps)
        if converged:
            break
    basis = krylov.ritz_panel(ranks)
    values = krylov.ritz_pairs()[0][:, : basis.shape[1]]
    return Subspace(basis, values, plan.power_steps + step, converged)


def power_iteration(
    backend: Backend, streams: Streams, A: Operator, width: int, steps: int
) -> Array:
    """Return an orthonormal basis of (A'A)^steps A'G, for a Gaussian G with `width` columns."""
    return _power_steps(backend, streams, A, width, steps, symmetric=False)[0]


def _power_steps(
    backend: Backend, streams: Streams, A: Operator, width: int, steps: int, symmetric: bool
) -> tuple[Array, list[Array]]:
    """Return the basis after the steps, and the matrices that orthonormalised each of them.

    For a `symmetric` A the basis is that of A^steps A G, which needs no transposed copy of A.
    """
    first_product = A.times if symmetric else A.transposed_times
    panel = first_product(streams.gaussian(backend, A.rows.rows, width, A.dtype))
    inverses = []
    for _ in tracked(range(steps), "power iterations"):
        panel, _, inverse = orthonormalize(backend, streams, A.columns, panel, rough=True)
        inverses.append(inverse)
        if symmetric:
            panel = A.times(panel)
        elif A.normal:
            panel = A.normal(panel)
        else:
            panel = A.times(panel)  # Two statements, so that only two panels are alive at once.
            panel = A.transposed_times(panel)
    panel, _, inverse = orthonormalize(backend, streams, A.columns, panel)
    return panel, [*inverses, inverse]
