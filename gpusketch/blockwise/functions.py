"""Matrix functions of U S V', computed from its core, which is small enough for SciPy.

With M = V'U S and g(z) = (f(z) - f(0)) / z, f(U S V') = f(0) I + U S g(M) V'. Each function here
takes S and V'U, and returns the new core S g(M).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends.structures import Array


def power(core: Array, overlap: Array, exponent: int) -> Array:
    """Return the core of A^exponent."""
    return core @ np.linalg.matrix_power(overlap @ core, exponent - 1)


def katz(core: Array, overlap: Array, beta: float) -> Array:
    """Return the core of beta A + beta^2 A^2 + ..., or raise if the series diverges."""
    inner = overlap @ core
    if np.allclose(inner, inner.T, rtol=1e-9, atol=0):
        eigenvalues = np.linalg.eigvalsh(inner)
    else:
        eigenvalues = np.linalg.eigvals(inner)
    radius = np.abs(eigenvalues).max(initial=0)
    if beta * radius >= 1:
        raise ValueError(
            f"Katz's series diverges for beta={beta}; it must be below {1 / radius:.6g}."
        )
    return np.linalg.solve((np.eye(len(inner)) - beta * inner).T, beta * core.T).T


def exponential(core: Array, overlap: Array, t: float) -> Array:
    """Return the core of exp(t A) - I."""
    from scipy.linalg import expm

    # The top right block of exp([[0, S], [0, M]]) is S (exp(M) - I) / M, even for singular M.
    r, c = core.shape
    augmented = t * np.block([[np.zeros((r, r)), core], [np.zeros((c, r)), overlap @ core]])
    return expm(augmented)[:r, r:]


def of_eigenvalues(core: Array, _: Array, function: Callable[[Array], Array]) -> Array:
    """Return the core of f(A) - f(0) I for any function f, if S is symmetric and V = U."""
    values, vectors = np.linalg.eigh(core)
    return vectors * (function(values) - function(np.zeros(1))) @ vectors.T
