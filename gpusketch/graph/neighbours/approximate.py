"""Neighbours at a given recall, which the exact neighbours of a sample steer and measure.

The search within cells widens until the sample's recall is safely above the wanted one. A step of
descent (Dong, Charikar and Li 2011) measures each point's neighbours and their neighbours, and
finds most of what was missed. It pays where the cells would need many pairs, and where a few
principal dimensions order the neighbours well, since the cells can then be searched in those.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...backends.fused import copied
from ...backends.structures import Array, Batch
from ...core.log import info, stage
from ...data.points import Points
from ...linalg.ritz import extreme_eigenpairs
from ..tuning import TUNING
from .cells import EXACT, CellSearch
from .exhaustive import Neighbours, by_brute_force

# A squared distance within this factor of the last true neighbour's is a tie, but for rounding.
_TIED = 1.0001
# A query whose own cell cannot fill its list has a huge radius, which a reach of zero would cancel.
_LEAST_REACH = 1e-3


class Recall(NamedTuple):
    """The share of the true neighbours that a search must find, and the source of its samples."""

    least: float
    rng: np.random.Generator
    aim: float = 0.0
    """A higher share that the first try aims at, though `least` is enough to end the search."""

    @property
    def aimed_misses(self) -> float:
        return 1 - max(self.least, self.aim)


class _Sample:
    """Random queries and their nearest points, on the host. It can grow."""

    def __init__(self, points: Points, k: int, queries: Points | None, recall: Recall) -> None:
        self._points, self._queries, self.k = points, queries, k
        self._shuffled = recall.rng.permutation((queries or points).count)
        self.rows = self._shuffled[:0]
        self._found: list[list[Array]] = []
        self.grow()

    def grow(self) -> bool:
        """Add some queries, and return whether there were any to add."""
        backend, count = self._points.backend, len(self.rows)
        added = self._shuffled[: TUNING.most_recall_samples][count : count + TUNING.recall_sample]
        if not len(added):
            return False
        own = int(self._queries is None)
        asked = (self._queries or self._points).subset(backend.load(added))
        length = min(TUNING.rivals_per_neighbour * self.k + own, self._points.count)
        found = by_brute_force(self._points, length, asked)
        self._found.append([backend.to_host(part)[:, own:] for part in found[:2]])
        self.rows = self._shuffled[: count + len(added)]
        self.indices, self.squares = map(np.concatenate, zip(*self._found, strict=True))
        return True

    def recall_of(self, squares: Array) -> tuple[float, float]:
        """Return the recall of the queries' lists of squared distances, and its standard error."""
        recalls = (squares[:, : self.k] <= _TIED * self.squares[:, self.k - 1, None]).mean(axis=1)
        # A sample without a miss shows only that a few in its size could be missed.
        error = max(recalls.std() / math.sqrt(len(recalls)), 1 / (self.k * len(recalls)))
        return float(recalls.mean()), float(error)


def at_recall(points: Points, k: int, queries: Points | None, recall: Recall) -> Neighbours | None:
    """Return the neighbours, or None if the cells would spare too few of the distances."""
    with stage("neighbours: the exact lists of a sample"):
        sample = _Sample(points, k, queries, recall)
    is_dense_on_host = not (points.sparse or points.backend.costs.launches_dominate)
    may_descend = (
        queries is None and is_dense_on_host and TUNING.subspace_sample < points.count < 2**31
    )
    may_descend &= k <= TUNING.most_descent_list
    if may_descend and (projected := _in_subspace(points, sample, recall)):
        search = CellSearch(projected, max(k, TUNING.descent_list), None, recall.rng)
        if found := _widened(points, search, sample, recall, descends=True):
            return found
        info("neighbours: the subspace is given up")
    search = CellSearch(points, k, queries, recall.rng)
    descends = may_descend and _descent_pays(search, sample, recall)
    if descends and k < TUNING.long_list:
        search = CellSearch(points, TUNING.long_list, None, recall.rng)
    return _widened(points, search, sample, recall, descends=descends)


def _widened(
    points: Points, search: CellSearch, sample: _Sample, recall: Recall, *, descends: bool
) -> Neighbours | None:
    """Widen the search until its recall suffices. Return None if it cannot, or not cheaply."""
    backend, k = points.backend, sample.k
    missed = _first_missed(recall, descends=descends)
    reach, share = None, 0.0
    for tries in itertools.count(1):
        searched, share_searched = reach, share
        reach, share = _reach_for(search, sample, missed if tries <= TUNING.most_tries else 0)
        in_vain = reach == EXACT and search.points is not points
        if in_vain or not search.repays(share - share_searched):
            return None
        reach = max(reach, searched or 0)
        search.widen(searched, reach)
        if reach == EXACT:
            break
        descent = _Descent(points, search) if descends else None
        while True:
            rows = backend.load(sample.rows)
            squares = descent.lists(rows, k).squares if descent else search.found.squares[rows]
            found, error = sample.recall_of(backend.to_host(squares))
            if error <= TUNING.recall_error or not sample.grow():
                break
        info("neighbours: %.1f%% of the pairs give a recall of %.3f", 100 * share, found)
        spare = 1 - recall.least - TUNING.recall_errors * error
        if 1 - found <= spare:
            return (descent.all_lists(k) if descent else search.found)._replace(recall=found)
        missed *= TUNING.widening * np.clip(spare / max(1 - found, error), 0.25, 1)
    return Neighbours(copied(search.found.indices[:, :k]), copied(search.found.squares[:, :k]))


def _first_missed(recall: Recall, *, descends: bool) -> float:
    """Return the share of the neighbours that the first search of the cells may leave out."""
    return recall.aimed_misses * (
        TUNING.missed_before_descent if descends else TUNING.missed_at_first
    )


def _descent_pays(search: CellSearch, sample: _Sample, recall: Recall) -> bool:
    """Return whether a step of descent would spare the cells more work than it takes."""
    with_descent, without = (
        _reach_for(search, sample, _first_missed(recall, descends=descends))[1]
        for descends in (True, False)
    )
    spared = (without - with_descent) * search.points.count
    return with_descent <= TUNING.most_pairs and spared > TUNING.descent_pairs


def _reach_for(search: CellSearch, sample: _Sample, missed: float) -> tuple[float, float]:
    """Return the reach that misses this share of the true neighbours, and its share of pairs."""
    backend = search.points.backend
    borders = search.borders(sample.rows)
    cells = backend.to_host(search.cells.labels[backend.load(sample.indices[:, : sample.k])])
    needed = np.take_along_axis(borders, cells, 1)
    reach = EXACT
    if missed * needed.size >= 1:
        quantile = np.quantile(needed, max(1 - missed, 0))
        reach = float(np.clip(EXACT * quantile, _LEAST_REACH, EXACT))
    return reach, search.share_of_pairs(borders, reach)


class _Descent:
    """A step of descent from a search's lists. It runs only where arrays are on the host."""

    def __init__(self, points: Points, search: CellSearch) -> None:
        self._points, self._order = points, search.cells.order
        n, length = search.found.indices.shape
        self._hop = min(length, TUNING.most_hop)
        # A point links to its list, and to some of those that list it. Of these, the last to claim
        # a place gets it, and a place that none claims holds the point itself.
        own = np.arange(n, dtype=np.int32)[:, None]
        self._links = np.repeat(own, length + self._hop, axis=1)
        self._links[:, :length] = search.found.indices
        places = length + (own + np.arange(self._hop, dtype=np.int32)) % self._hop
        self._links[search.found.indices[:, : self._hop], places] = own

    def lists(self, rows: Array, k: int) -> Neighbours:
        backend, data = self._points.backend, self._points.data
        return Neighbours(*backend.nearest_in_two_hops(data, rows, self._links, self._hop, k))

    def all_lists(self, k: int) -> Neighbours:
        """Take the points cell by cell, so that their candidates stay in the cache."""
        with stage("neighbours: a step of descent"):
            found = self.lists(self._order, k)
        position = np.empty_like(self._order)
        position[self._order] = np.arange(len(position))
        return Neighbours(found.indices.take(position, 0), found.squares.take(position, 0))


def _in_subspace(points: Points, sample: _Sample, recall: Recall) -> Points | None:
    """Return the points in the fewest principal dimensions that order the sample's rivals well.

    Return None if that would take too many dimensions to pay.
    """
    backend, k = points.backend, sample.k
    widths = [width for width in TUNING.subspaces if TUNING.least_shrinking * width <= points.dims]
    if not widths or points.dims > TUNING.most_subspace_dims:
        return None
    some = points.rows(recall.rng.integers(points.count, size=TUNING.subspace_sample))
    some = some - some.mean(axis=0, dtype=np.float64).astype(some.dtype)
    some /= np.abs(some).max() or 1
    gram = backend.gram(Batch([len(some)]), some, some)
    axes = extreme_eigenpairs(backend, gram, widths[-1], largest=True, gram=True)[1][0]
    axes = copied(axes, points.dtype)
    chosen = np.column_stack([sample.rows, sample.indices])[: TUNING.recall_sample]
    images = backend.product(points.rows(chosen.ravel()), axes).reshape(*chosen.shape, -1)
    partial_squares = np.square(images[:, 1:] - images[:, :1]).cumsum(axis=2)
    for width in widths:
        kept = (np.argsort(partial_squares[..., width - 1], kind="stable")[:, :k] < k).mean()
        if 1 - kept <= TUNING.missed_in_subspace * recall.aimed_misses:
            info("neighbours: %d dimensions keep %.0f%% of the lists", width, 100 * kept)
            return Points(backend, backend.product(points.data, copied(axes[:, :width])))
    return None
