"""The CPU primitives on points: distances and neighbours."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ..cells import Reach
from ..structures import Array, Batch, Operand
from .native import Native, csr_arrays

# The kernels take an empty array for an argument that is left out.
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
        kind = "dense" if isinstance(points, np.ndarray) else "sparse"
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
        workspace = self._empty((4, n), np.int64)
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

    def nearest_in_two_hops(
        self, points: Array, rows: Array, links: Array, hop: int, k: int
    ) -> tuple[Array, Array]:
        found = np.empty((len(rows), k), np.int64), np.empty((len(rows), k), points.dtype)
        given = map(np.ascontiguousarray, (points, rows, links))
        self._kernels.nearest_in_two_hops(*given, hop, *found, self._threads)
        return found

    def cells_in_reach(
        self, queries: Operand, centres: Array, first: int, gaps: Array, reach: Reach
    ) -> list[Array]:
        if not isinstance(queries, np.ndarray):
            return super().cells_in_reach(queries, centres, first, gaps, reach)
        marks = np.empty((len(centres), math.ceil(len(queries) / 32)), np.uint32)
        searched = reach.limits[:0] if reach.searched is None else reach.searched
        rule = first, gaps, *reach[:3], searched
        self._kernels.mark_cells(*_operands(queries, centres), *rule, marks, self._threads)
        lists = Batch(np.bitwise_count(marks).sum(axis=1))
        asking = self._empty((lists.rows,), np.int64)
        self._kernels.list_marks(marks, lists.offsets, asking, self._threads)
        return [asking[span] for span in lists.slices()]


def _operands(points: Operand, targets: Array) -> tuple[object, Array]:
    """Return the points and the targets in the form that distances.h takes them."""
    dense = isinstance(points, np.ndarray)
    return points if dense else csr_arrays(points), np.ascontiguousarray(targets)
