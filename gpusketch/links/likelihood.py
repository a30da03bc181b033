"""Choosing the terms' weights by maximum likelihood, on the host.

A held-out link is taken to be a draw from its row's candidates, with a probability that is
proportional to a power of their scores. Unlike recall itself this is smooth, and it learns from
every link, so a few thousand of them fix a dozen weights.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..core.log import info
from .terms import CLUSTERED, THREE_STEPS, Weights
from .tuning import TUNING


class Examples(NamedTuple):
    """Candidate links, row after row. Every row has at least one hit."""

    values: dict[str, Array]
    """Each term's value for each candidate."""
    log_degrees: Array
    """The logarithm of the degree of each candidate's column."""
    hits: Array
    """Whether each candidate is a held-out link."""
    sizes: Array
    """The number of candidates of each row."""


def choose_weights(examples: Examples) -> Weights:
    """Return the likeliest weights, leaving out each costly kind of term that adds too little."""
    names = [name for name, values in examples.values.items() if values.any()]
    weights, loss = _maximize(examples, names)
    for kind, costly in ("clustered", CLUSTERED), ("three-step", THREE_STEPS):
        others = [name for name in names if name not in costly]
        if not 0 < len(others) < len(names):
            continue
        simpler, simpler_loss = _maximize(examples, others)
        gain = simpler_loss - loss
        info("links: the %s terms add %.4f to a link's log-likelihood", kind, gain)
        # A free parameter gains about one in all by chance, as in Akaike's criterion.
        if gain < TUNING.least_gain + (len(names) - len(others)) / examples.hits.sum():
            names, weights, loss = others, simpler, simpler_loss
    return weights


def _maximize(examples: Examples, names: list[str]) -> tuple[Weights, float]:
    """Return the likeliest weights of these terms, and their mean negative log-likelihood.

    The parameters are the logarithms of the positive weights, the signed weights, the degree's
    exponent, and the logarithm of the power. All start at zero, where the positive terms' best
    scores in a row are about equal.
    """
    from scipy.optimize import minimize

    positive = [name for name in names if name not in CLUSTERED]
    names = positive + [name for name in names if name in CLUSTERED]
    count = len(positive)
    design = _design(positive)
    values = np.stack([examples.values[name] for name in names])
    starts = np.cumsum(examples.sizes) - examples.sizes
    units = np.maximum.reduceat(np.abs(values), starts, axis=1).mean(axis=1, dtype=np.float64)
    units[:count] = np.exp(design @ np.linalg.lstsq(design, np.log(units[:count]))[0])
    values /= units[:, None].astype(np.float32)
    log_degrees = examples.log_degrees - examples.log_degrees.mean()
    hits = np.flatnonzero(examples.hits)
    row_hits = np.add.reduceat(examples.hits, starts, dtype=np.float32)

    def weights_of(parameters: Array) -> Array:
        logarithms, signed = np.split(parameters[:-2], [design.shape[1]])
        return np.concatenate([np.exp(design @ logarithms), signed])

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        weights = weights_of(parameters)
        exponent, power = float(parameters[-2]), float(np.exp(parameters[-1]))
        sums = weights.astype(np.float32) @ values
        floored = np.maximum(sums, 0) + TUNING.score_floor * float(weights[:count].sum())
        logits = power * (np.log(floored) + exponent * log_degrees)
        logits -= np.repeat(np.maximum.reduceat(logits, starts), examples.sizes)
        odds = np.exp(logits)
        totals = np.add.reduceat(odds, starts)
        loss = np.sum(row_hits * np.log(totals), dtype=np.float64) - logits[hits].sum(dtype=float)

        by_logit = odds * np.repeat(row_hits / totals, examples.sizes)
        by_logit[hits] -= 1
        by_score = power * by_logit / floored
        by_weight = values @ (by_score * (sums > 0))
        by_positive = (by_weight[:count] + TUNING.score_floor * by_score.sum()) * weights[:count]
        shared = [power * (by_logit @ log_degrees), by_logit @ logits]
        gradient = np.concatenate([by_positive @ design, by_weight[count:], shared])
        pull = parameters / TUNING.prior_deviation**2
        return (loss + pull @ parameters / 2) / len(hits), (gradient + pull) / len(hits)

    bounds = [(-10, 10)] * (design.shape[1] + len(names) - count) + [(-1, 1), (-2, 2)]
    found = minimize(
        loss_and_gradient,
        np.zeros(len(bounds)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-5, "maxfun": 100},
    )
    weights = weights_of(found.x)
    weights = weights / weights[:count].sum() / units
    return Weights(dict(zip(names, weights.tolist(), strict=True)), float(found.x[-2])), found.fun


def _design(names: Collection[str]) -> Array:
    """Return the 0/1 matrix that gives the logarithms of the terms' weights from the parameters.

    A three-step term adds one parameter for each of its exponents, and any other term has its own.
    """
    uses = [list(enumerate(THREE_STEPS[name])) if name in THREE_STEPS else [name] for name in names]
    parameters = list(dict.fromkeys(parameter for used in uses for parameter in used))
    return np.array([[parameter in used for parameter in parameters] for used in uses], float)
