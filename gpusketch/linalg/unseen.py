"""Evidence that a Krylov space has missed no larger eigenvalue.

A small residual says that some eigenvalue is near, not that it is the largest. But an eigenvector
x meets the Gaussian start in a standard normal row g, and every later step changes x'K by a small
matrix that depends only on x's eigenvalue. So x'K = g Z for a Z that is known. K is orthonormal,
so if |g Z| would almost surely exceed one, no such x can have gone unnoticed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backends.protocol import Backend
from ..backends.structures import Array, transposed

_CHANCE, _TILT, _PLENTY = 1e-4, 4.0, 1e30


class _Step(NamedTuple):
    projected: Array
    inverse: Array
    kept: Array | None


class History:
    """The small matrices that made a Krylov basis of B = A'A, or of a symmetric B = A."""

    def __init__(self, backend: Backend, inverses: list[Array], *, symmetric: bool) -> None:
        """`inverses` orthonormalised the first product and then each power step's."""
        self._backend, self._inverses, self._symmetric = backend, inverses, symmetric
        self._steps: list[_Step] = []

    def record(self, projected: Array, inverse: Array, kept: Array | None) -> None:
        """The next panel was (B P - K projected) inverse, for K's last panel P. A restart then
        replaced K by K kept."""
        self._steps.append(_Step(projected, inverse, kept))

    def rules_out(self, value: Array) -> Array:
        """For each block, whether an eigenvector with this value would have shown by now."""
        xp, value = self._backend.xp, value[:, None, None]
        reach = self._inverses[0] * (value if self._symmetric else xp.sqrt(value))
        for inverse in self._inverses[1:]:
            reach = xp.clip(value * reach @ inverse, -_PLENTY, _PLENTY)
        width = reach.shape[1]
        for projected, inverse, kept in self._steps:
            following = (value * reach[:, :, -width:] - reach @ projected) @ inverse
            earlier = reach if kept is None else reach @ kept
            reach = xp.concatenate([earlier, xp.clip(following, -_PLENTY, _PLENTY)], axis=2)
        # Chernoff: P(|g Z| <= 1) <= exp(t) / sqrt(det(I + 2 t Z Z')), for any t.
        factor = self._backend.cholesky(xp.eye(width) + 2 * _TILT * reach @ transposed(reach))[0]
        log_chance = _TILT - xp.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        # Only an enormous Z makes the factor NaN.
        return ~(log_chance > math.log(_CHANCE))
