"""Measures of the quality of a clustering."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import host_backend
from ..backends.cuda.runtime import to_host
from ..backends.structures import Array, Sparse, chunks
from ..data.convert import rows_of
from ._arguments import host_matrix


def clustering_rate(true_labels: Any, labels: Any) -> float:
    """Return the share of points labelled correctly, under the best one-to-one label matching."""
    from scipy.optimize import linear_sum_assignment
    from sklearn.metrics.cluster import contingency_matrix

    truth = _label_codes(true_labels, None)
    table = contingency_matrix(truth, _label_codes(labels, len(truth)))
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(truth))


def normalized_cut(W: Any, labels: Any) -> float:
    """Return the sum over clusters of the share of each cluster's edge weight that leaves it."""
    W = host_matrix(W, "W")
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"W must be square; got shape {W.shape}.")
    members = _membership_matrix(_label_codes(labels, W.shape[0]))
    between = members @ W @ members.T
    volumes = between.sum(axis=1)
    # Remove the diagonal before summing, or a weak link would be rounded away in a large volume.
    leaving = (between - sp.diags_array(between.diagonal())).sum(axis=1)
    return float((leaving[volumes > 0] / volumes[volumes > 0]).sum())


def kmeans_objective(X: Any, labels: Any) -> float:
    """Return the sum of squared distances from each row to the mean of its cluster."""
    X = host_matrix(X, "X")
    if sp.issparse(X):
        X = X.tocsr()
    codes = _label_codes(labels, X.shape[0])
    sums, masses = host_backend().centre_sums(X, None, codes[None], int(codes.max()) + 1)
    sizes = masses[0, :, :1]
    means = sums[0] / sizes
    if sp.issparse(X):
        # Compare each stored entry with its cell of `means`, and count the zeros of each cell.
        cells = codes[rows_of(X)] * np.int64(X.shape[1]) + X.indices
        zeros = sizes - np.bincount(cells, minlength=means.size).reshape(means.shape)
        return float(np.square(X.data - means.ravel()[cells]).sum() + (zeros * means**2).sum())
    return float(sum(np.square(X[rows] - means[codes[rows]]).sum() for rows in chunks(*X.shape)))


def _label_codes(labels: Any, count: int | None) -> Array:
    """Return the labels renumbered 0, 1, ..., checking that there are `count` if that is given."""
    labels = np.asarray(to_host(labels))
    if labels.ndim != 1 or not len(labels) or count not in (None, len(labels)):
        raise ValueError(f"labels must have shape ({count or 'n'},); got {labels.shape}.")
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def _membership_matrix(codes: Array) -> Sparse:
    """Return the matrix that has a one at (c, i) if point i is in cluster c."""
    return sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
