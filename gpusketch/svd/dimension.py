"""Estimating the number of principal components that the data supports."""

from __future__ import annotations

import math

import numpy as np

from ..backends.structures import Array


def likeliest_rank(variances: Array, resolved: Array, n_samples: int) -> int:
    """Return the rank at which probabilistic PCA has the greatest evidence.

    The evidence is Minka's Laplace approximation (2000, equation 30). `variances` is the whole
    spectrum, in descending order. Those after the last `resolved` one count as zero.
    """
    d = len(variances)
    if d == 1 or not resolved.any():
        return 1
    nonzero = int(np.flatnonzero(resolved)[-1]) + 1
    spectrum = variances / variances[0]
    spectrum[nonzero:] = 1e-15 * spectrum[nonzero - 1]

    # Each array below has one entry for each candidate rank.
    ranks = np.arange(1, d)
    kept = spectrum[:-1]
    noise = spectrum[::-1].cumsum()[::-1][1:] / (d - ranks)
    n_parameters = d * ranks - ranks * (ranks + 1) / 2

    def log_product(factors: Array) -> float:
        return float(np.log(np.maximum(factors, 1e-300)).sum())

    # The Hessian's determinant has a factor for each pair of variances of which the first is kept.
    pair_terms = [
        log_product(variance - spectrum[i + 1 :]) + log_product(1 / variance - 1 / kept[:i])
        for i, variance in enumerate(kept)
    ]
    noise_terms = np.array(
        [log_product(1 / level - 1 / kept[: i + 1]) for i, level in enumerate(noise)]
    )
    log_det = np.cumsum(pair_terms) + (d - ranks) * noise_terms + n_parameters * math.log(n_samples)

    halves = (d - ranks + 1) / 2
    log_prior = np.cumsum(
        [math.lgamma(half) - half * math.log(math.pi) - math.log(2) for half in halves]
    )
    log_likelihood = -n_samples / 2 * (np.log(kept).cumsum() + (d - ranks) * np.log(noise))
    log_volume = (
        (n_parameters + ranks) * math.log(2 * math.pi) - log_det - ranks * math.log(n_samples)
    ) / 2
    log_evidence = log_prior + log_likelihood + log_volume
    return 1 + int(np.where(ranks <= nonzero, log_evidence, -np.inf).argmax())
