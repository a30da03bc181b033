"""Nearest neighbours by brute force, a k-d tree or k-means cells, whichever costs least."""

from __future__ import annotations

from typing import Literal, TypeAlias

from ...backends.costs import Costs
from ...core.log import stage
from ...data.points import Points, PointsShape
from ..tuning import TUNING
from .approximate import Recall, at_recall
from .cells import by_cells
from .exhaustive import Neighbours, by_brute_force
from .tree import by_tree

__all__ = ["Neighbours", "Recall", "Search", "nearest", "plan_search"]

Search: TypeAlias = Literal["brute force", "a k-d tree", "k-means cells"]


def plan_search(points: PointsShape, queries: int, costs: Costs) -> Search:
    """Return the cheapest way to find the neighbours of this many queries among the points."""
    per_pair = TUNING.pair_work + points.work_per_point(TUNING.sparse_entry_work)
    work = points.rows * queries * per_pair
    fits_tree = points.entries is None and points.dims <= TUNING.tree_dims
    many_queries = queries > TUNING.queries_per_root * points.rows**0.5
    if not costs.launches_dominate:
        if fits_tree and work > TUNING.tree_work:
            return "a k-d tree"
        if many_queries and work > costs.overhead(TUNING.cells_operations):
            return "k-means cells"
        return "brute force"
    # Only brute force runs at such a device's speed, so it stays the fastest for far longer.
    brute = work * costs.multiply_add / (TUNING.dense_speedup if points.entries is None else 1)
    seconds: dict[Search, float] = {"brute force": brute}
    if fits_tree:
        per_query = TUNING.tree_seconds * 2 ** max(points.dims - 2, 0)
        seconds["a k-d tree"] = max(queries * per_query, points.rows * TUNING.tree_seconds / 2)
    if many_queries:
        operations = TUNING.operations_per_cell * TUNING.cells_per_root * points.rows**0.5
        seconds["k-means cells"] = operations * costs.operation + TUNING.usual_pairs * brute
    return min(seconds, key=seconds.__getitem__)


def nearest(
    points: Points,
    k: int,
    queries: Points | None = None,
    *,
    recall: Recall | None = None,
    search: Search | None = None,
) -> Neighbours:
    """Return the k nearest points to each query or, without queries, to each other point.

    If there are fewer than k, all are returned. With a `recall` they may be
    approximate. Without `search`, the cheapest is planned here.
    """
    k = min(k, points.count - 1 if queries is None else points.count)
    count = (queries or points).count
    search = search or plan_search(points.shape, count, points.backend.costs)
    with stage("neighbours: %d for each of %d among %s, by %s", k, count, points.shape, search):
        found = None
        if k and search == "a k-d tree":
            found = by_tree(points, k, queries)
        elif k and search == "k-means cells":
            found = (
                at_recall(points, k, queries, recall) if recall else by_cells(points, k, queries)
            )
        return found or by_brute_force(points, k, queries)
