"""How many principal components the data supports."""

from __future__ import annotations

import math

import numpy as np

from ..backends.structures import Array


def likeliest_rank(variances: Array, resolved: Array, n_samples: int) -> int:
    """By Minka's Laplace approximation to the evidence of probabilistic PCA (2000, equation 30).

    `variances` is the whole spectrum, descending. Those past the last `resolved` one are zero.
    """
    d = len(variances)
    if d == 1 or not resolved.any():
        return 1
    nonzero = int(np.flatnonzero(resolved)[-1]) + 1
    spectrum = variances / variances[0]
    spectrum[nonzero:] = 1e-15 * spectrum[nonzero - 1]
    ranks, kept = np.arange(1, d), spectrum[:-1]
    noise = spectrum[::-1].cumsum()[::-1][1:] / (d - ranks)
    freedom, halves = d * ranks - ranks * (ranks + 1) / 2, (d - ranks + 1) / 2

    def logs(differences: Array) -> float:
        return float(np.log(np.maximum(differences, 1e-300)).sum())

    # The Hessian's determinant has a factor for each pair of which the first is kept.
    pairs = [
        logs(own - spectrum[i + 1 :]) + logs(1 / own - 1 / kept[:i]) for i, own in enumerate(kept)
    ]
    across = np.array([logs(1 / level - 1 / kept[: i + 1]) for i, level in enumerate(noise)])
    curvature = np.cumsum(pairs) + (d - ranks) * across + freedom * math.log(n_samples)
    prior = np.cumsum(
        [math.lgamma(half) - half * math.log(math.pi) - math.log(2) for half in halves]
    )
    fit = -n_samples / 2 * (np.log(kept).cumsum() + (d - ranks) * np.log(noise))
    volume = (freedom + ranks) * math.log(2 * math.pi) - curvature - ranks * math.log(n_samples)
    return 1 + int(np.where(ranks <= nonzero, prior + fit + volume / 2, -np.inf).argmax())
