"""The CUDA primitives on points: distances and neighbours. See protocol.py."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..structures import Array, Operand, Sparse
from . import tensor
from .base import ceil_div, csr_arrays
from .kernels import THREADS, WARP, launch
from .runtime import is_device_sparse
from .sketches import SketchPrimitives
from .sums import SumPrimitives

SCORES_AT_ONCE = 1 << 26


class _Scores(NamedTuple):
    """-2 x.y for a run of points and all targets, and the points' lengths."""

    first: int
    size: int
    lengths: Array
    scores: Array


def _tile(targets: int) -> tuple[int, int]:
    """The points and the targets that a block takes at a time."""
    return (256, 16) if targets <= 32 else (128, 64)


def _runs(count: int, step: int) -> Iterator[range]:
    return (range(count)[first : first + step] for first in range(0, count, step))


class PointPrimitives(SumPrimitives, SketchPrimitives):
    def squared_distances(self, points: Operand, targets: Array) -> Array:
        if not is_device_sparse(points):
            return self._dense_distances(points, targets, (None, None))
        targets, types = self.xp.ascontiguousarray(targets), (points.dtype, points.indices.dtype)
        out = self.xp.empty((len(targets), points.shape[0]), points.dtype)
        source, goal = (*csr_arrays(points), *points.shape), (targets, len(targets))
        norms = self._sparse_norms(targets)
        for run in self._sparse_scores(points, targets):
            threads = run.size * ceil_div(len(targets), 8)
            launch(
                "sparse_distances", types, threads, source, run[:3], goal, norms, run.scores, out
            )
        return out

    def affinities(
        self, points: Operand, scales: Array, targets: Array, target_scales: Array
    ) -> Array:
        if is_device_sparse(points):
            return self.xp.exp(
                -self.squared_distances(points, targets) * scales * target_scales[:, None]
            )
        return self._dense_distances(points, targets, (scales, target_scales))

    def _dense_distances(
        self, points: Array, targets: Array, scales: tuple[Array | None, ...]
    ) -> Array:
        targets, tile = self.xp.ascontiguousarray(targets), _tile(len(targets))
        out = self.xp.empty((len(targets), len(points)), points.dtype)
        threads = ceil_div(len(points), tile[0]) * ceil_div(len(targets), tile[1]) * THREADS
        source = self._rows(points), *points.shape
        goal = targets, len(targets), *self._origin_and_norms(targets)
        launch("distances", (points.dtype, *tile), threads, source, goal, scales, out)
        return out

    def nearest_centres(self, points: Operand, centres: Array) -> tuple[Array, Array]:
        xp, (n, dims), (starts, k, _) = self.xp, points.shape, centres.shape
        found = xp.empty((starts, n), np.int32), xp.empty((starts, n), points.dtype)
        targets = xp.ascontiguousarray(centres).reshape(-1, dims)
        source: tuple[Any, ...]
        norms: tuple[Array, Array | None]
        if is_device_sparse(points):
            source, index, slack = csr_arrays(points), points.indices.dtype, 2.0**6 * _eps(points)
            norms, runs = self._sparse_norms(targets), self._sparse_scores(points, targets)
        elif tensor.wins(points.dtype, dims, len(targets)):
            source, index, slack = (None, None, self._rows(points)), "int", tensor.SLACK
            origin = self._mean(targets)
            centred, lengths = self._centred(targets, origin)
            norms, runs = (lengths, None), self._tensor_scores(source[2], centred, origin)
        else:
            tile, goal = _tile(k), (targets, starts, k, *self._origin_and_norms(targets))
            threads, types = ceil_div(n, tile[0]) * starts * THREADS, (points.dtype, *tile)
            launch("nearest_centres", types, threads, self._rows(points), n, dims, goal, found)
            return found
        for run in runs:
            threads, goal = run.size * starts * WARP, (targets, starts, k, *norms)
            given = *source, n, dims, *run[:3]
            launch(
                "pick_centres",
                (points.dtype, index),
                threads,
                given,
                goal,
                run.scores,
                slack,
                found,
            )
        return found

    def nearest_among(
        self,
        points: Array,
        centres: Array,
        candidates: Array,
        groups: Array,
        rows: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        xp, n, (lists, k), dtype = self.xp, len(groups), candidates.shape, points.dtype
        found = xp.empty(n, np.int32), xp.empty(n, dtype), xp.empty(n, dtype)
        if not n:
            return found
        keys, tile = groups.astype(np.int16 if lists < 2**15 else np.int32), _tile(k)
        slots = xp.argsort(keys) if lists > 1 else xp.arange(n)
        offsets = xp.searchsorted(keys[slots], xp.arange(lists + 1, dtype=keys.dtype))
        first_blocks = xp.zeros(lists + 1, np.int64)
        first_blocks[1:] = ((offsets[1:] - offsets[:-1] + (tile[0] - 1)) // tile[0]).cumsum()
        centres, candidates = xp.ascontiguousarray(centres), xp.ascontiguousarray(candidates)
        origin, norms = self._origin_and_norms(centres)
        source = self._rows(points), points.shape[1], slots if rows is None else rows[slots], slots
        goal = centres[candidates], candidates, k, origin, norms[candidates]
        threads, plan = (n // tile[0] + lists) * THREADS, (offsets, first_blocks, lists)
        launch("nearest_among", (dtype, *tile), threads, source, plan, goal, found)
        return found

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        xp, (n, dims), points = self.xp, points.shape, self._rows(points)
        found = xp.zeros((n, k), np.int64), xp.full((n, k), np.inf, points.dtype)
        side = math.isqrt(SCORES_AT_ONCE)
        if not tensor.wins(points.dtype, dims, min(n, side)):
            source = points, n, dims, *self._origin_and_norms(points)
            launch(
                "nearest_neighbours", (points.dtype,), ceil_div(n, 128) * THREADS, source, k, found
            )
            return found
        origin = self._mean(points)
        measured = points, dims, self._centred(points, origin, keep=False)[1]
        for own in _runs(n, side):
            left = self._centred(points[own.start : own.stop], origin)[0]
            for others in _runs(n, side):
                right = self._centred(points[others.start : others.stop], origin)[0]
                pairs = own.start, len(own), others.start, len(others), tensor.scores(left, right)
                threads = len(own) * WARP
                launch(
                    "pick_neighbours", ("float",), threads, measured, pairs, tensor.SLACK, k, found
                )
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
        goal, k = (numbers, len(targets), skip_own), found[0].shape[1]
        for run in _runs(len(rows), max(SCORES_AT_ONCE // max(targets.shape), 1)):
            own = rows[run.start : run.stop]
            asking = self.gather(points, 0, own, self.xp.ones(len(own), points.dtype))
            tile = self.squared_distances(asking, targets)
            launch("shortlist", (points.dtype,), len(own), tile, own, len(own), goal, k, found)

    def _tensor_scores(self, points: Array, centred: Array, origin: Array) -> Iterator[_Scores]:
        for rows in _runs(len(points), max(SCORES_AT_ONCE // max(centred.shape), 1)):
            own, lengths = self._centred(points[rows.start : rows.stop], origin)
            yield _Scores(rows.start, len(rows), lengths, tensor.scores(own, centred))

    def _sparse_scores(self, points: Sparse, targets: Array) -> Iterator[_Scores]:
        lengths, panel = self._derived(points, self._lengths), self.xp.ascontiguousarray(targets.T)
        for rows in _runs(points.shape[0], max(SCORES_AT_ONCE // len(targets), 1)):
            scores = self._csr_product(csr_arrays(points), panel, scale=-2, rows=rows)
            yield _Scores(rows.start, len(rows), lengths[rows.start : rows.stop], scores)

    def _lengths(self, points: Sparse) -> Array:
        squares = points.indptr, self.xp.zeros_like(points.indices), points.data**2
        return self.xp.sqrt(self._csr_product(squares, self.xp.ones((1, 1), points.dtype)))[:, 0]

    def _sparse_norms(self, targets: Array) -> tuple[Array, Array]:
        """The lengths, and their squares in float64."""
        norms = self._row_sums(targets, None, squared=True)
        return self.xp.sqrt(norms).astype(targets.dtype), norms

    def _mean(self, rows: Array) -> Array:
        return (self._column_sums(rows, None, squared=False) / len(rows)).astype(rows.dtype)

    def _centred(self, rows: Array, origin: Array, *, keep: bool = True) -> tuple[Any, Array]:
        """The rows less the origin, and their lengths."""
        found = self.xp.empty_like(rows) if keep else None, self.xp.empty(len(rows), rows.dtype)
        launch("centred_rows", (rows.dtype,), len(rows) * WARP, rows, rows.shape, origin, found)
        return found

    def _origin_and_norms(self, targets: Array) -> tuple[Array, Array]:
        origin = self._mean(targets)
        return origin, self.xp.square(self._centred(targets, origin, keep=False)[1])

    def _rows(self, points: Array) -> Array:
        in_rows = points.flags.c_contiguous
        return points if in_rows else self._derived(points, self.xp.ascontiguousarray)


def _eps(points: Sparse) -> float:
    return float(np.finfo(points.dtype).eps)
