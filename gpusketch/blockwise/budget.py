"""Choosing the tiles' ranks so that a budget of floats lowers the error most."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..backends.structures import Array, HostInts, Tiles
from .layout import diagonal_cores, tile_ranks


class TooLittleMemory(ValueError):
    """The budget cannot hold even one singular vector."""


@dataclass(frozen=True)
class Budget:
    """The number of floats that may be stored, and the tiles to spend them on."""

    floats: int
    tiles: Tiles
    dense: NDArray[np.bool_]
    symmetric: bool

    def cost(self, ranks: HostInts) -> int:
        """Return the number of floats stored at these tile ranks, including the whole core."""
        heights, widths = self.tiles.row_blocks.sizes, self.tiles.column_blocks.sizes
        left = np.minimum(ranks.sum(axis=1), heights)
        right = np.minimum(ranks.sum(axis=0), widths)
        blocks = np.where(
            diagonal_cores(ranks, symmetric=self.symmetric), left[:, None], np.outer(left, right)
        )
        if self.symmetric:
            return int(left @ heights + np.triu(blocks).sum())
        return int(left @ heights + right @ widths + blocks.sum())

    def equal_ranks(self) -> HostInts:
        """Return the tiles' ranks at the largest common rank that fits the budget."""
        max_rank = int(self.at_rank(2**62).max())
        rank = bisect_right(
            range(1, max_rank + 1), self.floats, key=lambda k: self.cost(self.at_rank(k))
        )
        return self.at_rank(rank)

    def at_rank(self, rank: int) -> HostInts:
        """Return the tiles' ranks if every dense tile is asked for this one."""
        return tile_ranks(self.tiles, self.dense, np.full(self.dense.shape, rank))

    def best_ranks(self, energies: Array, available: HostInts) -> HostInts:
        """Return the ranks found by taking singular pairs in order of energy per float.

        energies[i, j, t] is the energy of pair t of tile (i, j), which has available[i, j] pairs.
        """
        heights, widths = self.tiles.row_blocks.sizes, self.tiles.column_blocks.sizes
        # A further pair also adds a row and a column to the core.
        prices = np.add.outer(heights, widths) + 2.0 * max(self.equal_ranks().sum(), 1)
        offered = np.triu(available) if self.symmetric else available
        i, j, t = np.nonzero(np.arange(energies.shape[2]) < offered[..., None])
        order = np.argsort(-energies[i, j, t] / prices[i, j], kind="stable")

        def ranks_of(chosen: Array | list[np.intp]) -> HostInts:
            ranks = np.zeros_like(available)
            np.add.at(ranks, (i[chosen], j[chosen]), 1)
            return np.maximum(ranks, ranks.T) if self.symmetric else ranks

        if not self.equal_ranks().any():
            # The budget is so small that some pairs may not fit even alone. Leave those out.
            order = order[[self.cost(ranks_of([pair])) <= self.floats for pair in order]]
        count = bisect_right(
            range(1, len(order) + 1), self.floats, key=lambda n: self.cost(ranks_of(order[:n]))
        )
        if not count:
            least = min(self.cost(ranks_of([pair])) for pair in np.flatnonzero(t == 0))
            raise TooLittleMemory(
                f"memory={self.floats} cannot hold one singular vector; it takes at least {least}."
            )
        return ranks_of(order[:count])
