"""A graph's connected components. Each gives an eigenvector that no iteration need find."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.chunked import ChunkFunction
from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts
from .walk import Walk

ChunkMap = Callable[[ChunkFunction], Iterable[Any]]
"""Calls a function on each chunk of a matrix's rows, as `RowChunks.map` does."""

_FLOOD_STEPS = 6


class Components(NamedTuple):
    labels: HostInts
    """Largest first; isolated nodes come last."""
    linked: int
    """How many have an edge."""
    total: int

    def eigenvectors(self, backend: Backend, walk: Walk, most: int) -> Array:
        """Of the largest `most`, with eigenvalue one."""
        xp, labels = backend.xp, backend.load(self.labels)
        vectors = (labels[:, None] == xp.arange(min(most, self.linked))) * walk.roots * walk.linked
        lengths = xp.sqrt(xp.square(vectors, dtype=np.float64).sum(axis=0))
        return (vectors / lengths).astype(vectors.dtype)


def joined(n: int, sources: Array, targets: Array) -> HostInts:
    """The component of each of n nodes, given edges in either direction."""
    from scipy.sparse.csgraph import connected_components

    edges = sp.coo_array((np.ones(len(sources)), (sources, targets)), (n, n))
    return connected_components(edges, directed=False)[1]


def sparse_components(backend: Backend, walk: Walk) -> Components:
    from scipy.sparse.csgraph import connected_components

    # W is symmetric, and this search needs no transpose.
    return _ranked(backend, walk, connected_components(walk.affinities, connection="strong")[1])


def chunked_components(backend: Backend, walk: Walk, chunks: ChunkMap) -> Components:
    """A dense graph is usually flooded in a step or two, which spares listing its edges."""
    xp, n = backend.xp, len(walk.roots)
    reached = xp.arange(n)[:, None] == walk.roots.argmax()
    for _ in range(_FLOOD_STEPS):
        reached |= walk.step(reached.astype(walk.roots.dtype), 1.0) > 0
        if backend.to_host(reached.all()):
            return _ranked(backend, walk, np.zeros(n, np.int64))

    def leaders(backend: Backend, rows: slice, chunk: Any) -> HostInts:
        sources, targets = backend.to_host(chunk).nonzero()
        labels = joined(n, sources + rows.start, targets)
        return np.unique(labels, return_index=True)[1][labels]

    labels = np.arange(n)
    for found in chunks(leaders):
        labels = joined(n, labels, labels[found])[labels]
    return _ranked(backend, walk, labels)


def _ranked(backend: Backend, walk: Walk, labels: HostInts) -> Components:
    sizes, linked = np.bincount(labels), np.bincount(labels, backend.to_host(walk.linked)[:, 0]) > 0
    order = np.argsort(-(sizes * linked + (sizes > 0)), kind="stable")
    return Components(np.argsort(order)[labels], int(linked.sum()), int(np.count_nonzero(sizes)))
