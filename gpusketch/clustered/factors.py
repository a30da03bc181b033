"""The stored form of a clustered approximation: only the floats that carry information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.structures import Array, HostInts, Partition
from ..lowrank.small import leading, transposed


@dataclass(frozen=True, eq=False)
class Side:
    """A block-diagonal basis: block after block, each C-ordered with ranks[b] columns."""

    partition: Partition
    ranks: HostInts
    values: Array

    @classmethod
    def pack(cls, xp: Any, partition: Partition, ranks: HostInts, panel: Array) -> Side:
        full = (ranks == panel.shape[1]).all()
        values = panel.ravel() if full else panel[_entries(xp, partition, ranks, panel.shape[1])]
        return cls(partition, ranks, values)

    def moved(self, move: Callable[[Array], Array]) -> Side:
        labels, order, position, blocks = self.partition
        partition = Partition(move(labels), move(order), move(position), blocks)
        return Side(partition, self.ranks, move(self.values))

    @property
    def width(self) -> int:
        return max(int(self.ranks.max()), 1)

    def panel(self, xp: Any) -> Array:
        """Padded with zeros to one width; a view when the ranks are equal."""
        shape = self.partition.blocks.rows, self.width
        if (self.ranks == self.width).all():
            return self.values.reshape(shape)
        panel = xp.zeros(shape, self.values.dtype)
        panel[_entries(xp, self.partition, self.ranks, self.width)] = self.values
        return panel


def _entries(xp: Any, partition: Partition, ranks: HostInts, width: int) -> Array:
    return leading(xp, ranks, width)[partition.labels[partition.order]]


@dataclass(frozen=True, eq=False)
class Factors:
    """U S V'. A symmetric matrix has one basis (`right is left`) and no core below the diagonal."""

    left: Side
    right: Side
    diagonal: NDArray[np.bool_]
    """The core blocks of which only the diagonal is stored."""
    core_values: Array

    @property
    def symmetric(self) -> bool:
        return self.right is self.left

    @property
    def n_floats(self) -> int:
        bases = self.left.values.size + (0 if self.symmetric else self.right.values.size)
        return int(bases + self.core_values.size)

    def moved(self, move: Callable[[Array], Array]) -> Factors:
        """With every array passed through `move`, to or from a GPU."""
        left = self.left.moved(move)
        right = left if self.symmetric else self.right.moved(move)
        return replace(self, left=left, right=right, core_values=move(self.core_values))

    def core(self, xp: Any) -> Array:
        """Block (i, j) at [i, j], padded with zeros to the bases' widths."""
        stored = stored_core_entries(xp, self.left, self.right, self.diagonal)
        core = xp.zeros(stored.shape, self.core_values.dtype)
        core[stored] = self.core_values
        return xp.where(stored, core, transposed(core.swapaxes(0, 1))) if self.symmetric else core


def stored_core_entries(xp: Any, left: Side, right: Side, diagonal: NDArray[np.bool_]) -> Array:
    blocks = np.triu(np.ones_like(diagonal)) if right is left else np.ones_like(diagonal)
    on_diagonal = xp.eye(left.width, right.width, dtype=bool)
    stored = xp.asarray(blocks & ~diagonal)[:, :, None, None] | (
        xp.asarray(diagonal)[:, :, None, None] & on_diagonal
    )
    stored &= leading(xp, left.ranks, left.width)[:, None, :, None]
    stored &= leading(xp, right.ranks, right.width)[None, :, None, :]
    return stored
