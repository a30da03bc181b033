"""The terms that a link's score adds up, and their weights.

With x as a row of the links A, and r and c as the degrees of A's rows and columns, the row's
scores are the weighted sum of the terms below, times c to the power of one shared exponent.

    two steps      (x * f(r, c)) A, and in a directed graph with either step reversed
    three steps    ((x / c^a) A' / r^b) A
    clustered      x (N'N)^p, by the clustered SVD of the degree-normalised links N
    popularity     c
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from .graph import BIPARTITE, DIRECTED


class Weights(NamedTuple):
    terms: dict[str, float]
    """The weight of each term by its name. A term that is left out has none."""
    degree_exponent: float = 0.0


class ShortPath(NamedTuple):
    """A path from a row through one node to a column, or straight there if `last` is STAY."""

    first: int
    last: int
    weight: Callable[[Array, Array], Array]
    """Gives the weight of each node in the middle from its degrees out and in, at least one."""


FORWARD, BACKWARD, STAY = 0, 1, 2

# The baselines count a directed graph's middle nodes by their links out, which the path takes.
PLAIN_PATHS = {
    "common neighbours": ShortPath(FORWARD, FORWARD, lambda r, c: np.ones_like(r)),
    "Adamic-Adar": ShortPath(FORWARD, FORWARD, lambda r, c: 1 / np.log(np.maximum(r, 2))),
    "resource allocation": ShortPath(FORWARD, FORWARD, lambda r, c: 1 / r),
}
DIRECTED_PATHS = {
    "shared targets": ShortPath(FORWARD, BACKWARD, lambda r, c: 1 / c),
    "shared sources": ShortPath(BACKWARD, FORWARD, lambda r, c: 1 / r),
    "reversed paths": ShortPath(BACKWARD, BACKWARD, lambda r, c: 1 / (r + c)),
    "reciprocity": ShortPath(BACKWARD, STAY, lambda r, c: np.ones_like(r)),
}
SHORT_PATHS = PLAIN_PATHS | DIRECTED_PATHS
THREE_STEPS = {f"three steps, a={a}, b={b}": (a, b) for a in (0.5, 1) for b in (0.5, 1)}
"""The exponents of each term. Their weights must be products u_a v_b, so one pass serves all."""
CLUSTERED = {f"clustered, p={p}": p for p in (1, 4)}
"""The power of each term. Their weights may be negative, which can damp the broadest patterns."""
POPULARITY = "popularity"


def term_names(kind: str) -> list[str]:
    """Return the names of the terms that this kind of graph has."""
    short = {BIPARTITE: {}, DIRECTED: SHORT_PATHS}.get(kind, PLAIN_PATHS)
    return [*short, *THREE_STEPS, *CLUSTERED, POPULARITY]


def baselines(kind: str) -> dict[str, Weights]:
    """Return the plain scores that validation compares with."""
    plain = {name: Weights({name: 1.0}) for name in PLAIN_PATHS}
    if kind == BIPARTITE:  # This is x N'N, with N divided by the roots of both degrees.
        plain = {"two hops": Weights({"three steps, a=0.5, b=1": 1.0}, -0.5)}
    return plain | {POPULARITY: Weights({POPULARITY: 1.0})}


def three_step_weights(terms: dict[str, float], r: Array, c: Array) -> tuple[Array, Array]:
    """Return the weights of the first and of the second node of a path, for all terms together."""
    first, second = np.zeros_like(c), np.zeros_like(r)
    total = sum(terms.get(name, 0.0) for name in THREE_STEPS)
    for name, (a, b) in THREE_STEPS.items():
        if weight := terms.get(name):
            first += weight * c**-a
            second += weight / total * r**-b
    return first, second
