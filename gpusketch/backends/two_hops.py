"""The plain form of `Backend.nearest_in_two_hops`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .fused import fused
from .selection import smallest
from .structures import Array, chunks

# The differences of a chunk of rows from their candidates have about this many entries.
_CHUNK_ENTRIES = 1 << 22


def by_gathering(
    backend: Any, points: Array, rows: Array, links: Array, hop: int, k: int
) -> tuple[Array, Array]:
    """List each row's candidates on the host, and measure them on the back end."""
    table, numbers = backend.to_host(links), backend.to_host(rows)
    indices, squares = np.empty((len(rows), k), np.int64), np.empty((len(rows), k), points.dtype)
    for part in chunks(len(rows), (table.shape[1] + hop**2) * points.shape[1], _CHUNK_ENTRIES):
        own = numbers[part, None]
        near = table[numbers[part]]
        onward = table[near[:, :hop], :hop].reshape(len(near), -1)
        candidates = np.sort(np.hstack([near, onward]), axis=1)
        is_new = (np.diff(candidates, prepend=-1) != 0) & (candidates != own)
        measured = _squares(points, *map(backend.load, (own, candidates, is_new)))
        places, squares[part] = map(backend.to_host, smallest(measured, k, stable=True))
        indices[part] = np.take_along_axis(candidates, places, axis=1) * np.isfinite(squares[part])
    return backend.load(indices), backend.load(squares)


@fused
def _squares(points: Array, own: Array, candidates: Array, is_new: Array) -> Array:
    differences = points[candidates] - points[own]
    return np.where(is_new, (differences * differences).sum(axis=2), np.inf).astype(points.dtype)
