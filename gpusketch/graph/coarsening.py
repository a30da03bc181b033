"""Shrinking a graph by merging neighbourhoods, for METIS and for multigrid."""

from __future__ import annotations

from typing import NamedTuple

from ..backends import graph_kernels
from ..backends.structures import Array, Graph
from ..data.convert import libraries_of
from .tuning import TUNING


class Coarsening(NamedTuple):
    labels: Array
    """Each node's number in the coarse graph."""
    graph: Graph


def coarsened(
    graph: Graph, capacity: int, salt: int, *, least_merged: float = -1, pool_isolated: bool = False
) -> Coarsening | None:
    """Merge nodes by label propagation (Meyerhenke, Sanders and Schulz 2014).

    No merged node is larger than `capacity`, except that `pool_isolated` makes one node of all
    those without edges. Return None if no more than `least_merged` nodes would disappear.
    """
    xp = libraries_of(graph.sizes)[0]
    kernels = graph_kernels(graph)
    nodes = len(graph.sizes)
    singletons = xp.arange(nodes, dtype=graph.indices.dtype)
    labels = kernels.propagate_labels(graph, singletons, capacity, TUNING.propagation_rounds, salt)
    if pool_isolated:
        labels[graph.indptr[1:] == graph.indptr[:-1]] = nodes
    used = xp.zeros(nodes + 1, bool)
    used[labels] = True
    numbers = used.cumsum(dtype=labels.dtype)
    if nodes - numbers[-1] <= least_merged:
        return None
    labels = (numbers - 1)[labels]
    return Coarsening(labels, kernels.contract(graph, labels))
