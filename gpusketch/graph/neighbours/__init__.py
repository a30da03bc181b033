"""Nearest neighbours by brute force, a k-d tree or k-means cells, whichever costs least."""

from __future__ import annotations

import numpy as np

from ...backends.cpu.threads import thread_count
from ...data.points import Points
from .cells import by_cells
from .exhaustive import Neighbours, by_brute_force

__all__ = ["Neighbours", "nearest"]

_TREE_DIMS = 6
# Multiplications below which brute force beats building a tree, or cells.
_TREE_WORK, _CELLS_WORK = 2e8, 6e10
# A GPU does this many times more in the time that it takes to launch the work of every cell.
_LAUNCHES = 50


def nearest(
    points: Points,
    k: int,
    queries: Points | None = None,
    *,
    rng: np.random.Generator | None = None,
) -> Neighbours:
    """The k nearest points to each query or, without queries, to each other point; or all of them.

    With `rng` they may be approximate, and are then at least 90% right on a sample.
    """
    k, entries = min(k, points.count - (queries is None)), points.entries
    per_pair = 16 + (points.dims if entries is None else 6 * entries / points.count)
    work = points.count * (queries or points).count * per_pair
    if k and work > _TREE_WORK and points.dims <= _TREE_DIMS and not points.sparse:
        return _by_tree(points, k, queries)
    least = _CELLS_WORK if points.backend.gpu is None else _LAUNCHES * _CELLS_WORK
    if k and work > least and (queries or points).count > points.count**0.5 * 20:
        found = by_cells(points, k, queries, rng or np.random.default_rng(0), exact=rng is None)
        if found is not None:
            return found
    return by_brute_force(points, k, queries)


def _by_tree(points: Points, k: int, queries: Points | None) -> Neighbours:
    from scipy.spatial import KDTree

    backend = points.backend
    tree = KDTree(backend.to_host(points.data), balanced_tree=False, compact_nodes=False)
    if queries is not None:
        asked = backend.to_host(queries.rows(backend.xp.arange(queries.count)))
        lengths, indices = tree.query(asked, range(1, k + 1), workers=thread_count())
    else:
        order = tree.indices  # Successive queries then visit the same leaves.
        lengths, indices = tree.query(tree.data[order], k + 1, workers=thread_count())
        # Only a copy of a point can come before it, so its first place can be given away.
        rows, places = np.nonzero(indices[:, 1:] == order[:, None])
        indices[rows, places + 1] = indices[rows, 0]
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        lengths, indices = lengths[back, 1:], indices[back, 1:]
    return Neighbours(backend.load(indices), backend.load((lengths**2).astype(points.dtype)))
