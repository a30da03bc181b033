"""Turning a graph and weights into the back end's `PathModel`, and scoring rows with it.

Rows are prepared on the host with SciPy, a chunk at a time. The back end does the scoring.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.paths import PathModel, Queries, Steps
from ..backends.protocol import Backend
from ..backends.structures import Array, chunks, offsets_of
from ..core.progress import tracked
from ..data.convert import as_csr, rows_of
from .graph import BIPARTITE, DIRECTED, LinkGraph, with_entries
from .smoothing import Smoother
from .terms import CLUSTERED, POPULARITY, SHORT_PATHS, Weights, three_step_weights
from .tuning import TUNING


class Rows(NamedTuple):
    """The rows to score: `numbers` picks them from the CSR matrices."""

    numbers: Array
    links: Any
    reversed: Any = None
    """The links that come in to each row, in a directed graph."""
    are_nodes: bool = False
    """Whether row i is column i too, and so cannot be linked to it."""

    @classmethod
    def of(cls, graph: LinkGraph, numbers: Array) -> Rows:
        entering = graph.reversed if graph.kind == DIRECTED else None
        return cls(numbers, graph.links, entering, graph.kind != BIPARTITE)


class Network(NamedTuple):
    """What the scorers of one graph share, whatever their weights."""

    graph: LinkGraph
    steps: Steps
    smoother: Smoother | None
    most_links: int
    """Paths of three steps avoid nodes with more links than this."""


def network_of(
    backend: Backend, graph: LinkGraph, smoother: Smoother | None, most_links: int
) -> Network:
    """Load the graph's steps into the back end.

    In a directed graph each node is a middle node three times: to be left forward, to be left
    backward, and to be the path's end.
    """
    second, last = graph.reversed, graph.links
    if graph.kind == DIRECTED:
        stay = sp.eye_array(graph.shape[0], dtype=np.float32, format="csr")
        last = as_csr(sp.vstack([last, second, stay], format="csr"))
        second = as_csr(
            sp.csr_array((second.data, second.indices, second.indptr), last.shape[::-1])
        )
    loaded = backend.load(last)
    steps = Steps(loaded if second is last else backend.load(second), loaded)
    return Network(graph, steps, smoother, most_links)


class Scorer:
    """The scores of one network under one set of weights. Arguments and results are on the host."""

    def __init__(self, backend: Backend, network: Network, weights: Weights) -> None:
        graph, steps, smoother, most_links = network
        terms = {name: weight for name, weight in weights.terms.items() if weight}
        r, c = np.maximum(graph.out_degrees, 1), np.maximum(graph.in_degrees, 1)
        self.graph = graph
        self._short_paths = [
            (path.first, path.last, terms[name] * path.weight(r, c))
            for name, path in SHORT_PATHS.items()
            if name in terms
        ]
        self._first_weights, second_weights = three_step_weights(terms, r, c)
        self._first_weights[np.diff(graph.reversed.indptr) > most_links] = 0
        second_weights[np.diff(graph.links.indptr) > most_links] = 0
        second_weights = np.pad(second_weights, (0, steps.last.shape[0] - len(r)))
        scales = c**weights.degree_exponent
        offsets = terms.get(POPULARITY, 0.0) * graph.in_degrees * scales
        basis: Array = np.empty((len(c), 0), np.float32)
        self._labels: Array = np.zeros(len(c), np.int32)
        self._core = None
        if smoother is not None and terms.keys() & CLUSTERED:
            # One scaled basis serves both sides of x V F V', if x makes up for the difference.
            basis, self._labels = (
                smoother.basis * (scales / smoother.scales)[:, None],
                smoother.labels,
            )
            self._projection_weights = smoother.scales**2 / scales
            self._core = backend.load(smoother.core(terms))
        dense = second_weights, scales, offsets, basis, self._labels
        self._model = PathModel(steps, *map(backend.load, dense))

    def top_links(
        self, backend: Backend, rows: Rows, count: int, exclude: Any = None
    ) -> tuple[Array, Array]:
        """Return each row's best columns and their scores, but for its links and `exclude`'s."""
        columns = np.empty((len(rows.numbers), count), np.int64)
        scores = np.empty(columns.shape, np.float32)
        order = self._coherent_order(rows)
        for part in _row_chunks(len(order)):
            places = order[part]
            numbers = rows.numbers[places]
            links = rows.links[numbers]
            known = [links] if exclude is None else [links, exclude[numbers]]
            if rows.are_nodes:
                known.append(_pattern(np.arange(len(numbers) + 1), numbers, links.shape))
            queries = self._queries(backend, rows, numbers, links)
            columns[places], scores[places] = backend.best_scores(
                self._model, queries, _union(known), count
            )
        return columns, scores

    def entries(self, backend: Backend, rows: Rows, owners: Array, columns: Array) -> Array:
        """Return the score of each pair of a row, rows.numbers[owners[t]], and columns[t]."""
        scores = np.empty(len(columns), np.float32)
        order = self._coherent_order(rows)
        owners = np.argsort(order)[owners]
        pairs = np.argsort(owners, kind="stable")
        starts = offsets_of(np.bincount(owners, minlength=len(order)))
        for part in _row_chunks(len(order)):
            numbers = rows.numbers[order[part]]
            links = rows.links[numbers]
            indptr = starts[part.start : part.stop + 1]
            these = pairs[indptr[0] : indptr[-1]]
            wanted = _pattern(indptr - indptr[0], columns[these], links.shape)
            queries = self._queries(backend, rows, numbers, links)
            scores[these] = backend.scores_at(self._model, queries, wanted)
        return scores

    def _coherent_order(self, rows: Rows) -> Array:
        """Return an order that puts rows with the same most popular link together.

        Those share many paths, which the CPU then follows for several rows at once.
        """
        links = rows.links[rows.numbers]
        columns = links.indices.astype(np.int64)
        width = links.shape[1]
        ranks = np.diff(self.graph.reversed.indptr)[columns].astype(np.int64) * width + columns
        leading = np.maximum.reduceat(np.append(ranks, 0), links.indptr[:-1])
        return np.lexsort((leading, self._labels[leading % width]))

    def _queries(self, backend: Backend, rows: Rows, numbers: Array, links: Any) -> Queries:
        """Return the starts of the paths from the rows with these numbers and these links."""
        sides = links, None if rows.reversed is None else rows.reversed[numbers]
        shape = len(numbers), self._model.steps.last.shape[0]
        near = sp.csr_array(shape, dtype=np.float32)
        for first, role, weights in self._short_paths:
            if (side := sides[first]) is not None:
                middles = side.indices + np.int64(role * len(weights))
                near += sp.csr_array(
                    (side.data * weights[side.indices], middles, side.indptr), shape
                )
        far = _reweighted(links, self._first_weights)
        return Queries(near, with_entries(far, far.data != 0), self._coordinates(backend, links))

    def _coordinates(self, backend: Backend, links: Any) -> Array:
        """Return x V F for each row x, as an array (rows, clusters, width)."""
        count, width = links.shape[0], self._model.basis.shape[1]
        if self._core is None:
            return backend.xp.empty((count, 1, 0), np.float32)
        clusters = len(self._core) // width
        # Each row is split into one for each cluster, so that one product gives all of x V.
        links = _reweighted(links, self._projection_weights)
        parts = rows_of(links) * clusters + self._labels[links.indices]
        split = sp.coo_array(
            (links.data, (parts, links.indices)), (count * clusters, links.shape[1])
        )
        projected = backend.product(backend.load(as_csr(split)), self._model.basis)
        return backend.product(projected.reshape(count, -1), self._core).reshape(count, -1, width)


def _row_chunks(rows: int) -> Iterable[slice]:
    return tracked(list(chunks(rows, entries=TUNING.chunk_rows)), "scoring links")


def _reweighted(links: Any, weights: Array) -> Any:
    """Return CSR rows with each entry multiplied by its column's weight."""
    values = links.data * weights[links.indices]
    return sp.csr_array((values, links.indices, links.indptr), links.shape)


def _pattern(indptr: Array, indices: Array, shape: tuple[int, int]) -> Any:
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape)


def _union(matrices: list[Any]) -> Any:
    """Return the pattern of the entries that any of the CSR matrices stores."""
    first, *others = (_pattern(one.indptr, one.indices, one.shape) for one in matrices)
    return sum(others, first)
