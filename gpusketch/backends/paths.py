"""The arrays of `Backend.best_scores` and `Backend.scores_at`, which score links along paths.

The scores of q queries for n columns are the (q, n) matrix

    (near + (far @ second) * second_weights) @ last * scales + offsets + low-rank part,

where the vectors apply to columns. The low-rank part's entry for query i and column j is the dot
product of coordinates[i, labels[j]] and basis[j].
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .structures import Array, Sparse


@dataclass(eq=False)
class Steps:
    """The links that paths follow, as CSR matrices. Many models can share them."""

    second: Sparse
    """The (n, middles) links from a column to a middle node."""
    last: Sparse
    """The (middles, n) links from a middle node to a column."""
    cache: dict[str, Any] = field(default_factory=dict)
    """Data that a back end derives from the steps, and keeps as long as they live."""


@dataclass(eq=False)
class PathModel:
    """The part of the scores that all queries share. Its floats have one dtype."""

    steps: Steps
    second_weights: Array
    scales: Array
    """These must be positive."""
    offsets: Array
    basis: Array
    """A panel (n, width). Without a low-rank part, the width is zero."""
    labels: Array
    """Each column's int32 cluster."""
    cache: dict[str, Any] = field(default_factory=dict)


class Queries(NamedTuple):
    """Where the paths of q queries start. The matrices are SciPy's CSR, on every back end."""

    near: Any
    """The (q, middles) weights of the paths that have one step left."""
    far: Any
    """The (q, n) weights of the paths that have two steps left."""
    coordinates: Array
    """An array (q, clusters, width) in the back end's memory."""
