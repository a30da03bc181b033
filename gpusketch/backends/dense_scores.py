"""Scoring links by forming whole rows of scores, a few at a time. See paths.py for the formula."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .fused import copied, fused
from .indexing import taken
from .partitions import partition_of
from .paths import PathModel, Queries
from .selection import smallest
from .structures import Array, chunks

# At least this many scores are formed at a time.
_LEAST_SCORES = 2**21


def score_chunks(backend: Any, rows: int, width: int) -> Iterator[slice]:
    """Return slices of the rows, such that a pass over a chunk outlasts issuing it many times."""
    entries = max(_LEAST_SCORES, int(backend.costs.operation / backend.costs.byte))
    return chunks(rows, width, entries)


class DenseScores:
    """The plain forms of `best_scores` and `scores_at`. Their panels have a column per query."""

    def best_scores(
        self: Any, model: PathModel, queries: Queries, known: Any, count: int
    ) -> tuple[Array, Array]:
        columns = np.empty((known.shape[0], count), np.int64)
        scores = np.empty(columns.shape, model.scales.dtype)
        for part, panel in self._score_panels(model, queries):
            costs = _negated_rows(panel)
            _set_entries(costs, self._places(known[part]), np.inf)
            places, least = map(self.to_host, smallest(costs, count))
            columns[part], scores[part] = np.where(least < np.inf, places, -1), -least
        return columns, scores

    def scores_at(self: Any, model: PathModel, queries: Queries, pairs: Any) -> Array:
        scores = np.empty(len(pairs.indices), model.scales.dtype)
        for part, panel in self._score_panels(model, queries):
            start, stop = pairs.indptr[[part.start, part.stop]]
            scores[start:stop] = self.to_host(_entries(panel, self._places(pairs[part])[::-1]))
        return scores

    def _score_panels(
        self: Any, model: PathModel, queries: Queries
    ) -> Iterator[tuple[slice, Array]]:
        near, far, coordinates = queries
        for part in score_chunks(self, near.shape[0], max(model.steps.last.shape)):
            sums = self._path_sums(model, near[part], far[part])
            panel = _scaled_and_offset(sums, model.scales, model.offsets)
            if model.basis.shape[1]:
                panel = self._plus_low_rank(panel, model, coordinates[part])
            yield part, panel

    def _path_sums(self: Any, model: PathModel, near: Any, far: Any) -> Array:
        """Return the sums over the paths from these queries to each column."""
        steps = model.steps
        if not steps.cache:
            steps.cache.update(second=self.transpose(steps.second), last=self.transpose(steps.last))
        if far.nnz:
            middles = self.product(steps.cache["second"], self._as_panel(far))
            middles = _weighted_sum(middles, model.second_weights, self._as_panel(near))
        else:
            middles = self._as_panel(near)
        return self.product(steps.cache["last"], middles)

    def _plus_low_rank(self: Any, panel: Array, model: PathModel, coordinates: Array) -> Array:
        if not model.cache:
            columns = partition_of(self, model.labels, coordinates.shape[1])
            model.cache.update(columns=columns, basis=taken(model.basis, columns.order))
        columns = model.cache["columns"]
        stack = copied(coordinates.transpose(1, 2, 0), np.float64)
        low_rank = self.rotate(columns.blocks, [model.cache["basis"]], [stack])
        return _plus_rows(panel, low_rank, columns.position)

    def _as_panel(self: Any, rows: Any) -> Array:
        """Return the transpose of CSR rows from the host as a dense panel."""
        panel = self.xp.zeros(rows.shape[::-1], rows.dtype)
        _set_entries(panel, self._places(rows)[::-1], self.load(rows.data))
        return panel

    def _places(self: Any, rows: Any) -> tuple[Array, Array]:
        """Return the row and the column of each entry of CSR rows from the host."""
        entries = rows.tocoo()
        return self.load(entries.row), self.load(entries.col)


@fused
def _set_entries(matrix: Array, places: tuple[Array, Array], values: Array | float) -> None:
    matrix[places] = values


@fused
def _entries(matrix: Array, places: tuple[Array, Array]) -> Array:
    return matrix[places]


@fused
def _weighted_sum(panel: Array, weights: Array, other: Array) -> Array:
    return panel * weights[:, None] + other


@fused
def _scaled_and_offset(panel: Array, scales: Array, offsets: Array) -> Array:
    return panel * scales[:, None] + offsets[:, None]


@fused
def _plus_rows(panel: Array, other: Array, rows: Array) -> Array:
    return panel + other[rows]


@fused
def _negated_rows(panel: Array) -> Array:
    costs = panel.T.copy()
    costs *= -1
    return costs
