"""The random walk on a graph, which is all that the eigensolvers know of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand, Sparse, stored
from ..data.convert import scaled_values
from ..data.matrix import with_values
from .tuning import TUNING


class Walk(NamedTuple):
    """A random walk P = D^-1 W. It has the spectrum of N = D^-1/2 W D^-1/2, within [-1, 1]."""

    step: Callable[[Array, float], Array]
    """A function that takes a panel x and a factor c, and returns a new panel c P x."""
    roots: Array
    """The square roots of the degrees, as a column, with 1 for an isolated node."""
    linked: Array
    """A column that marks the nodes with an edge."""
    in_float64: Callable[[], Walk] | None = None
    """A function that returns the same walk in double precision."""
    transitions: Sparse | None = None
    """P, if it is sparse and in memory."""
    affinities: Sparse | None = None
    """W, if it is sparse and in memory."""

    def symmetric_step(self, panel: Array) -> Array:
        """Return N times the panel."""
        return times_roots(self.step(over_roots(panel, self.roots), 1.0), self.roots)


@fused
def over_roots(panel: Array, roots: Array) -> Array:
    """Return the panel with each row divided by the square root of its node's degree."""
    return panel / roots


@fused
def times_roots(panel: Array, roots: Array) -> Array:
    """Undo `over_roots` in place, and return the panel."""
    panel *= roots
    return panel


def walk_of(
    backend: Backend,
    times: Callable[[Array, float], Array],
    n: int,
    dtype: np.dtype[np.floating],
    if_empty: str | None = None,
    *,
    regularized: bool = False,
) -> Walk:
    """Return the walk on a graph of n nodes, given the function that returns c W x for x and c.

    A graph without edges raises ValueError(if_empty), if that is given. With `regularized`, the
    mean degree is added to every degree, which keeps dangling trees from taking all the
    eigenvectors (Qin and Rohe 2013).
    """
    degrees = times(ones_like(backend.xp.empty((n, 1), dtype)), 1.0)
    degrees, roots, linked, has_edges = _usable(degrees, regularized)
    if if_empty and n > 1 and not backend.to_host(has_edges):
        raise ValueError(if_empty)

    def step(panel: Array, scale: float) -> Array:
        moved = times(panel, scale)
        _divide(moved, degrees)
        return moved

    return Walk(step, roots, linked)


@fused
def ones_like(array: Array) -> Array:
    return np.ones_like(array)


@fused
def _usable(degrees: Array, regularized: bool) -> tuple[Array, Array, Array, Any]:
    """Return degrees that can divide, their roots, the linked nodes, and whether there are any."""
    linked = degrees > np.finfo(degrees.dtype).tiny ** 0.8
    if regularized:
        degrees = degrees + degrees.mean()
    degrees = np.where(linked, degrees, 1.0)
    return degrees, np.sqrt(degrees), linked, linked.any()


@fused
def _divide(panel: Array, degrees: Array) -> None:
    panel /= degrees


def sparse_walk(backend: Backend, W: Sparse, if_empty: str | None = None) -> Walk:
    """Return the walk on a sparse graph that is in the back end's memory."""
    walk = walk_of(backend, partial(backend.product, W), W.shape[0], W.dtype, if_empty)
    # Dividing the entries once saves a pass over the panel at every step.
    transitions = with_values(W, scaled_values(W, _inverse_degrees(walk.roots)))
    return walk._replace(
        step=partial(backend.product, transitions),
        transitions=transitions,
        affinities=W,
        in_float64=lambda: sparse_walk(backend, as_float64(W)),
    )


@fused
def _inverse_degrees(roots: Array) -> Array:
    return roots[:, 0] ** -2


def renumbered(backend: Backend, host: Sparse) -> tuple[Walk, Array] | None:
    """Return the walk with its nodes in breadth-first order, and their old numbers.

    That order spares a product most of its cache misses. Return None if it would gain little.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.arange(host.shape[0])
    before = _typical_link_length(host, places)
    if before < TUNING.cached_nodes:
        return None
    order = reverse_cuthill_mckee(host, symmetric_mode=True)
    places[order] = np.arange(len(order))
    if _typical_link_length(host, places) > before / 4:
        return None
    moved: Any = host[order]
    moved.indices[:] = places[moved.indices]
    moved.has_sorted_indices = False
    moved.sort_indices()
    return sparse_walk(backend, backend.load(moved)), backend.load(order)


def depth(host: Any) -> int:
    """Return the number of links from one node to the farthest that it reaches."""
    from scipy.sparse.csgraph import breadth_first_order

    order, parents = breadth_first_order(host, host.indices[host.nnz // 2])
    node = order[-1]
    links = 0
    while parents[node] >= 0:
        node = parents[node]
        links += 1
    return links


def as_float64(W: Operand) -> Operand:
    return with_values(W, copied(stored(W), np.float64))


def _typical_link_length(host: Sparse, places: Array) -> float:
    """Return the median distance between the places of a link's two ends, over a thousand links."""
    entries = np.arange(0, host.nnz, host.nnz // 1000 + 1, dtype=host.indptr.dtype)
    rows = host.indptr.searchsorted(entries, "right") - 1
    return float(np.median(np.abs(places[rows] - places[host.indices[entries]])))
