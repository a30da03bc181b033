"""When block Lanczos may stop: the Ritz values are accurate, and no larger value is missing."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.structures import Array, HostInts
from .iteration import Iteration, NarrowRules
from .lanczos import Lanczos
from .small import leading

APART = 0.02
"""An eigenvalue of A'A stands apart if its neighbours differ by this share: 1% of its root."""
# Power steps are taken to leave at least this relative error, or a flat spectrum would never pass.
_LEAST_POWER_ERROR = 0.003


class NarrowPanelsUnsafe(Exception):
    """Narrow panels cannot be trusted with this spectrum. The message gives the cause."""


class _Errors(NamedTuple):
    """What the residuals say of the watched Ritz values, with a row for each block."""

    values: Array
    """The Ritz values' magnitudes."""
    residuals: Array
    accurate: Array
    """Whether all wanted values are as accurate as asked, or as rounding allows."""
    least_missable: Array
    """The least eigenvalue that it would be wrong to have missed."""


def _estimate_errors(krylov: Lanczos, ranks: HostInts) -> _Errors:
    """Compare each Ritz value's residual r with what the tolerance allows.

    The value is off by about min(r, r^2 / gap) (Kato and Temple), and its vector by r / gap (Davis
    and Kahan), provided that no larger eigenvalue was missed.
    """
    plan = krylov.plan
    eps = float(np.finfo(krylov.A.dtype).eps)
    noise = None if krylov.symmetric else krylov.A.noise
    wanted = leading(np, ranks, plan.watched)
    last = max(int(ranks[0]) - 1, 0)
    return _errors(*krylov.ritz_pairs(), krylov.coupling, wanted, last, plan, eps, noise)


@fused
def _errors(
    values: Array,
    vectors: Array,
    coupling: Array,
    wanted: Array,
    last: int,
    plan: Iteration,
    eps: float,
    noise: float | None,
) -> _Errors:
    """Return the errors. `noise` is that of A's products, or None if B is A itself and not A'A."""
    assert plan.tol is not None
    values = np.abs(values[:, : plan.watched])
    last_rows = vectors[:, -plan.width :, : plan.watched]
    residuals = np.sqrt(((coupling @ last_rows) ** 2).sum(axis=1))
    if noise is None:
        allowed = plan.tol * values
        rounding = 4 * eps * values[:, :1]
    else:  # The values are the squares of the singular values.
        level = np.maximum(eps * np.sqrt(values[:, :1]), noise)
        allowed = 2 * plan.tol * values
        rounding = 4 * level * (np.sqrt(values) + 16 * level)
    limits = np.maximum(allowed, rounding) + np.sqrt(allowed * (values - values[:, -1:]))
    if plan.angle is not None:
        # The first value has no neighbour above, and the last none that is known below.
        steps = values[:, :-1] - values[:, 1:]
        above = np.concatenate([values[:, :1], steps], axis=1)
        below = np.concatenate([steps, np.zeros_like(values[:, :1])], axis=1)
        gaps = np.maximum(np.minimum(above, below), APART * values)
        limits = np.minimum(limits, plan.angle * gaps + rounding)
    accurate = ((residuals <= limits) | ~wanted).all()
    # No test can tell a value from one that is a few hundred roundings larger.
    missable = values + np.maximum(allowed, 250 * rounding)
    return _Errors(values, residuals, accurate, missable[:, last])


@fused
def _verdicts(errors: _Errors, ruled_out: Array) -> Array:
    """Return whether the values are accurate, and whether no larger one is missing."""
    return np.stack([errors.accurate, (ruled_out | (errors.least_missable == 0)).all()])


class WideTest:
    """The test for panels that are at least as wide as the rank. It runs at every step."""

    def __init__(self, krylov: Lanczos, ranks: HostInts) -> None:
        self._krylov = krylov
        self._ranks = ranks

    def has_converged(self, step: int) -> bool:
        krylov = self._krylov
        backend = krylov.backend
        if krylov.plan.tol is None or step < krylov.plan.least_steps:
            return False
        errors = _estimate_errors(krylov, self._ranks)
        if krylov.history is None:
            return bool(backend.to_host(errors.accurate))
        ruled_out = krylov.history.rules_out(errors.least_missable)
        accurate, complete = backend.to_host(_verdicts(errors, ruled_out))
        if complete:  # Ritz values only rise, so the evidence holds from now on.
            krylov.history = None
        return bool(accurate and complete)


class NarrowTest:
    """The test for narrow panels, which raises NarrowPanelsUnsafe where they could be wrong.

    A panel sees no more copies of a value than it has columns, and without power steps the
    projection errs by a rounding of the largest value. The basis is long, so a test can cost more
    than a step, and tests are spaced by their cost.
    """

    def __init__(self, krylov: Lanczos, ranks: HostInts, rules: NarrowRules) -> None:
        self._krylov = krylov
        self._ranks = ranks
        self._rules = rules
        self._next_test = krylov.plan.least_steps
        self._deadline = krylov.plan.most_steps

    def has_converged(self, step: int) -> bool:
        krylov = self._krylov
        # A large inverse shows early that the values span too wide a range, or have run out.
        growth = abs(krylov.inverse).max() * krylov.projected[0].diagonal().max()
        if krylov.backend.to_host(growth) > 30 * self._rules.widest_range:
            raise NarrowPanelsUnsafe("the values span too wide a range, or the rank is low")
        # A restart solves the small eigenproblem anyway, which makes a test cheap.
        if step < self._next_test and not (krylov.is_full and step > self._next_test // 2):
            return False
        errors = _Errors(*map(krylov.backend.to_host, _estimate_errors(krylov, self._ranks)))
        self._check_spectrum(errors)
        if (
            errors.accurate
            and self._matches_power_steps(errors)
            and self._is_complete(errors, step)
        ):
            return True
        if step >= self._deadline:
            raise NarrowPanelsUnsafe(f"{step} steps could not confirm the values")
        self._next_test = step + self._steps_between_tests(step)
        return False

    def _check_spectrum(self, errors: _Errors) -> None:
        values = errors.values[0]
        if values[0] >= self._rules.widest_range * values[self._ranks[0] - 1]:
            raise NarrowPanelsUnsafe("the values span too wide a range")
        width = self._krylov.plan.width
        copies = width - width // 4
        above = values[values > errors.least_missable[0]]
        rounding = 1000 * float(np.finfo(self._krylov.A.dtype).eps) * values[0]
        if (above[: 1 - copies] - above[copies - 1 :] < rounding).any():
            raise NarrowPanelsUnsafe("copies of one value nearly fill a panel")

    def _matches_power_steps(self, errors: _Errors) -> bool:
        """Return whether the mean error is at most that of the power steps that are promised.

        Power steps leave in each vector a share of the first value that their sketch cannot hold.
        """
        steps = self._rules.power_parity
        if steps is None:
            return True
        values = errors.values[0, : self._ranks[0]]
        residuals = errors.residuals[0, : self._ranks[0]]
        outside = errors.values[0, -1]
        ours = np.minimum(residuals, residuals**2 / np.maximum(values - outside, 1e-300)) / values
        # That value may still rise by its residual. On a plateau, their error then falls.
        bounds = np.array([[outside], [outside + errors.residuals[0, -1]]])
        shares = np.minimum(bounds / values, 1)
        theirs = (1 + _LEAST_POWER_ERROR - shares) * shares ** (2 * steps + 1)
        return bool(ours.mean() <= max(theirs.mean(axis=1).min(), 1e-10))

    def _is_complete(self, errors: _Errors, step: int) -> bool:
        """Return whether neither a larger value nor a further copy of one can have gone unseen."""
        krylov = self._krylov
        assert krylov.history is not None
        values = errors.values[0]
        missable = errors.least_missable[0]
        # Any run of as many close values as a panel has columns holds some of these probes.
        probes = np.append(values[values > missable][:: max(krylov.plan.width // 4, 1)], missable)
        ruled_out = krylov.backend.to_host(krylov.history.rules_out(krylov.backend.load(probes)))
        if ruled_out[-1]:  # Only copies are in doubt, and more steps may never settle those.
            self._deadline = min(self._deadline, 3 * step // 2 + 2)
        return bool(ruled_out.all())

    def _steps_between_tests(self, step: int) -> int:
        """Return the interval that balances the cost of tests against that of needless steps."""
        krylov = self._krylov
        rules = self._rules
        column_work = rules.product_work + krylov.A.columns.rows * krylov.size
        step_cost = 2 * krylov.plan.width * column_work + rules.step_overhead
        test_cost = rules.eigh_work * krylov.size**3 + rules.step_overhead
        return max(min(round(math.sqrt(step * test_cost / step_cost)), step // 3), 1)
