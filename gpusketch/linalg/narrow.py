"""The dominant subspace from narrow panels and a long basis.

Each step raises the polynomial's degree whatever the panel's width, so narrow panels need several
times fewer multiplications. But they take more passes, and a panel sees no more copies of a value
than it has columns. Where that, or rounding, could spoil the answer, wide panels take over.
"""

from __future__ import annotations

import math

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.progress import tracked
from ..core.seeds import Streams
from .lanczos import Lanczos, Progress, Sizes
from .operators import Operator
from .subspace import Schedule, Subspace, power_steps, subspace_of
from .unseen import History

_SPARE, _CACHE_LINE, _LEAST_WIDTH = 10, 64, 4
# In multiplications: a step's fixed cost, and the small eigenproblem's per cubed order.
_STEP_COST, _EIGH_COST = 2e7, 25


def narrow_subspace(
    backend: Backend, streams: Streams, A: Operator, k: int, schedule: Schedule
) -> Subspace | None:
    """The leading k eigenvectors of A'A, converged; or None if wide panels must find them."""
    if not schedule.narrow or schedule.tol is None or A.work is None:
        return None
    n, width, ranks = A.columns.rows, _width(A, k), np.array([k])
    judged = k + _SPARE + 1
    most = min(5 * judged + 8 * width, n - 2 * width)
    few_steps = not schedule.tight and schedule.angle is None
    if most < 2 * judged + 2 * width or (few_steps and judged * A.work < _STEP_COST):
        return None
    start, inverses = power_steps(backend, streams, A, width, 0, False)
    history, sizes = History(backend, inverses, symmetric=False), Sizes(judged, most, 2 * most // 5)
    krylov = Lanczos(
        backend, streams, A, start, sizes._replace(kept=max(sizes.kept, judged)), history
    )
    widest_range, eps = _widest_range(A, schedule.tol), float(np.finfo(A.dtype).eps)
    due, deadline = (
        math.ceil((2 * k + _SPARE) / width) + 2,
        schedule.most * math.ceil(judged / width),
    )
    for steps in tracked(range(1, deadline), "Lanczos steps", open_ended=True):
        krylov.next_panel(graded=False)
        # A large inverse shows early that the values span too wide a range, or have run out.
        if abs(krylov.inverse).max() * krylov.projected[0].diagonal().max() > 30 * widest_range:
            return None
        if steps >= due or (krylov.size + width > most and steps > due // 2):
            now = krylov.progress(schedule.tol, schedule.angle, ranks)
            values, beyond = now.values[0], now.beyond[0]
            if values[0] > widest_range * values[k - 1] or _repeats(values, beyond, width, eps):
                return None
            if now.settled and _has_parity(now, k, schedule.power_parity):
                # Any run of as many close values as the panel has columns holds some of these.
                probes = np.append(values[values > beyond][:: max(width // 4, 1)], beyond)
                if (complete := history.rules_out(probes)).all():
                    return subspace_of(krylov, ranks, steps, True)
                if complete[-1]:
                    deadline = min(deadline, 3 * steps // 2 + 2)
            if steps >= deadline:
                return None
            step_cost = 2 * width * (A.work + n * krylov.size) + _STEP_COST
            test_cost = _EIGH_COST * krylov.size**3 + _STEP_COST
            due = steps + max(min(round(math.sqrt(steps * test_cost / step_cost)), steps // 3), 1)
        krylov.append()
    return None


def _width(A: Operator, k: int) -> int:
    """Mostly whole cache lines, as less would cost as much. A dense product fills its registers
    with two."""
    line, dense = _CACHE_LINE // A.dtype.itemsize, A.gram is not None
    return (
        _LEAST_WIDTH
        if k < _LEAST_WIDTH
        else line * max(round(k / (16 * line)), 1 + (dense and k > 2 * line))
    )


def _widest_range(A: Operator, tol: float) -> float:
    """Of the wanted eigenvalues. Without power steps to grade it, H errs by a rounding of the
    largest, which must stay well within the residual that is allowed."""
    return max(3e-3 * math.sqrt(min(tol, 0.05)) / float(np.finfo(A.dtype).eps), 100)


def _repeats(values: Array, beyond: float, width: int, eps: float) -> bool:
    """Whether copies of one value, equal but for rounding, about fill a panel."""
    copies, above = width - width // 4, values[values > beyond]
    return bool((above[: 1 - copies] - above[copies - 1 :] < 1000 * eps * values[0]).any())


def _has_parity(now: Progress, k: int, power_steps: int | None) -> bool:
    """Power steps leave in each vector a share of the first value that their sketch cannot hold."""
    if power_steps is None:
        return True
    values, residuals, outside = now.values[0, :k], now.residuals[0, :k], now.values[0, -1]
    ours = np.minimum(residuals, residuals**2 / np.maximum(values - outside, 1e-300)) / values
    theirs = (1.01 - outside / values) * (outside / values) ** (2 * power_steps + 1)
    return bool(ours.mean() <= max(theirs.mean(), 1e-10))
