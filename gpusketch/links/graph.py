"""The known links in the form that scores are computed from, and holding some of them out.

All of this is on the host.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import host_backend
from ..backends.structures import Array
from ..core.concurrency import cached_property
from ..data.convert import rows_of
from ..data.matrix import with_values
from .tuning import TUNING

UNDIRECTED, DIRECTED, BIPARTITE = "undirected", "directed", "bipartite"
# Weights are held within these multiples of their mean, so that their products fit float32.
_WEIGHT_RANGE = 1e-6, 1e12


class LinkGraph:
    """A graph without loops, or users by items, as float32 CSR whose weights are near one."""

    def __init__(self, links: Any, kind: str, unit: float | None = None) -> None:
        self.links = links
        self.kind = kind
        self.unit = unit
        """What the caller's weights were divided by, or None if they are not used."""
        self.shape: tuple[int, int] = links.shape

    @cached_property
    def reversed(self) -> Any:
        """The transpose, as CSR."""
        return self.links if self.kind == UNDIRECTED else _transposed(self.links)

    @cached_property
    def out_degrees(self) -> Array:
        return self.links @ np.ones(self.shape[1], np.float32)

    @cached_property
    def in_degrees(self) -> Array:
        return self.reversed @ np.ones(self.shape[0], np.float32)

    def most_links_on_paths(self) -> int:
        """Return the most links that a node may have for paths of three steps to go through it.

        Those paths can far outnumber the paths of two steps. In a graph they are optional, so the
        largest hubs are avoided until the work is bounded. Between users and items they are the
        shortest paths, and all are kept.
        """
        leaving, entering = np.diff(self.links.indptr), np.diff(self.reversed.indptr)
        unlimited = int(max(leaving.max(), entering.max()))
        allowed = max(TUNING.paths_per_row * self.shape[0], TUNING.free_paths)
        if (
            self.kind == BIPARTITE
            or self.shape[0] * self.links.nnz <= allowed * TUNING.rows_per_pass
        ):
            return unlimited
        # A path goes forward to k, back along a link (l, k), and forward from l.
        at_l, at_k = np.repeat(leaving, leaving), entering[self.links.indices]
        paths = np.bincount(np.maximum(at_l, at_k), at_l * at_k.astype(np.float64)).cumsum()
        return int(np.searchsorted(paths, allowed, "right")) - 1


def checked_links(matrix: Any, name: str) -> Any:
    """Return a CSR matrix without its stored zeros, or raise if an entry is negative."""
    if matrix.nnz and matrix.data.min() < 0:
        raise ValueError(
            f"{name} has negative entries, but a link's weight must be positive. Pass {name} > 0 "
            f"to keep only the positive links, or abs({name}) to keep all."
        )
    return matrix if matrix.data.all() else with_entries(matrix, matrix.data != 0)


def kind_of(links: Any, *, bipartite: bool) -> str:
    """Return the kind of the links. A graph is undirected if its pattern is symmetric."""
    if bipartite or links.shape[0] != links.shape[1]:
        return BIPARTITE
    return UNDIRECTED if host_backend().is_symmetric(rescaled(links, None)) else DIRECTED


def without_loops(links: Any, kind: str) -> Any:
    if kind == BIPARTITE or not links.diagonal().any():
        return links
    return with_entries(links, rows_of(links) != links.indices)


def _mean_weight(links: Any) -> float:
    """Return the mean weight, without overflow."""
    peak = float(links.data.max())
    return peak * float(np.mean(links.data / peak, dtype=np.float64))


def rescaled(links: Any, unit: float | None) -> Any:
    """Return the links in float32 with their weights over `unit`, or all one if that is None."""
    if unit is None:
        return with_values(links, np.ones(links.nnz, np.float32))
    with np.errstate(over="ignore", under="ignore"):
        weights = np.clip(links.data / np.float64(unit), *_WEIGHT_RANGE)
    return with_values(links, weights.astype(np.float32))


def link_graph(links: Any, kind: str, *, weighted: bool) -> LinkGraph:
    """Return the graph of these links. An undirected link takes the mean of its two weights."""
    unit = _mean_weight(links) if weighted else None
    links = rescaled(links, unit)
    if weighted and kind == UNDIRECTED:
        links = with_values(links, (links.data + _transposed(links).data) / 2)
    return LinkGraph(links, kind, unit)


def draw_folds(graph: LinkGraph, rng: np.random.Generator) -> Array:
    """Return a fold for each stored entry. Both entries of an undirected link get the same."""
    links = graph.links
    folds = np.zeros(links.nnz, np.float32)
    drawn = rows_of(links) < links.indices if graph.kind == UNDIRECTED else np.ones(links.nnz, bool)
    folds[drawn] = rng.permuted(np.resize(np.arange(TUNING.folds, dtype=np.uint8), drawn.sum()))
    if graph.kind == UNDIRECTED:
        folds += _transposed(with_values(links, folds)).data
    return folds.astype(np.uint8)


def with_entries(matrix: Any, kept: Array) -> Any:
    """Return a CSR matrix with only the stored entries that the mask keeps."""
    indptr = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], indptr), matrix.shape)


def _transposed(links: Any) -> Any:
    return host_backend().transpose(links).tocsr()
