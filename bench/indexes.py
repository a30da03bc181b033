"""How well a clustering serves as an inverted-file index."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

Array = np.ndarray
QUERIES = 500
NEIGHBOURS = 10
RECALL = 0.9


class Split(NamedTuple):
    """The rows to index, the rows that were held out, and the latter's true neighbours."""

    base: Array
    queries: Array
    neighbours: Array


def split(X: Array) -> Split:
    held_out = np.zeros(len(X), bool)
    held_out[np.random.default_rng(0).choice(len(X), QUERIES, replace=False)] = True
    base, queries = X[~held_out], X[held_out]
    parts = np.array_split(queries, 10)
    nearest = [np.argpartition(_scores(part, base), NEIGHBOURS)[:, :NEIGHBOURS] for part in parts]
    return Split(base, queries, np.concatenate(nearest))


def _scores(queries: Array, targets: Array) -> Array:
    """Return the squared distances, less the queries' own squared lengths."""
    return np.einsum("ij,ij->i", targets, targets) - 2 * queries @ targets.T


def scan(data: Split, labels: Array, centres: Array) -> float:
    """Return the mean share of the rows that a query scans to find 90% of its ten neighbours.

    All queries probe the same number of lists, nearest centre first. That number is interpolated,
    since with few probes one more would change the share by a large step.
    """
    k = len(centres)
    order = np.argsort(_scores(data.queries, centres), axis=1)
    probe_of_list = np.argsort(order, axis=1)
    probes = np.take_along_axis(probe_of_list, labels[data.neighbours], axis=1)
    recalls = np.append(0, np.bincount(probes.ravel(), minlength=k).cumsum() / probes.size)
    shares = np.append(
        0, np.bincount(labels, minlength=k)[order].mean(axis=0).cumsum() / len(labels)
    )
    enough = int(np.searchsorted(recalls, RECALL))
    last = slice(enough - 1, enough + 1)
    return float(np.interp(RECALL, recalls[last], shares[last]))


def imbalance(labels: Array, k: int) -> float:
    """Return k times the sum of the clusters' squared shares, which is 1 if they are even."""
    return float(k * np.square(np.bincount(labels) / len(labels)).sum())
