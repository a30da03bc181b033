"""Exact neighbours in a few dimensions, from SciPy's k-d tree on the host."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.cpu.threads import thread_count
from ...backends.structures import Array, chunks
from ...data.points import Points
from .exhaustive import Neighbours


def by_tree(points: Points, k: int, queries: Points | None) -> Neighbours:
    from scipy.spatial import KDTree

    backend = points.backend
    tree = KDTree(backend.to_host(points.data), balanced_tree=False, compact_nodes=False)
    if queries is not None:
        asked = backend.to_host(queries.rows(backend.xp.arange(queries.count)))
        lengths, indices = _query(tree, asked, k)
    else:
        order = tree.indices  # Successive queries then visit the same leaves.
        lengths, indices = _query(tree, tree.data[order], k + 1)
        # A point comes first in its own list, unless a copy of it does. The copy then takes its
        # place, so that the first column can be dropped.
        rows, places = np.nonzero(indices[:, 1:] == order[:, None])
        indices[rows, places + 1] = indices[rows, 0]
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        lengths, indices = lengths[back, 1:], indices[back, 1:]
    return Neighbours(backend.load(indices), backend.load((lengths**2).astype(points.dtype)))


def _query(tree: Any, asked: Array, k: int) -> tuple[Array, Array]:
    """Return the distances and numbers of the neighbours. Ctrl-C is noticed between chunks."""
    lengths = np.empty((len(asked), k))
    indices = np.empty((len(asked), k), np.int64)
    for rows in chunks(len(asked), 2):
        found = tree.query(asked[rows], range(1, k + 1), workers=thread_count())
        lengths[rows], indices[rows] = found
    return lengths, indices
