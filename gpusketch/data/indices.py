"""Checking the caller's indices into the rows or columns of a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.cuda.runtime import gpu_of, to_host
from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.structures import Array
from .sources.source import within_reach


def checked_indices(backend: Backend, indices: Any, size: int, name: str) -> Array:
    """Check the caller's indices into an axis of this size, and return them counted from zero."""
    indices = within_reach(backend, indices, name)
    if not indices.size:
        return backend.xp.empty(indices.shape, np.int64)
    if indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers; got {indices.dtype} values.")
    # Indices on the host are checked there, as are those that int64 may not hold.
    on_host = gpu_of(indices) is None or indices.dtype == np.uint64
    indices = to_host(indices) if on_host else copied(backend.load(indices), np.int64)
    for index in to_host(_extremes(indices)).tolist():
        if not -size <= index < size:
            raise IndexError(f"{name} holds {index}, out of range for an axis of length {size}.")
    return (
        backend.load(np.asarray(_from_zero(indices, size)))
        if on_host
        else _from_zero(indices, size)
    )


@fused
def _extremes(indices: Array) -> Array:
    return np.stack([indices.min(), indices.max()])


@fused
def _from_zero(indices: Array, size: int) -> Array:
    return indices.astype(np.int64) % size
