"""Labels for new points, from the fitted points that they are near."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array
from ..data.matrix import Matrix


def by_neighbours(indices: Array, squares: Array, labels: Array) -> Array:
    """Return the label that wins the vote among each point's nearest fitted points.

    `indices` and `squares` are those neighbours and their squared distances, nearest first. Votes
    are weighted by inverse squared distance, so a fitted point keeps its own label.
    """
    n, k = indices.shape
    squares = squares.astype(np.float64)
    votes = np.where(squares > 0, squares[:, :1] / np.where(squares > 0, squares, 1), 1)
    tally = sp.csr_array((votes.ravel(), labels[indices].ravel(), np.arange(n + 1) * k))
    tally.sum_duplicates()
    return tally.argmax(axis=1).astype(np.int32)


def by_affinities(affinities: Matrix, labels: Array) -> Array:
    """Return for each row the cluster of fitted points to which its total affinity is largest."""
    members = labels[:, None] == np.arange(labels.max() + 1)
    backend = affinities.backend
    return backend.to_host(affinities.times(members)).argmax(axis=1).astype(np.int32)
