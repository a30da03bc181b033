"""Measures of clusterings and subspaces. They run on the host, whichever device the input is on."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import host_backend
from ..backends.cuda.runtime import to_host
from ..backends.structures import Array, Operand, Sparse, chunks
from ..data.convert import as_matrix, rows_of, unwrap
from ..data.matrix import Matrix

__all__ = [
    "clustering_rate",
    "kmeans_objective",
    "normalized_cut",
    "principal_cosines",
    "procrustes_distance",
]


def clustering_rate(true_labels: Any, labels: Any) -> float:
    """The share of points labelled correctly, under the best one-to-one matching of the labels."""
    from scipy.optimize import linear_sum_assignment
    from sklearn.metrics.cluster import contingency_matrix

    truth = _codes(true_labels, None)
    table = contingency_matrix(truth, _codes(labels, len(truth)))
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(truth))


def normalized_cut(W: Any, labels: Any) -> float:
    """The sum over clusters of the weight that leaves each, as a share of all its weight."""
    W = _matrix(W, "W")
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"W must be square; got shape {W.shape}.")
    members = _members(_codes(labels, W.shape[0]))
    between = members @ W @ members.T
    volumes = between.sum(axis=1)
    # The diagonal goes before the sum, or a weak link would be lost in its cluster's volume.
    leaving = (between - sp.diags_array(between.diagonal())).sum(axis=1)
    return float((leaving[volumes > 0] / volumes[volumes > 0]).sum())


def kmeans_objective(X: Any, labels: Any) -> float:
    """The sum of squared distances from each row to the mean of its cluster."""
    X = _matrix(X, "X")
    X, codes = X.tocsr() if sp.issparse(X) else X, _codes(labels, X.shape[0])
    sums, masses = host_backend().centre_sums(X, None, codes[None], int(codes.max()) + 1)
    means = sums[0] / masses[0, :, :1]
    if sp.issparse(X):
        cells = codes[rows_of(X)] * np.int64(X.shape[1]) + X.indices
        zeros = masses[0, :, :1] - np.bincount(cells, minlength=means.size).reshape(means.shape)
        return float(np.square(X.data - means.ravel()[cells]).sum() + (zeros * means**2).sum())
    return float(sum(np.square(X[rows] - means[codes[rows]]).sum() for rows in chunks(*X.shape)))


def principal_cosines(A: Any, B: Any) -> Array:
    """The cosines of the principal angles between two column spaces, largest first.

    A sparse argument, such as a basis from `approx.factors()`, must have orthonormal columns.
    """
    from scipy.linalg import orth, svdvals

    bases = [M if sp.issparse(M) else orth(M) for M in _pair(A, B, axes=1)]
    for basis in filter(sp.issparse, bases):
        if abs(basis.T @ basis - sp.eye_array(basis.shape[1])).max() > 1e-3:
            raise ValueError("A sparse basis must have orthonormal columns.")
    overlap = bases[0].T @ bases[1]
    return np.minimum(svdvals(overlap.toarray() if sp.issparse(overlap) else overlap), 1)


def procrustes_distance(A: Any, B: Any) -> float:
    """The least |A - B Q|_F over orthogonal Q."""
    from scipy.linalg import orthogonal_procrustes

    A, B = (M.toarray() if sp.issparse(M) else M for M in _pair(A, B, axes=2))
    return float(np.linalg.norm(A - B @ orthogonal_procrustes(B, A)[0]))


def _matrix(A: Any, name: str) -> Operand:
    A = as_matrix(unwrap(to_host(A), name), name)
    Matrix(host_backend(), A, name)  # Refuses NaN and infinity.
    return A


def _pair(A: Any, B: Any, axes: int) -> tuple[Operand, Operand]:
    A, B = _matrix(A, "A"), _matrix(B, "B")
    if A.shape[:axes] != B.shape[:axes]:
        raise ValueError(f"The shapes {A.shape} and {B.shape} do not match.")
    return A, B


def _codes(labels: Any, count: int | None) -> Array:
    labels = np.asarray(to_host(labels))
    if labels.ndim != 1 or not len(labels) or count not in (None, len(labels)):
        raise ValueError(f"labels must have shape ({count or 'n'},); got {labels.shape}.")
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def _members(codes: Array) -> Sparse:
    return sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
