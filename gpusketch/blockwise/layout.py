"""The choice of the tiles to factor and of their ranks. All arrays are small and on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.structures import HostInts, Tiles
from ..core.options import check_int


def dense_tiles(counts: HostInts, threshold: float | None, *, aligned: bool) -> NDArray[np.bool_]:
    """Return a mask of the tiles to factor, with at least one in every block row and column.

    A tile is chosen if it has at least a share `threshold` of the entries. A block row or column
    with no such tile gets its densest. Without a threshold, aligned row and column clusters give
    the diagonal, as in Savas and Dhillon's Algorithm 2.
    """
    if threshold is None and aligned:
        return np.eye(len(counts), dtype=bool)
    dense = np.zeros(counts.shape, bool)
    if threshold is not None:
        dense = (counts >= threshold * counts.sum()) & (counts > 0)
    for chosen, sizes in ((dense, counts), (dense.T, counts.T)):
        uncovered = np.flatnonzero(~chosen.any(axis=1))
        # A block row with no entries has no densest tile. It takes the diagonal one, so as not to
        # share a block column with other block rows.
        diagonal = uncovered % sizes.shape[1]
        densest = np.where(sizes[uncovered].any(axis=1), sizes[uncovered].argmax(axis=1), diagonal)
        chosen[uncovered, densest] = True
    return dense


def requested_ranks(rank: Any, shape: tuple[int, int]) -> HostInts:
    """Return the rank asked of each tile, given one number, one per block row, or one per tile."""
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
    """Return each tile's rank: as requested up to its shorter side, and zero if it is not dense."""
    shorter_sides = np.minimum.outer(tiles.row_blocks.sizes, tiles.column_blocks.sizes)
    return np.minimum(requested, shorter_sides) * dense


def diagonal_cores(ranks: HostInts, *, symmetric: bool) -> NDArray[np.bool_]:
    """Return a mask of the core blocks that a rotation of their bases makes diagonal.

    Only the diagonal of such a block needs to be stored.
    """
    if symmetric:
        return np.eye(len(ranks), dtype=bool)
    used = ranks > 0
    return used & (used.sum(axis=1, keepdims=True) == 1) & (used.sum(axis=0, keepdims=True) == 1)
