"""Measures of how close two subspaces or bases are."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array, Operand
from ._arguments import host_matrix


def principal_cosines(A: Any, B: Any) -> Array:
    """Return the cosines of the principal angles between two column spaces, largest first.

    A sparse argument, such as a basis from `approx.factors()`, must have orthonormal columns.
    """
    from scipy.linalg import orth, svdvals

    bases = [M if sp.issparse(M) else orth(M) for M in _matching_pair(A, B, axes=1)]
    for basis in filter(sp.issparse, bases):
        if abs(basis.T @ basis - sp.eye_array(basis.shape[1])).max() > 1e-3:
            raise ValueError("A sparse basis must have orthonormal columns.")
    overlap = bases[0].T @ bases[1]
    return np.minimum(svdvals(overlap.toarray() if sp.issparse(overlap) else overlap), 1)


def procrustes_distance(A: Any, B: Any) -> float:
    """Return the minimum of |A - B Q|_F over orthogonal matrices Q."""
    from scipy.linalg import orthogonal_procrustes

    A, B = (M.toarray() if sp.issparse(M) else M for M in _matching_pair(A, B, axes=2))
    return float(np.linalg.norm(A - B @ orthogonal_procrustes(B, A)[0]))


def _matching_pair(A: Any, B: Any, axes: int) -> tuple[Operand, Operand]:
    """Return both matrices on the host, or raise if their first `axes` dimensions differ."""
    A = host_matrix(A, "A")
    B = host_matrix(B, "B")
    if A.shape[:axes] != B.shape[:axes]:
        raise ValueError(f"The shapes {A.shape} and {B.shape} do not match.")
    return A, B
