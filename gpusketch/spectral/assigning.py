"""Labels from a spectral embedding without k-means. Both methods rotate it towards the axes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array

_MAX_ROTATIONS = 50


def pivoted_labels(embedding: Array) -> Array:
    """Return labels from the rows that a pivoted QR picks (Damle, Minden and Ying 2019).

    The method is deterministic.
    """
    from scipy.linalg import qr

    pivots = qr(embedding.T, mode="r", pivoting=True)[1][: embedding.shape[1]]
    return np.abs(embedding @ _nearest_rotation(embedding[pivots].T)).argmax(axis=1)


def discretized_labels(embedding: Array, rng: np.random.Generator) -> Array:
    """Return labels by the discretization of Yu and Shi (2003).

    It alternates between assigning each row to its nearest axis and finding the best rotation.
    """
    n, k = embedding.shape
    rows = _normalized(_normalized(embedding.astype(np.float64), axis=0), axis=1)
    # The initial axes are rows, chosen greedily to be as nearly orthogonal as possible.
    chosen = [int(rng.integers(n))]
    overlap = np.where(rows.any(axis=1), 0, np.inf)
    while len(chosen) < k:
        overlap += np.abs(rows @ rows[chosen[-1]])
        chosen.append(int(overlap.argmin()))
    labels = (rows @ rows[chosen].T).argmax(axis=1)
    for _ in range(_MAX_ROTATIONS):
        sums = sp.csc_array((np.ones(n), labels, np.arange(n + 1)), (k, n)) @ rows
        previous = labels
        labels = (rows @ _nearest_rotation(sums.T)).argmax(axis=1)
        if np.array_equal(labels, previous):
            break
    return labels


def _nearest_rotation(matrix: Array) -> Array:
    """Return the orthogonal matrix that is nearest to `matrix` in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _normalized(vectors: Array, axis: int) -> Array:
    """Return the vectors along `axis` scaled to unit length. Zero vectors stay zero."""
    lengths = np.linalg.norm(vectors, axis=axis, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
