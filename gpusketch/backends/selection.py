"""Selecting the few smallest entries of each row, on the host or on a GPU."""

from __future__ import annotations

import numpy as np

from .cuda import selection as on_gpu
from .cuda.runtime import gpu_of
from .structures import Array

# A long row is first searched in groups of this many entries.
_GROUP = 32
# Up to this many entries, one sort is faster than the several operations of a selection.
_MOST_TO_SORT = 4096


def smallest(values: Array, k: int, *, stable: bool = False) -> tuple[Array, Array]:
    """Return the places and the values of each row's k smallest entries, in ascending order.

    Equal entries come in the order of their places. Of several that equal the k-th, any may be
    returned. If `stable`, the first are, at the cost of a sort.
    """
    if gpu_of(values) is not None:
        return on_gpu.smallest(values, k)
    if stable or values.size <= _MOST_TO_SORT:
        places = np.argsort(values, axis=1, kind="stable")[:, :k]
        return places, np.take_along_axis(values, places, axis=1)
    if values.shape[1] // _GROUP > 4 * k:
        candidates = _in_best_groups(values, k)
    else:
        candidates = np.argpartition(values, k - 1, axis=1)[:, :k]
    candidates = np.sort(candidates, axis=1)
    found = np.take_along_axis(values, candidates, axis=1)
    # Exactly k candidates need only be sorted.
    order, found = smallest(found, k, stable=found.shape[1] == k)
    return np.take_along_axis(candidates, order, axis=1), found


def first_smallest(values: Array, k: int) -> Array:
    """Return the places of a vector's k smallest entries, as a stable sort would order them."""
    if gpu_of(values) is not None or not 0 < k < len(values):
        return np.argsort(values, kind="stable")[:k]
    candidates = np.flatnonzero(~(values > np.partition(values, k - 1)[k - 1]))
    return candidates[values[candidates].argsort(kind="stable")[:k]]


def _in_best_groups(values: Array, k: int) -> Array:
    """Return the places in the k groups with the least minima, and those left over from grouping.

    The k smallest entries lie among them, and a minimum is far cheaper than a partition.
    """
    rows, width = values.shape
    groups = width // _GROUP
    grouped = groups * _GROUP
    minima = values[:, :grouped].reshape(rows, _GROUP, groups).min(axis=1)
    members = smallest(minima, k)[0][:, None] + groups * np.arange(_GROUP)[:, None]
    left_over = np.broadcast_to(np.arange(grouped, width), (rows, width - grouped))
    return np.concatenate([members.reshape(rows, -1), left_over], axis=1)
