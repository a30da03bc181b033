"""The CPU primitives on points: distances, neighbours and cluster sums."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..structures import Array, Operand
from .native import Native, aligned, csr_arrays

# The kernels take an empty array for an argument that is left out.
_NO_WEIGHTS = np.empty(0)
_NO_LABELS = np.empty((0, 0), np.int32)
_ALL_ROWS = np.empty(0, np.int64)

# The nearest_neighbours kernel measures each pair only once, but updates its lists without SIMD.
# It is faster than the shortlist kernel for points with at least this many entries in all.
_MIN_SYMMETRIC_SEARCH_ENTRIES = 500_000


class CpuPoints(Native):
    def squared_distances(self, points: Operand, targets: Array) -> Array:
        out = self._empty((len(targets), points.shape[0]), points.dtype)
        self._kernels.squared_distances(*_operands(points, targets), out, self._threads)
        return out

    def nearest_centres(self, points: Operand, centres: Array) -> tuple[Array, Array]:
        shape = len(centres), points.shape[0]
        labels = self._empty(shape, np.int32)
        distances = self._empty(shape, points.dtype)
        kind = "sparse" if sp.issparse(points) else "dense"
        operands = _operands(points, centres.reshape(-1, centres.shape[2]))
        getattr(self._kernels, f"{kind}_nearest_centres")(
            *operands, labels, distances, self._threads
        )
        return labels, distances

    def nearest_among(
        self,
        points: Array,
        centres: Array,
        candidates: Array,
        groups: Array,
        rows: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        n = len(groups)
        lists = map(np.ascontiguousarray, (centres, candidates, groups))
        labels = self._empty((n,), np.int32)
        distances = self._empty((2, n), points.dtype)
        found = labels, distances[0], distances[1]
        workspace = self._empty((5, n), np.int64)
        self._kernels.nearest_among(
            points, *lists, _ALL_ROWS if rows is None else rows, *found, workspace, self._threads
        )
        return found

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        shape = len(points), k
        found = np.zeros(shape, np.int64), np.full(shape, np.inf, points.dtype)
        if points.size < _MIN_SYMMETRIC_SEARCH_ENTRIES:
            each = np.arange(len(points))
            self.shortlist(points, each, points, each, found, skip_own=True)
        else:
            self._kernels.nearest_neighbours(*_operands(points, points), *found, self._threads)
        return found

    def shortlist(
        self,
        points: Operand,
        rows: Array,
        targets: Array,
        numbers: Array,
        found: tuple[Array, Array],
        *,
        skip_own: bool = False,
    ) -> None:
        if sp.issparse(points):
            return super().shortlist(points, rows, targets, numbers, found, skip_own=skip_own)
        operands = _operands(points, targets)
        return self._kernels.shortlist(*operands, rows, numbers, skip_own, *found, self._threads)

    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        sums = np.zeros((len(labels), k, points.shape[1]))
        masses = np.zeros((len(labels), k, 2))
        rest = (
            _NO_WEIGHTS if weights is None else weights,
            labels,
            _NO_LABELS if previous is None else previous,
            sums,
            masses,
            self._threads,
        )
        if sp.issparse(points):
            self._kernels.sparse_centre_sums(*csr_arrays(points), *rest)
        else:
            self._kernels.dense_centre_sums(points, *rest)
        return sums, masses


def _operands(points: Operand, targets: Array) -> tuple[object, tuple[Array, ...]]:
    """Return the points and the targets in the form that distances.h takes them."""
    targets = np.ascontiguousarray(targets)
    if sp.issparse(points):
        norms = np.einsum("ij,ij->i", targets, targets, dtype=np.float64)
        shifted = aligned(-2 * targets.T, targets.dtype)
        unused_origin = targets[0]
        return csr_arrays(points), (targets, shifted, norms, unused_origin)
    # The overhead of np.mean alone would take longer than a small kernel.
    origin = np.add.reduce(targets) / len(targets)
    shifted = targets - origin
    norms = np.einsum("ij,ij->i", shifted, shifted).astype(np.float64)
    shifted *= -2
    return points, (targets, shifted, norms, origin)
