"""Labels from a spectral embedding without k-means. Both methods turn it towards the axes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array

_MOST_TURNS = 50


def pivoted_labels(embedding: Array) -> Array:
    """By the rows that a pivoted QR picks (Damle, Minden and Ying 2019). No chance is involved."""
    from scipy.linalg import qr

    pivots = qr(embedding.T, mode="r", pivoting=True)[1][: embedding.shape[1]]
    return np.abs(embedding @ _nearest_rotation(embedding[pivots].T)).argmax(axis=1)


def discretized_labels(embedding: Array, rng: np.random.Generator) -> Array:
    """Alternately the nearest axis for each row, and the best rotation (Yu and Shi 2003)."""
    n, k = embedding.shape
    rows = _unit(_unit(embedding.astype(np.float64), 0), 1)
    # The first axes are rows as nearly at right angles as a greedy choice finds.
    chosen, overlap = [int(rng.integers(n))], np.where(rows.any(axis=1), 0, np.inf)
    while len(chosen) < k:
        overlap += np.abs(rows @ rows[chosen[-1]])
        chosen.append(int(overlap.argmin()))
    labels = (rows @ rows[chosen].T).argmax(axis=1)
    for _ in range(_MOST_TURNS):
        sums = sp.csc_array((np.ones(n), labels, np.arange(n + 1)), (k, n)) @ rows
        labels, previous = (rows @ _nearest_rotation(sums.T)).argmax(axis=1), labels
        if np.array_equal(labels, previous):
            break
    return labels


def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _unit(vectors: Array, axis: int) -> Array:
    lengths = np.linalg.norm(vectors, axis=axis, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
