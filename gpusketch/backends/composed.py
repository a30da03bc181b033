"""Primitives that most back ends compose from their other primitives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import Reach, cells_by_distances
from .fused import copied, fused
from .qr import Padding, Pass, pass_by_products
from .structures import Array, Batch, Operand, stored, transposed
from .two_hops import by_gathering


class Composed:
    """The plain forms of the primitives that the `cpu` back end does in one kernel."""

    def widened(self, bits: Array, packing: str) -> Array:
        if packing == "bfloat16":
            return _in_upper_half(bits).view(np.float32)
        return copied(bits.view(packing), np.float32)

    def fuses_products(self, matrix: Operand, width: int) -> bool:
        return False

    def normal_product(
        self: Any, matrix: Operand, panel: Array, scale: float, mean: Array | None = None
    ) -> Array:
        image = self.product(matrix, panel, scale)
        if mean is not None:
            image = _less_product(image, mean[None], panel, scale)
        result = self.product(self.transpose(matrix), image, scale)
        if mean is not None:
            result = _less_product(result, mean[:, None], _column_sums(image), scale)
        return result

    def qr_pass(
        self,
        batch: Batch,
        panel: Array,
        against: Sequence[Array] = (),
        padding: Padding | None = None,
        rough: bool = False,
    ) -> Pass:
        return pass_by_products(self, batch, panel, against, padding, rough)

    def lanczos_step(
        self: Any, batch: Batch, image: Array, basis: Sequence[Array], coupling: Array
    ) -> tuple[Array, Pass]:
        corner = self.gram(batch, basis[-1], image)
        known, end = [corner], coupling.shape[2]
        while end:
            start = end - basis[-1 - len(known)].shape[1]
            known.insert(0, transposed(coupling[:, :, start:end]))
            end = start
        image = self.rotate(batch, basis[-len(known) :], _negated(known), add_to=image)
        return corner, self.qr_pass(batch, image, basis)

    def adjust_columns(
        self, panels: Sequence[Array], factors: Array | None, shifts: Array | None = None
    ) -> list[Array]:
        return _adjusted(list(panels), factors, shifts)

    def squared_norms_and_sum(
        self: Any, matrix: Operand, axis: int, unit: float
    ) -> tuple[Array, float]:
        with np.errstate(all="ignore"):
            return self.squared_norms(matrix, axis, unit), self.sum_squares(stored(matrix))

    def nearest_in_two_hops(
        self, points: Array, rows: Array, links: Array, hop: int, k: int
    ) -> tuple[Array, Array]:
        return by_gathering(self, points, rows, links, hop, k)

    def cells_in_reach(
        self, queries: Operand, centres: Array, first: int, gaps: Array, reach: Reach
    ) -> list[Array]:
        return cells_by_distances(self, queries, centres, first, gaps, reach)


@fused
def _in_upper_half(bits: Array) -> Array:
    return copied(bits, np.int32) << 16


@fused
def _negated(stacks: list[Array]) -> list[Array]:
    return [-stack for stack in stacks]


@fused
def _less_product(panel: Array, left: Array, right: Array, scale: float) -> Array:
    return (panel - scale * (left @ right)).astype(panel.dtype)


@fused
def _column_sums(panel: Array) -> Array:
    return panel.sum(axis=0, keepdims=True).astype(panel.dtype)


@fused
def _adjusted(panels: list[Array], factors: Array | None, shifts: Array | None) -> list[Array]:
    adjusted = []
    for panel in panels:  # A panel on Dask is replaced, and not changed.
        if factors is not None:
            panel *= factors
        if shifts is not None:
            panel += shifts
        adjusted.append(panel)
    return adjusted
