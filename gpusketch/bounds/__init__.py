"""The papers' guarantees as functions. They are worst cases: measured errors are far smaller."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core.options import check_choice, check_int, check_real, check_share

__all__ = [
    "clustered_error",
    "entries_kept",
    "iterations_needed",
    "range_finder_error",
    "sampled_excess",
    "sampled_gram_error",
    "samples_needed",
]


def sampled_gram_error(n_samples: int, confidence: float, *, beta: float = 1.0) -> float:
    """A bound on |AA' - CC'|_F / |A|_F^2 (Drineas et al., Lemma 5).

    With other probabilities, `beta` is their least ratio to the squared-norm ones.
    """
    failure, beta = _failure(confidence), check_share("beta", beta)
    spread = 1 + math.sqrt(8 / beta * math.log(2 / failure))
    return spread / math.sqrt(beta * check_int("n_samples", n_samples, 1))


def sampled_excess(
    k: int, n_samples: int, confidence: float, *, norm: str = "fro", beta: float = 1.0
) -> float:
    """A bound on `sampled_svd`'s squared error beyond the optimum, over |A|_F^2 (Theorem 3)."""
    check_int("k", k, 1)
    return (
        2
        * math.sqrt(k if _frobenius(norm) else 1)
        * sampled_gram_error(n_samples, confidence, beta=beta)
    )


def samples_needed(
    k: int, excess: float, confidence: float, *, norm: str = "fro", beta: float = 1.0
) -> int:
    """The fewest samples for which `sampled_excess` is at most `excess`."""
    return math.ceil(
        (sampled_excess(k, 1, confidence, norm=norm, beta=beta) / check_share("excess", excess))
        ** 2
    )


def iterations_needed(n: int, k: int, gap: float, error: float, confidence: float) -> int:
    """Power iterations p after which (AA')^p A G spans A's top k directions to within `error`.

    A has n columns, G has k, `gap` is sigma_k / sigma_(k+1), and the error is the spectral norm
    of the difference of the two projectors (Gittens, Kambadur and Boutsidis, Corollary 8).
    """
    delta = (_failure(confidence) - math.exp(-check_int("n", n, 1))) / 2.35
    if check_real("gap", gap, 1) == 1 or delta <= 0:
        raise ValueError(
            f"No number of iterations is enough with gap={gap}, n={n} and confidence={confidence}."
        )
    size = math.sqrt(check_int("k", k, 1) * n)
    return math.ceil(
        math.log(4 * size / (check_share("error", error) * delta)) / (2 * math.log(gap))
    )


def range_finder_error(
    singular_values: ArrayLike, k: int, oversampling: int, *, norm: str = "fro", n_iter: int = 0
) -> float:
    """A bound on the expected |A - Q Q' A| for `range_finder(A, k + oversampling)`.

    Savas and Dhillon's Theorem 2.2. `n_iter` tightens only the spectral bound (Corollary 3.7).
    """
    k, p = check_int("k", k, 1), check_int("oversampling", oversampling, 2)
    power = 2 * check_int("n_iter", n_iter, 0) + 1
    tail = np.sort(_magnitudes("singular_values", singular_values))[::-1][k:]
    top = float(tail.max(initial=0))
    if not top:
        return 0.0
    if _frobenius(norm):
        return math.sqrt(1 + k / (p - 1)) * top * float(np.linalg.norm(tail / top))
    spread = float(np.linalg.norm((tail / top) ** power))
    return top * (1 + math.sqrt(k / (p - 1)) + math.e * math.sqrt(k + p) / p * spread) ** (
        1 / power
    )


def clustered_error(
    block_singular_values: Sequence[ArrayLike],
    other_norms: ArrayLike,
    k: int | Sequence[int],
    oversampling: int,
    *,
    norm: str = "fro",
    n_iter: int = 0,
) -> float:
    """A bound on the expected error of the randomized clustered approximation.

    Takes each dense block's singular values, and the other blocks' norms (Savas and Dhillon,
    Theorem 3.5 and Corollary 3.7). The theorem keeps all k + oversampling vectors, which is
    `clustered_svd(A, k + oversampling, oversampling=0)`.
    """
    ranks = np.broadcast_to(k, len(block_singular_values)).tolist()
    errors = [
        range_finder_error(values, rank, oversampling, norm=norm, n_iter=n_iter)
        for values, rank in zip(block_singular_values, ranks, strict=True)
    ]
    errors += _magnitudes("other_norms", other_norms).tolist()
    return math.hypot(*errors) if _frobenius(norm) else sum(errors)


def entries_kept(
    shape: tuple[int, int], frobenius_norm: float, largest_entry: float, p: float
) -> float:
    """A bound on the expected entries that Achlioptas and McSherry's rule keeps (Sinha, Theorem 2).

    `p` is the rule's own parameter; `sparsify` takes the expected share instead. With
    s = p (|A|_F / max|a|)^2 and f = d (8 ln n)^4 the theorem gives s + f, which exceeds the size
    of any matrix with n below 7.1e8. Where they are less, this returns s + sqrt(s f), which
    follows from Cauchy-Schwarz, or the size.
    """
    d, n = sorted(check_int("shape", size, 1) for size in shape)
    if not check_real("largest_entry", largest_entry, 0):
        return 0.0
    squares = (
        check_real("p", p, 0)
        * (check_real("frobenius_norm", frobenius_norm, largest_entry) / largest_entry) ** 2
    )
    floor = d * (8 * math.log(max(n, 2))) ** 4
    return min(squares + min(floor, math.sqrt(floor * squares)), n * d)


def _failure(confidence: float) -> float:
    if check_real("confidence", confidence, 0, 1) == 1:
        raise ValueError("confidence must be below 1.")
    return 1 - confidence


def _frobenius(norm: str) -> bool:
    return check_choice("norm", norm, ["fro", "spectral"]) == "fro"


def _magnitudes(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, np.float64).ravel()
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative.")
    return array
