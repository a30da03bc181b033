"""Lists of neighbours as the caller gets them: on the host, in the caller's metric and units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.fused import copied, fused
from ...backends.structures import Array, stored
from ...data.directions import directions, has_direction
from ...data.jobs import Job
from ...data.matrix import Matrix, to_one_scale, with_values
from ...data.points import Points
from . import Recall, nearest


class Lists(NamedTuple):
    distances: Array
    indices: Array
    recall: float = 1.0


def search(
    job: Job, points: Matrix, queries: Matrix | None, k: int, metric: str, recall: float
) -> Lists:
    """Return the k nearest points to each query or, without queries, to each other point."""
    rows = (queries or points).shape[0]
    job.check_floats("These lists of neighbours", 4 * rows * k, np.int64)
    wanted = None if recall == 1 else Recall(recall, job.streams.host_generator())
    if metric == "cosine":
        return _by_cosine(points, queries, k, wanted)
    if queries is not None:
        to_one_scale(points, queries)
    squares, indices, found = _by_squares(points, queries, k, wanted)
    return Lists(points.unscale(np.sqrt(squares), 1.0, "distances"), indices, found)


def _by_squares(points: Matrix, queries: Matrix | None, k: int, wanted: Recall | None) -> Lists:
    """Return lists of squared distances, computed in the wider of the two dtypes."""
    backend = points.backend
    dtype = np.result_type(points.dtype, (queries or points).dtype)

    def rows_of(matrix: Matrix) -> Points:
        rows = matrix.rows
        return Points(backend, with_values(rows, copied(stored(rows), dtype)))

    found = nearest(rows_of(points), k, rows_of(queries) if queries else None, recall=wanted)
    return Lists(backend.to_host(found.squares), backend.to_host(found.indices), found.recall)


def _by_cosine(points: Matrix, queries: Matrix | None, k: int, wanted: Recall | None) -> Lists:
    """Search the rows that have a direction. A row of zeros is at distance one from every other."""
    unit_points, kept = _unit_rows(points)
    unit_queries, asking = (None, kept) if queries is None else _unit_rows(queries)
    shape = len(asking), k
    lists = Lists(np.full(shape, np.inf, points.dtype), np.zeros(shape, np.int64))
    if kept.any() and asking.any():
        squares, indices, recall = _by_squares(unit_points, unit_queries, k, wanted)
        lists.distances[asking, : squares.shape[1]] = np.minimum(squares / 2, 2)
        lists.indices[asking, : squares.shape[1]] = np.flatnonzero(kept)[indices]
        lists = lists._replace(recall=recall)
    if not kept.all():
        _merge_at_distance_one(lists, np.flatnonzero(asking), np.flatnonzero(~kept)[:k], False)
    if not asking.all():
        anywhere = np.arange(min(k + 1, len(kept)))
        _merge_at_distance_one(lists, np.flatnonzero(~asking), anywhere, queries is None)
    return lists


def _unit_rows(matrix: Matrix) -> tuple[Matrix, Array]:
    """Return the rows that are not all zeros at length one, if any are, and their host mask."""
    unit = directions(matrix, matrix.shape[1])
    mask = has_direction(unit)
    kept = np.ones(matrix.shape[0], bool) if mask is None else unit.backend.to_host(mask)
    if kept.all() or not kept.any():
        return unit, kept
    return Matrix(unit.backend, Points(unit.backend, unit.rows).kept(kept).data, unit.name), kept


def _merge_at_distance_one(lists: Lists, rows: Array, points: Array, skip_own: bool) -> None:
    """Offer these points to the lists of these rows, in place."""
    offered = np.where(skip_own & (rows[:, None] == points), np.inf, 1)
    distances = np.hstack([lists.distances[rows], offered])
    indices = np.hstack([lists.indices[rows], np.broadcast_to(points, offered.shape)])
    best = np.argsort(distances, axis=1, kind="stable")[:, : lists.indices.shape[1]]
    lists.distances[rows] = np.take_along_axis(distances, best, axis=1)
    lists.indices[rows] = np.take_along_axis(indices, best, axis=1)


def with_own_first(lists: Lists) -> Lists:
    """Return the points' lists, each beginning with the point itself, ahead of any copy of it."""
    own = np.arange(len(lists.indices))
    distances = np.pad(lists.distances, [(0, 0), (1, 0)])
    return Lists(distances, np.column_stack([own, lists.indices]), lists.recall)


def have_equal_rows(first: Matrix, second: Matrix) -> bool:
    """Return whether two matrices in one memory have the same form, dtype and entries."""
    forms = [
        (one.shape, one.dtype, one.sparse, one.entries, one.exponent) for one in (first, second)
    ]
    if forms[0] != forms[1]:
        return False
    parts = [
        [one.rows.indptr, one.rows.indices, one.rows.data] if one.sparse else [one.rows]
        for one in (first, second)
    ]
    return not first.entries or bool(first.backend.to_host(_all_equal(*parts)).all())


@fused
def _all_equal(ours: list[Array], theirs: list[Array]) -> Array:
    return np.stack([(a == b).all() for a, b in zip(ours, theirs, strict=True)])
