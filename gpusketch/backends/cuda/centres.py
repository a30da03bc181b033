"""The sums of clusters on a GPU, as sparse products: no float atomics, and only moved points."""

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
        xp, (n, dims), dtype, starts = self.xp, points.shape, points.dtype, len(labels)
        labels, unit, shares = xp.ascontiguousarray(labels), 1.0, None
        previous = None if previous is None else xp.ascontiguousarray(previous)
        if weights is not None:  # In the points' dtype, where none may overflow or vanish.
            unit = xp.maximum(weights.max(), 1e-300)
            least = float(np.finfo(dtype).tiny) ** 0.8
            shares = (xp.maximum(weights / unit, least) * (weights > 0)).astype(dtype)
        moves = self._moves(labels, previous, k, dtype)
        ones = xp.ones(n, dtype)
        masses = xp.stack([ones, ones] if shares is None else [shares, ones * (shares > 0)], axis=1)
        masses = self._csr_product(moves, masses, dtype=np.float64).reshape(starts, k, 2)
        if is_device_sparse(points):
            sums = self._sparse_sums(points, (labels, previous, shares), k)
        else:
            moves = moves if shares is None else (*moves[:2], moves[2] * shares[moves[1]])
            sums = self._csr_product(moves, self._rows(points), dtype=np.float64)
        if weights is not None:
            sums *= unit
            masses[..., 0] *= unit
        return sums.reshape(starts, k, dims), masses

    def _moves(
        self, labels: Array, previous: Array | None, k: int, dtype: np.dtype[np.floating]
    ) -> tuple[Array, Array, Array]:
        """CSR with a row per start and cluster: 1 at a point that joined, -1 at one that left."""
        xp, (starts, n) = self.xp, labels.shape
        key = np.int16 if starts * k < 2**15 else np.int32  # A sort takes a pass for each byte.
        tops = (k * xp.arange(starts)[:, None]).astype(key)
        if previous is None:
            clusters, moved = (labels.astype(key) + tops).ravel(), None
        else:
            moved = xp.flatnonzero(labels != previous)
            sides = [side.ravel()[moved].astype(key) for side in (labels, previous)]
            clusters = (xp.stack(sides) + tops[:, 0][moved // n]).ravel()
        order = xp.argsort(clusters)
        indptr = xp.searchsorted(clusters[order], xp.arange(starts * k + 1, dtype=key))
        if moved is None:
            return indptr, order % n if starts > 1 else order, xp.ones(len(order), dtype)
        signs = (1 - 2 * (order >= len(moved))).astype(dtype)
        return indptr, moved[order % max(len(moved), 1)] % n, signs

    def _sparse_sums(
        self, points: Sparse, moves: tuple[Array, Array | None, Array | None], k: int
    ) -> Array:
        xp, (n, dims), clusters = self.xp, points.shape, len(moves[0]) * k
        features, sums = self._derived(points, self.transpose), xp.empty((clusters, dims))
        for top in range(0, clusters, _CLUSTERS_AT_ONCE):
            members = xp.empty((n, width := min(_CLUSTERS_AT_ONCE, clusters - top)), points.dtype)
            launch("memberships", (points.dtype,), members.size, moves, n, k, top, width, members)
            product = self._csr_product(csr_arrays(features), members, dtype=np.float64)
            sums[top : top + width] = product.T
        return sums
