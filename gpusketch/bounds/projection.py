"""Bounds for the methods that find a subspace by Gaussian projection and power iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core.options import check_int, check_real, check_share
from ._arguments import failure_probability, is_frobenius


def iterations_needed(n: int, k: int, gap: float, error: float, confidence: float) -> int:
    """Return a number p for which (AA')^p A G spans A's top k directions to within `error`.

    A has n columns, the Gaussian G has k, and `gap` is sigma_k / sigma_(k+1). The error is the
    spectral norm of the difference of the two projectors (Gittens, Kambadur and Boutsidis,
    Corollary 8).
    """
    delta = (failure_probability(confidence) - math.exp(-check_int("n", n, 1))) / 2.35
    if check_real("gap", gap, 1) == 1 or delta <= 0:
        raise ValueError(
            f"No number of iterations is enough with gap={gap}, n={n} and confidence={confidence}."
        )
    size = math.sqrt(check_int("k", k, 1) * n)
    reduction = 4 * size / (check_share("error", error) * delta)
    return math.ceil(math.log(reduction) / (2 * math.log(gap)))


def range_finder_error(
    singular_values: ArrayLike, k: int, oversampling: int, *, norm: str = "fro", n_iter: int = 0
) -> float:
    """Return a bound on the expected |A - Q Q' A| for Q = `range_finder(A, k + oversampling)`.

    This is Savas and Dhillon's Theorem 2.2. `n_iter` tightens only the spectral bound (their
    Corollary 3.7).
    """
    k = check_int("k", k, 1)
    p = check_int("oversampling", oversampling, 2)
    power = 2 * check_int("n_iter", n_iter, 0) + 1
    tail = np.sort(_non_negative("singular_values", singular_values))[::-1][k:]
    top = float(tail.max(initial=0))
    if top == 0:
        return 0.0
    if is_frobenius(norm):
        return math.sqrt(1 + k / (p - 1)) * top * float(np.linalg.norm(tail / top))
    tail_norm = float(np.linalg.norm((tail / top) ** power))
    factor = 1 + math.sqrt(k / (p - 1)) + math.e * math.sqrt(k + p) / p * tail_norm
    return top * factor ** (1 / power)


def clustered_error(
    block_singular_values: Sequence[ArrayLike],
    other_norms: ArrayLike,
    k: int | Sequence[int],
    oversampling: int,
    *,
    norm: str = "fro",
    n_iter: int = 0,
) -> float:
    """Return a bound on the expected error of the randomized clustered approximation.

    The arguments are each dense block's singular values, and the other blocks' norms (Savas and
    Dhillon, Theorem 3.5 and Corollary 3.7). The theorem keeps all k + oversampling vectors, as
    `clustered_svd(A, k + oversampling, oversampling=0)` does.
    """
    ranks = np.broadcast_to(k, len(block_singular_values)).tolist()
    errors = [
        range_finder_error(values, rank, oversampling, norm=norm, n_iter=n_iter)
        for values, rank in zip(block_singular_values, ranks, strict=True)
    ]
    errors += _non_negative("other_norms", other_norms).tolist()
    return math.hypot(*errors) if is_frobenius(norm) else sum(errors)


def _non_negative(name: str, values: ArrayLike) -> np.ndarray:
    """Return the values as a float64 vector, or raise if one is negative or not finite."""
    array = np.asarray(values, np.float64).ravel()
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative.")
    return array
