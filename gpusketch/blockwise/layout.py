"""Which tiles are factored, and at what rank. All of it is small and on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.structures import HostInts, Tiles
from ..core.options import check_int


def dense_tiles(counts: HostInts, threshold: float | None, *, aligned: bool) -> NDArray[np.bool_]:
    """The tiles with at least `threshold` of the entries, and one in every block row and column.

    Without a threshold, aligned clusters give the diagonal: the paper's Algorithm 2.
    """
    if threshold is None and aligned:
        return np.eye(len(counts), dtype=bool)
    dense = np.zeros(counts.shape, bool)
    if threshold is not None:
        dense = (counts >= threshold * counts.sum()) & (counts > 0)
    for chosen, sizes in ((dense, counts), (dense.T, counts.T)):
        bare = np.flatnonzero(~chosen.any(axis=1))
        # A block row with no entries has no densest tile; the diagonal keeps it to itself.
        densest = np.where(sizes[bare].any(axis=1), sizes[bare].argmax(axis=1), bare % len(sizes.T))
        chosen[bare, densest] = True
    return dense


def requested_ranks(rank: Any, shape: tuple[int, int]) -> HostInts:
    """The rank asked of each tile, from one number, one per block row, or one per tile."""
    if np.ndim(rank) == 0:
        return np.full(shape, check_int("rank", np.asarray(rank).item(), 1))
    ranks = np.asarray(rank)
    if ranks.dtype.kind not in "iu":
        raise TypeError(f"rank must hold integers; got {ranks.dtype} values.")
    if ranks.shape not in (shape, shape[:1]):
        raise ValueError(
            f"rank must be one number or have shape {shape[:1]} or {shape}, to match the clusters; "
            f"got shape {ranks.shape}."
        )
    if ranks.min() < 0 or not ranks.any():
        raise ValueError(f"rank must not be negative or all zero; got {ranks.tolist()}.")
    return np.broadcast_to(ranks.reshape(shape[0], -1), shape).astype(np.int64)


def tile_ranks(tiles: Tiles, dense: NDArray[np.bool_], requested: HostInts) -> HostInts:
    """The rank of each tile's own approximation: zero unless dense, and no more than its size."""
    fits = np.minimum.outer(tiles.row_blocks.sizes, tiles.column_blocks.sizes)
    return np.minimum(requested, fits) * dense


def diagonal_cores(ranks: HostInts, *, symmetric: bool) -> NDArray[np.bool_]:
    """The core blocks that a rotation of their bases makes diagonal, so that they store less."""
    if symmetric:
        return np.eye(len(ranks), dtype=bool)
    used = ranks > 0
    return used & (used.sum(axis=1, keepdims=True) == 1) & (used.sum(axis=0, keepdims=True) == 1)
