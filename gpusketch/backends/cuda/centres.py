"""The sums of clusters on a GPU.

They are computed as sparse products, which need no float atomics and can leave out the points that
did not move.
"""

from __future__ import annotations

import numpy as np

from ..structures import Array, Operand, Sparse
from .base import csr_arrays
from .kernels import launch
from .points import PointPrimitives
from .runtime import is_device_sparse

_CLUSTERS_AT_ONCE = 64


class CentrePrimitives(PointPrimitives):
    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        xp = self.xp
        n, dims = points.shape
        dtype = points.dtype
        starts = len(labels)
        labels = xp.ascontiguousarray(labels)
        if previous is not None:
            previous = xp.ascontiguousarray(previous)
        unit = 1.0
        scaled_weights = None
        if weights is not None:
            # The products use the points' dtype. Scale and clamp the weights so that none
            # overflows or vanishes in it.
            unit = xp.maximum(weights.max(), 1e-300)
            least = float(np.finfo(dtype).tiny) ** 0.8
            scaled_weights = (xp.maximum(weights / unit, least) * (weights > 0)).astype(dtype)
        moves = self._moves(labels, previous, k, dtype)
        ones = xp.ones(n, dtype)
        if scaled_weights is None:
            masses = xp.stack([ones, ones], axis=1)
        else:
            masses = xp.stack([scaled_weights, ones * (scaled_weights > 0)], axis=1)
        masses = self._csr_product(moves, masses, dtype=np.float64).reshape(starts, k, 2)
        if is_device_sparse(points):
            sums = self._sparse_sums(points, (labels, previous, scaled_weights), k)
        else:
            if scaled_weights is not None:
                moves = (*moves[:2], moves[2] * scaled_weights[moves[1]])
            sums = self._csr_product(moves, self._rows(points), dtype=np.float64)
        if weights is not None:
            sums *= unit
            masses[..., 0] *= unit
        return sums.reshape(starts, k, dims), masses

    def _moves(
        self, labels: Array, previous: Array | None, k: int, dtype: np.dtype[np.floating]
    ) -> tuple[Array, Array, Array]:
        """Return the CSR arrays of a matrix (starts * k, n) of the moves between clusters.

        A cluster's row has 1 for each point that joined it, and -1 for each that left. Without
        `previous` labels, every point counts as having joined.
        """
        xp = self.xp
        starts, n = labels.shape
        # Short keys sort faster, since the sort takes a pass for each byte.
        key = np.int16 if starts * k < 2**15 else np.int32
        first_rows = (k * xp.arange(starts)[:, None]).astype(key)
        if previous is None:
            moved = None
            clusters = (labels.astype(key) + first_rows).ravel()
        else:
            moved = xp.flatnonzero(labels != previous)
            sides = [side.ravel()[moved].astype(key) for side in (labels, previous)]
            clusters = (xp.stack(sides) + first_rows[:, 0][moved // n]).ravel()
        order = xp.argsort(clusters)
        indptr = xp.searchsorted(clusters[order], xp.arange(starts * k + 1, dtype=key))
        if moved is None:
            return indptr, order % n if starts > 1 else order, xp.ones(len(order), dtype)
        # The first half of `clusters` holds those that were joined, and the second those left.
        signs = (1 - 2 * (order >= len(moved))).astype(dtype)
        return indptr, moved[order % max(len(moved), 1)] % n, signs

    def _sparse_sums(
        self, points: Sparse, moves: tuple[Array, Array | None, Array | None], k: int
    ) -> Array:
        """Return the sums (starts * k, dims) of sparse points, a few clusters at a time.

        `moves` holds the labels, the previous labels and the weights. The transposed points are
        multiplied by a dense matrix of memberships.
        """
        xp = self.xp
        n, dims = points.shape
        clusters = len(moves[0]) * k
        features = self._derived(points, self.transpose)
        sums = xp.empty((clusters, dims))
        for top in range(0, clusters, _CLUSTERS_AT_ONCE):
            width = min(_CLUSTERS_AT_ONCE, clusters - top)
            members = xp.empty((n, width), points.dtype)
            launch("memberships", (points.dtype,), members.size, moves, n, k, top, width, members)
            product = self._csr_product(csr_arrays(features), members, dtype=np.float64)
            sums[top : top + width] = product.T
        return sums
