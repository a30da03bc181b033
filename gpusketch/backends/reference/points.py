"""The reference primitives on points: distances, neighbours and cluster sums."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..structures import Array, Operand, Sparse, chunks


class NumpyPoints:
    def squared_distances(self, points: Operand, targets: Array) -> Array:
        return np.hstack([part.T.astype(points.dtype) for _, part in _distances(points, targets)])

    def affinities(
        self, points: Operand, scales: Array, targets: Array, target_scales: Array
    ) -> Array:
        out = self.squared_distances(points, targets)
        with np.errstate(over="ignore", under="ignore"):
            out *= -scales
            out *= target_scales[:, None]
            return np.exp(out, out=out)

    def nearest_centres(self, points: Operand, centres: Array) -> tuple[Array, Array]:
        shape = len(centres), points.shape[0]
        labels, distances = np.empty(shape, np.int32), np.empty(shape, points.dtype)
        for rows, part in _distances(points, centres.reshape(-1, centres.shape[2])):
            part = part.reshape(-1, *centres.shape[:2])
            labels[:, rows], distances[:, rows] = part.argmin(axis=2).T, part.min(axis=2).T
        return labels, distances

    def nearest_among(
        self,
        points: Array,
        centres: Array,
        candidates: Array,
        groups: Array,
        rows: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        labels, (distances, runners_up) = (
            np.empty_like(groups),
            np.empty((2, len(groups)), points.dtype),
        )
        order = np.argsort(groups, kind="stable")
        for slots in (
            np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ()
        ):
            chosen, own = (
                candidates[groups[slots[0]]],
                points[slots if rows is None else rows[slots]],
            )
            for run, part in _distances(own, centres[chosen]):
                each, best = np.arange(len(part)), part.argmin(axis=1)
                labels[slots[run]], distances[slots[run]] = chosen[best], part[each, best]
                part[each, best] = np.inf
                runners_up[slots[run]] = part.min(axis=1)
        return labels, distances, runners_up

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        indices, distances = (
            np.empty((len(points), k), np.int64),
            np.empty((len(points), k), points.dtype),
        )
        for rows, part in _distances(points, points):
            np.fill_diagonal(part[:, rows], np.inf)
            indices[rows] = np.argsort(part, axis=1, kind="stable")[:, :k]
            distances[rows] = np.take_along_axis(part, indices[rows], axis=1)
        return indices, distances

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
        indices, squares = found
        for run in chunks(len(rows), len(targets) // 16):
            own = rows[run]
            tile = self.squared_distances(points[own], targets).T
            tile[(own[:, None] == numbers) & skip_own] = np.inf
            improved = tile.min(axis=1) < squares[own, -1]
            own, tile = own[improved], tile[improved]
            pooled = np.hstack([squares[own], tile])
            best = np.argsort(pooled, axis=1, kind="stable")[:, : squares.shape[1]]
            named = np.hstack([indices[own], np.broadcast_to(numbers, tile.shape)])
            indices[own], squares[own] = (np.take_along_axis(a, best, 1) for a in (named, pooled))

    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        (starts, n), dims = labels.shape, points.shape[1]
        weights = np.ones(n) if weights is None else weights
        sums, masses = np.zeros((starts * k, dims)), np.zeros((starts * k, 2))

        def members(labels: Array) -> Sparse:
            clusters = (labels.T + k * np.arange(starts)).ravel()
            indptr = np.arange(0, len(clusters) + 1, starts)
            return sp.csc_array(
                (np.ones(len(clusters)), clusters, indptr), (starts * k, labels.shape[1])
            )

        for rows in chunks(n, points.size // n // 8):
            moves = members(labels[:, rows])
            if previous is not None:
                moves = moves - members(previous[:, rows])
            part = (moves * weights[rows]) @ points[rows]
            sums += part.toarray() if sp.issparse(part) else part
            masses += moves @ np.stack([weights[rows], weights[rows] > 0], axis=1)
        return sums.reshape(starts, k, dims), masses.reshape(starts, k, 2)


def _distances(points: Operand, targets: Array) -> Iterator[tuple[slice, Array]]:
    """For each chunk of points, its float64 squared distances to all targets."""
    exact, sparse = targets.astype(np.float64), sp.issparse(points)
    origin = 0 if sparse else exact.mean(axis=0)
    shifted = np.ascontiguousarray((exact - origin).T)
    target_norms = np.square(shifted).sum(axis=0)
    for rows in chunks(points.shape[0], len(targets) + points.size // points.shape[0]):
        x = points[rows].astype(np.float64) if sparse else points[rows] - origin
        norms = (x * x).sum(axis=1)[:, None]
        part = norms - 2 * (x @ shifted) + target_norms
        # Where that sum cancelled, subtract first.
        i, j = np.nonzero(part < 2.0**-16 * norms)
        for pairs in chunks(len(i), len(shifted)):
            near = points[rows][i[pairs]]
            part[i[pairs], j[pairs]] = np.square(
                (near.toarray() if sparse else near) - exact[j[pairs]]
            ).sum(axis=1)
        yield rows, part
