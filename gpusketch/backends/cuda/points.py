"""The CUDA primitives on points: distances, neighbours and cluster sums. See protocol.py."""

from __future__ import annotations

import numpy as np

from ..structures import Array, Sparse
from .dense import DensePrimitives, tiles_across
from .kernels import THREADS, WARP
from .runtime import is_device_sparse

_ENOUGH_THREADS, _LEAST_BAND = 1 << 18, 64


class PointPrimitives(DensePrimitives):
    def squared_distances(self, points: Array | Sparse, targets: Array) -> Array:
        if is_device_sparse(points):
            return self._sparse_distances(points, targets[None], None)
        return self._dense_distances(points, None, targets, None)

    def affinities(
        self, points: Array | Sparse, scales: Array, targets: Array, target_scales: Array
    ) -> Array:
        if is_device_sparse(points):
            return self.xp.exp(
                -self.squared_distances(points, targets) * scales * target_scales[:, None]
            )
        return self._dense_distances(points, scales, targets, target_scales)

    def _dense_distances(
        self, points: Array, scales: Array | None, targets: Array, target_scales: Array | None
    ) -> Array:
        (n, dims), count = points.shape, len(targets)
        out = self.xp.empty((count, n), points.dtype)
        self._launch(
            "distances",
            (points.dtype,),
            tiles_across(n) * tiles_across(count) * THREADS,
            self._rows(points),
            n,
            self.xp.ascontiguousarray(targets),
            count,
            dims,
            scales,
            target_scales,
            out,
        )
        return out

    def _sparse_distances(self, points: Sparse, centres: Array, labels: Array | None) -> Array:
        xp, n, (starts, k, dims) = self.xp, points.shape[0], centres.shape
        targets = xp.ascontiguousarray(centres).reshape(-1, dims)
        out = xp.empty((starts * k if labels is None else starts, n), points.dtype)
        self._launch(
            "sparse_distances",
            (points.dtype, points.indices.dtype),
            n * WARP,
            points.indptr,
            points.indices,
            points.data,
            n,
            xp.ascontiguousarray(targets.T),
            self._row_sums(targets, None, squared=True),
            starts,
            k,
            labels,
            out,
        )
        return out

    def nearest_centres(self, points: Array | Sparse, centres: Array) -> tuple[Array, Array]:
        xp, n, (starts, k, dims) = self.xp, points.shape[0], centres.shape
        labels = xp.empty((starts, n), np.int32)
        if is_device_sparse(points):
            return labels, self._sparse_distances(points, centres, labels)
        distances = xp.empty((starts, n), points.dtype)
        self._launch(
            "nearest_centres",
            (points.dtype,),
            tiles_across(n) * THREADS,
            self._rows(points),
            n,
            xp.ascontiguousarray(centres),
            starts,
            k,
            dims,
            labels,
            distances,
        )
        return labels, distances

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        n, dims = points.shape
        indices, distances = self.xp.empty((k, n), np.int64), self.xp.empty((k, n), points.dtype)
        self._launch(
            "nearest_neighbours",
            (points.dtype,),
            tiles_across(n) * THREADS,
            self._rows(points),
            n,
            k,
            dims,
            indices,
            distances,
        )
        return indices.T, distances.T

    def centre_sums(
        self,
        points: Array | Sparse,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        xp, (n, dims), starts = self.xp, points.shape, len(labels)
        moves = (
            weights,
            xp.ascontiguousarray(labels),
            previous if previous is None else xp.ascontiguousarray(previous),
            starts,
            k,
        )
        sparse = is_device_sparse(points)
        columns = 0 if sparse else dims
        table = starts * (columns + 2)
        bands = min(-(-_ENOUGH_THREADS // table), n // max(_LEAST_BAND, 4 * k) + 1)
        partial = xp.zeros((bands, starts, k, columns + 2))
        self._launch(
            "band_centre_sums",
            (points.dtype,),
            bands * table,
            None if sparse else self._rows(points),
            n,
            columns,
            *moves,
            -(-n // bands),
            partial,
        )
        totals = partial.sum(axis=0)
        if not sparse:
            return totals[..., :dims], totals[..., dims:]
        features, sums = self._derived(points, self.transpose), xp.empty((dims, starts, k))
        self._launch(
            "sparse_centre_sums",
            (points.dtype, features.indices.dtype),
            dims * WARP,
            features.indptr,
            features.indices,
            features.data,
            n,
            dims,
            *moves,
            sums,
        )
        return sums.transpose(1, 2, 0), totals

    def _rows(self, points: Array) -> Array:
        return (
            points
            if points.flags.c_contiguous
            else self._derived(points, self.xp.ascontiguousarray)
        )
