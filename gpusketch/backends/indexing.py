"""Indexing by an array or a mask, for NumPy and CuPy arrays alike.

CuPy's own indexing would compile one or several kernels for each dtype and number of axes.
"""

from __future__ import annotations

import numpy as np

from .cuda.runtime import gpu_of
from .cuda.scan import running_sums
from .fused import copied, fused
from .structures import Array


@fused
def taken(table: Array, index: Array) -> Array:
    """Return table[index]."""
    return table[index]


def compressed(values: Array, mask: Array) -> Array:
    """Return values[mask], for a C-ordered mask of the same shape."""
    if gpu_of(values) is None:
        # Indexing by the mask itself branches on every entry, and takes three times as long.
        return np.compress(mask.ravel(), values)
    counts = running_sums(mask.ravel(), from_zero=True)
    return _selected(copied(values).ravel(), counts, int(counts[-1]))


def expanded(values: Array, mask: Array) -> Array:
    """Return the array that holds the values where a C-ordered mask is set, and zero elsewhere."""
    if gpu_of(values) is None:
        out = np.zeros(mask.shape, values.dtype)
        out[mask] = values
        return out
    counts = running_sums(mask.ravel(), from_zero=True)
    return _spread(values, counts).reshape(mask.shape)


@fused
def _selected(values: Array, counts: Array, total: int) -> Array:
    return values[np.searchsorted(counts[1:], np.arange(total, like=counts), "right")]


@fused
def _spread(values: Array, counts: Array) -> Array:
    if not len(values):
        return np.zeros(len(counts) - 1, values.dtype, like=counts)
    return np.where(counts[1:] > counts[:-1], values[np.maximum(counts[1:], 1) - 1], 0)
