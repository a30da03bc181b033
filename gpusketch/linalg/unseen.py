"""Evidence that a Krylov space has missed no larger eigenvalue.

A small residual shows that some eigenvalue is near, but not that it is the largest. Let x be a unit
eigenvector and K the Krylov basis. The product of x' with the Gaussian starting panel is a standard
normal row g, and every later step changes x'K by a small matrix that depends only on x's
eigenvalue. So x'K = g Z, for a matrix Z that is known. K is orthonormal, so |x'K| is at most one.
If |g Z| would almost surely exceed one, then no such x can have been missed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array, transposed

# An eigenvalue is ruled out if the probability of having missed it is at most this.
_MISS_PROBABILITY = 1e-4
# The parameter t of the Chernoff bound, which holds for any positive value.
_CHERNOFF_T = 4.0
# The entries of Z are clipped to this magnitude so that they cannot overflow.
_MAX_ENTRY = 1e30


class _Step(NamedTuple):
    """The arguments of one call of `History.record`."""

    projected: Array
    inverse: Array
    kept: Array | None


class History:
    """The small matrices that made a Krylov basis of B = A'A, or of a symmetric B = A."""

    def __init__(self, backend: Backend, inverses: list[Array], *, symmetric: bool) -> None:
        """Start the history of a basis after its power steps.

        `inverses` are the inverse triangular factors that orthonormalised the first product and
        then the product of each power step.
        """
        self._backend = backend
        self._inverses = inverses
        self._symmetric = symmetric
        self._steps: list[_Step] = []

    def record(self, projected: Array, inverse: Array, kept: Array | None) -> None:
        """Record a Lanczos step, whose new panel was (B P - C @ projected) @ inverse.

        P is the last panel of the basis K. C is P and the panel before it or, just after a restart,
        all of K. If `kept` is given, a restart then replaced K by K @ kept.
        """
        self._steps.append(_Step(projected, inverse, kept))

    def rules_out(self, value: Array) -> Array:
        """Return, for each block, whether an eigenvalue of this size would have shown by now."""
        spread = _spread(value, self._inverses, self._steps, self._symmetric)
        return _is_improbable(self._backend.cholesky(spread)[0])


@fused
def _spread(value: Array, inverses: list[Array], steps: list[_Step], symmetric: bool) -> Array:
    """Return I + 2 t Z Z' for an eigenvalue of this size."""
    value = value[:, None, None]
    Z = inverses[0] * (value if symmetric else np.sqrt(value))
    for inverse in inverses[1:]:
        Z = np.clip(value * Z @ inverse, -_MAX_ENTRY, _MAX_ENTRY)
    parts = [Z]
    for projected, inverse, kept in steps:
        new = (value * parts[-1] - _joined(parts[-2:]) @ projected) @ inverse
        if kept is not None:
            parts = [_joined(parts) @ kept]
        parts.append(np.clip(new, -_MAX_ENTRY, _MAX_ENTRY))
    Z = _joined(parts)
    return np.eye(Z.shape[1], like=Z) + 2 * _CHERNOFF_T * (Z @ transposed(Z))


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]


@fused
def _is_improbable(factor: Array) -> Array:
    """Return whether a miss is improbable, given the Cholesky factor of `_spread`'s matrix."""
    # The Chernoff bound is P(|g Z| <= 1) <= exp(t) / sqrt(det(I + 2 t Z Z')).
    log_probability = _CHERNOFF_T - np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
    # The factor is NaN only if Z is enormous, so the comparison lets NaN rule the value out.
    return ~(log_probability > math.log(_MISS_PROBABILITY))
