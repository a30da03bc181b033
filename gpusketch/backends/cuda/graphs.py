"""The GraphKernels of protocol.py, on the current GPU."""

from __future__ import annotations

import numpy as np

from ..protocol import GROUPS
from ..structures import Array, Graph
from . import runtime
from .entries import run_numbers, runs_of
from .kernels import WARP, launch

_SHARED_DEGREE = 128  # kSharedDegree of graph.cu.


class CudaGraphKernels:
    def __init__(self) -> None:
        self.xp = runtime.libraries().cupy

    def propagate_labels(
        self, graph: Graph, labels: Array, capacity: int, rounds: int, salt: int
    ) -> Array:
        xp, index, n = self.xp, graph.indices.dtype, len(labels)
        labels, degrees = labels.astype(index), xp.diff(graph.indptr).astype(np.int64)
        slots = 2 * degrees * (degrees > _SHARED_DEGREE)
        ends = slots.cumsum()
        spare, stay = xp.stack([ends[-1], labels.max().astype(np.int64) + 1]).get().tolist()
        tables, loads = (
            (ends - slots, xp.empty(2 * spare, np.uint64)),
            self._loads(graph, labels, stay),
        )
        for group in list(range(GROUPS)) * rounds:
            wanted = xp.empty(members := len(range(group, n, GROUPS)), index)
            state, step = (labels, loads, capacity), (group, GROUPS, members, salt, stay)
            launch("wanted_labels", (index,), members * WARP, graph, state, step, tables, wanted)
            order, before, loads = xp.argsort(wanted), loads, loads.copy()
            nodes = group + GROUPS * order
            requests = wanted[order], nodes, graph.sizes[nodes].cumsum(), members, stay
            limits = graph.sizes, before, capacity
            launch(
                "grant_moves", (index,), members, requests, limits, labels, loads.view(np.uint64)
            )
        return labels

    def contract(self, graph: Graph, labels: Array) -> Graph:
        xp, index, count = self.xp, graph.indices.dtype, int(labels.max()) + 1
        labels = labels.astype(np.int32 if count * count < 2**31 else np.int64)
        own, other = labels[run_numbers(graph.indptr, len(graph.indices))], labels[graph.indices]
        crossing = xp.flatnonzero(own != other)
        keys = own[crossing] * count + other[crossing]
        del own, other
        if graph.weights is None:
            keys.sort()
        else:
            keys = keys[order := xp.argsort(keys)]
        running = starts = runs_of(keys)
        if graph.weights is not None:
            running = xp.zeros(len(keys) + 1, np.int64)
            running[1:] = graph.weights[crossing[order]].cumsum()
            running = running[starts]
        keys = keys[starts[:-1]]
        indptr = xp.searchsorted(keys, xp.arange(count + 1, dtype=keys.dtype) * count)
        edges = indptr.astype(index), (keys % count).astype(index), xp.diff(running)
        return Graph(*edges, self._loads(graph, labels, count))

    def _loads(self, graph: Graph, labels: Array, count: int) -> Array:
        loads = self.xp.zeros(count, np.uint64)
        self.xp.add.at(loads, labels, graph.sizes.view(np.uint64))
        return loads.view(np.int64)
