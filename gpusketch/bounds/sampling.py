"""Bounds for sampling a matrix's rows, columns or entries."""

from __future__ import annotations

import math

from ..core.options import check_int, check_real, check_share
from ._arguments import failure_probability, is_frobenius


def sampled_gram_error(n_samples: int, confidence: float, *, beta: float = 1.0) -> float:
    """Return a bound on |AA' - CC'|_F / |A|_F^2 for a column sample C (Drineas et al., Lemma 5).

    If the columns are not drawn by squared norm, `beta` is the least ratio of their probabilities
    to the squared-norm ones.
    """
    failure = failure_probability(confidence)
    beta = check_share("beta", beta)
    spread = 1 + math.sqrt(8 / beta * math.log(2 / failure))
    return spread / math.sqrt(beta * check_int("n_samples", n_samples, 1))


def sampled_excess(
    k: int, n_samples: int, confidence: float, *, norm: str = "fro", beta: float = 1.0
) -> float:
    """Return a bound on `sampled_svd`'s squared error beyond the optimum, divided by |A|_F^2.

    This is Theorem 3 of Drineas et al.
    """
    check_int("k", k, 1)
    rank_factor = math.sqrt(k) if is_frobenius(norm) else 1.0
    return 2 * rank_factor * sampled_gram_error(n_samples, confidence, beta=beta)


def samples_needed(
    k: int, excess: float, confidence: float, *, norm: str = "fro", beta: float = 1.0
) -> int:
    """Return the fewest samples for which `sampled_excess` is at most `excess`."""
    with_one_sample = sampled_excess(k, 1, confidence, norm=norm, beta=beta)
    return math.ceil((with_one_sample / check_share("excess", excess)) ** 2)


def entries_kept(
    shape: tuple[int, int], frobenius_norm: float, largest_entry: float, p: float
) -> float:
    """Return a bound on the expected number of entries that Achlioptas and McSherry's rule keeps.

    `p` is the rule's own parameter, whereas `sparsify` takes the expected share. Let d <= n be the
    matrix's sides, s = p (|A|_F / max|a|)^2 and f = d (8 ln n)^4. Sinha's Theorem 2 gives s + f,
    which exceeds the size of any matrix with n below 7.1e8. So this returns the least of s + f, the
    size, and s + sqrt(s f), which follows from the Cauchy-Schwarz inequality.
    """
    d, n = sorted(check_int("shape", size, 1) for size in shape)
    if check_real("largest_entry", largest_entry, 0) == 0:
        return 0.0
    p = check_real("p", p, 0)
    frobenius_norm = check_real("frobenius_norm", frobenius_norm, largest_entry)
    s = p * (frobenius_norm / largest_entry) ** 2
    f = d * (8 * math.log(max(n, 2))) ** 4
    return min(s + min(f, math.sqrt(f * s)), n * d)
