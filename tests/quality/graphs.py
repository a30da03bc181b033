"""Undirected graphs. Each function returns the adjacency matrix and planted labels, or None."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

from .points import planted_labels


def from_edges(n, sources, targets):
    ends = np.asarray(sources, np.int32), np.asarray(targets, np.int32)
    A = sp.csr_array((1.0 * (ends[0] != ends[1]), ends), (n, n))
    return ((A + A.T) > 0).astype(np.float32)


def line(rng, n):
    return from_edges(n, np.arange(n - 1), np.arange(1, n)), None


def ring(rng, n):
    return from_edges(n, np.arange(n), np.arange(1, n + 1) % n), None


def grid(rng, height, width):
    return sp.csr_array(sp.kronsum(line(rng, height)[0], line(rng, width)[0])), None


def roads(rng, n):
    """A planar graph's spanning tree, and a few of its other edges."""
    places = rng.random((n, 2))
    corners = Delaunay(places).simplices
    edges = sp.triu(from_edges(n, corners.ravel(), np.roll(corners, 1, axis=1).ravel())).tocoo()
    edges.data = np.linalg.norm(places[edges.row] - places[edges.col], axis=1)
    tree = sp.csgraph.minimum_spanning_tree(edges).tocoo()
    extra = (rng.random(edges.nnz) < 0.15) & (edges.data < 3 * np.median(edges.data))
    return from_edges(n, np.r_[tree.row, edges.row[extra]], np.r_[tree.col, edges.col[extra]]), None


def blocks(rng, n, k, degree, inside, sizes="equal", hubs=False):
    """Planted blocks. A ring through each and one across them keep the graph connected."""
    labels = np.sort(planted_labels(rng, n, k, sizes))
    running = np.r_[0, np.cumsum(1 + rng.pareto(1.3, n) * hubs)]
    bounds = running[np.searchsorted(labels, np.arange(k + 1))]

    def draw(low, high):
        return np.searchsorted(running, rng.uniform(low, high, n * degree // 2), "right") - 1

    sources = draw(0, running[-1])
    own = draw(bounds[labels[sources]], bounds[labels[sources] + 1])
    targets = np.where(rng.random(len(own)) < inside, own, draw(0, running[-1]))
    return from_edges(n, np.r_[sources, np.arange(n - 1)], np.r_[targets, np.arange(1, n)]), labels


def regular(rng, n, degree):
    cycles = [rng.permutation(n) for _ in range(degree // 2)]
    return from_edges(n, np.ravel(cycles), np.roll(cycles, 1, axis=1).ravel()), None


def complete(rng, n):
    return sp.csr_array(1 - np.eye(n, dtype=np.float32)), None


def bipartite(rng, n, k):
    W, labels = blocks(rng, n, k, 24, 0.9)
    edges = W.tocoo()
    crossing = (edges.row + edges.col) % 2 == 1
    return from_edges(n, edges.row[crossing], edges.col[crossing]), labels


def components(rng, sizes, make=line):
    W = sp.block_diag([make(rng, size)[0] for size in sizes], "csr")
    return W, np.repeat(np.arange(len(sizes)), sizes)


def bridged(rng, sizes, make=ring):
    """Components, joined in a chain by one edge each."""
    W, labels = components(rng, sizes, make)
    starts = np.cumsum(sizes)[:-1]
    return W + from_edges(len(labels), starts - 1, starts), labels
