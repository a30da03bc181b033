"""A graph's connected components. Each gives an eigenvector that no iteration need find."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.chunked import ChunkFunction
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts
from ..core.seeds import Streams
from ..linalg.orthonormal import orthonormalize
from .tuning import TUNING
from .walk import Walk

ChunkMap = Callable[[ChunkFunction], Iterable[Any]]
"""A function that calls its argument on each chunk of rows, as `RowChunks.map` does."""


class Components(NamedTuple):
    labels: HostInts
    """Each node's component. They are numbered from the largest, and isolated nodes come last."""
    linked: int
    """The number of components that have an edge."""
    total: int

    def eigenvectors(self, backend: Backend, walk: Walk, most: int) -> Array:
        """Return the eigenvectors, with eigenvalue one, of the `most` largest components."""
        xp = backend.xp
        labels = backend.load(self.labels)
        vectors = (labels[:, None] == xp.arange(min(most, self.linked))) * walk.roots * walk.linked
        lengths = xp.sqrt(xp.square(vectors, dtype=np.float64).sum(axis=0))
        return (vectors / lengths).astype(vectors.dtype)


def exact_eigenvectors(backend: Backend, streams: Streams, known: Array, roots: Array) -> Array:
    """Return the components' `known` eigenvectors anew, to the precision of the degrees' roots."""
    return orthonormalize(backend, streams, Batch([len(known)]), (known != 0) * roots).q


def joined(n: int, sources: Array, targets: Array) -> HostInts:
    """Return the component of each of n nodes, given edges in either direction."""
    from scipy.sparse.csgraph import connected_components

    edges = sp.coo_array((np.ones(len(sources)), (sources, targets)), (n, n))
    return connected_components(edges, directed=False)[1]


def sparse_components(backend: Backend, walk: Walk) -> Components:
    from scipy.sparse.csgraph import connected_components

    # W is symmetric, and this search needs no transpose.
    return _ranked(backend, walk, connected_components(walk.affinities, connection="strong")[1])


def chunked_components(backend: Backend, walk: Walk, chunks: ChunkMap) -> Components:
    """Return the components of a graph that is dense or in chunks.

    Such a graph is usually flooded in a step or two, which spares listing its edges.
    """
    n = len(walk.roots)
    reached = backend.xp.arange(n)[:, None] == walk.roots.argmax()
    for _ in range(TUNING.flood_steps):
        reached |= walk.step(reached.astype(walk.roots.dtype), 1.0) > 0
        if backend.to_host(reached.all()):
            return _ranked(backend, walk, np.zeros(n, np.int64))

    def leaders(backend: Backend, rows: slice, chunk: Any) -> HostInts:
        """Return, for each node, the first node that this chunk's edges join it to."""
        sources, targets = backend.to_host(chunk).nonzero()
        labels = joined(n, sources + rows.start, targets)
        return np.unique(labels, return_index=True)[1][labels]

    labels = np.arange(n)
    for found in chunks(leaders):
        labels = joined(n, labels, labels[found])[labels]
    return _ranked(backend, walk, labels)


def _ranked(backend: Backend, walk: Walk, labels: HostInts) -> Components:
    """Return the components numbered by size. Some of the given labels may be unused."""
    sizes = np.bincount(labels)
    linked = np.bincount(labels, backend.to_host(walk.linked)[:, 0]) > 0
    order = np.argsort(-np.where(linked, sizes + 1, np.minimum(sizes, 1)), kind="stable")
    return Components(np.argsort(order)[labels], int(linked.sum()), int(np.count_nonzero(sizes)))
