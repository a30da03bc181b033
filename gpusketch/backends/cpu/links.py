"""The CPU primitives that score links. They visit only the columns that can matter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..paths import PathModel, Queries
from ..structures import Array, Batch
from .native import Native, csr_arrays


class CpuLinks(Native):
    def best_scores(
        self, model: PathModel, queries: Queries, known: Any, count: int
    ) -> tuple[Array, Array]:
        if "scan" not in model.cache:
            model.cache["scan"] = _scan_order(model, queries.coordinates.shape[1])
        columns = np.empty((known.shape[0], count), np.int64)
        scores = np.empty(columns.shape, model.scales.dtype)
        self._kernels.best_scores(
            *_arguments(model, queries, known), *model.cache["scan"], columns, scores, self._threads
        )
        return columns, scores

    def scores_at(self, model: PathModel, queries: Queries, pairs: Any) -> Array:
        scores = np.empty(len(pairs.indices), model.scales.dtype)
        self._kernels.scores_at(*_arguments(model, queries, pairs), scores, self._threads)
        return scores


def _arguments(model: PathModel, queries: Queries, listed: Any) -> list[Any]:
    """Return the arguments that both kernels of link_scores.cpp take, with one index dtype."""
    matrices = model.steps.second, model.steps.last, queries.near, queries.far, listed
    index = np.result_type(*(matrix.indices for matrix in matrices[:2]))
    if max(len(matrix.indices) for matrix in matrices) > np.iinfo(index).max:
        index = np.dtype(np.int64)
    *weighted, pattern = (
        (indptr.astype(index, copy=False), indices.astype(index, copy=False), values)
        for indptr, indices, values in map(csr_arrays, matrices)
    )
    columns = model.second_weights, model.scales, model.offsets, model.basis, model.labels
    return [*weighted, (*columns, queries.coordinates), *pattern[:2]]


def _scan_order(model: PathModel, clusters: int) -> tuple[Array, ...]:
    """Return the order in which to try columns that no path reaches, and bounds on their scores.

    In each cluster, the columns that can score most come first. The results are the clusters'
    offsets, the order, its inverse, and two tables. The first has each column's scale, offset, norm
    in the basis and cluster side by side, so that they cost one cache miss. The second has the
    largest norm and offset from each place in the order to the end of its cluster.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", model.basis, model.basis))
    promise = norms / (norms.mean() or 1) + model.offsets / (np.abs(model.offsets).mean() or 1)
    order = np.lexsort((-promise, model.labels))
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    blocks = Batch(np.bincount(model.labels, minlength=clusters))
    largest = np.stack([norms[order], model.offsets[order]], axis=1)
    for block in blocks.slices():
        largest[block] = np.maximum.accumulate(largest[block][::-1])[::-1]
    traits = np.stack([model.scales, model.offsets, norms, model.labels], axis=1, dtype=norms.dtype)
    return blocks.offsets, order, position, traits, largest
