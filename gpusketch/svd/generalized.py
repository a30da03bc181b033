"""Overlapping clusters read from singular vectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.cuda.runtime import near
from ..backends.fused import fused
from ..backends.selection import smallest
from ..backends.structures import Array
from ..core.options import check_int
from ..core.seeds import RandomState
from ..data.archive import Saveable
from ..data.dispatch import dispatched_function
from .randomized import randomized_svd
from .result import SVDResult


@dataclass(frozen=True, eq=False)
class GeneralizedClusters(Saveable):
    """Orthonormal clusters of A's rows, heaviest first.

    Attributes
    ----------
    intensities : (m, k) array
        How strongly each row belongs to each cluster. A cluster's strongest member is positive.
    weights : (k,) array
        |x'A| for each cluster x: how much its members reinforce each other.
    """

    intensities: Array
    weights: Array

    @dispatched_function
    def top_members(self, n: int = 10) -> Array:
        """Return each cluster's n rows of highest intensity, highest first, with shape (k, n)."""
        count = check_int("n", n, 1)
        with near(self.weights):
            return smallest(-self.intensities.T, count, stable=True)[0]


@dispatched_function
def generalized_clusters(
    A: Any, k: int, *, random_state: RandomState = None, device: str = "auto"
) -> GeneralizedClusters:
    """Return the k generalized clusters of A's rows (Drineas et al. 2004, section 4).

    A is a matrix, or an `SVDResult` of rank at least k, such as a sampled one. For clusters of
    the columns, pass the transpose.
    """
    svd = (
        A
        if isinstance(A, SVDResult)
        else randomized_svd(A, k, random_state=random_state, device=device)
    )
    if svd.U is None or check_int("k", k, 1) > len(svd.s):
        raise ValueError(f"The SVD must have at least k={k} left singular vectors.")
    with near(svd.s):
        return GeneralizedClusters(_with_positive_peaks(svd.U[:, :k]), svd.s[:k])


@fused
def _with_positive_peaks(u: Array) -> Array:
    return np.where(u.max(axis=0) + u.min(axis=0) < 0, -u, u)
