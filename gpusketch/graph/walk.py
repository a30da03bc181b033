"""The random walk on a graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backends.structures import Array, Sparse


class Walk(NamedTuple):
    """A random walk P = D^-1 W. It has the spectrum of N = D^-1/2 W D^-1/2, within [-1, 1]."""

    step: Callable[[Array, float], Array]
    """Given x and c, a new panel c P x."""
    roots: Array
    """The square roots of the degrees, as a column, with 1 for an isolated node."""
    linked: Array
    """A column that marks the nodes with an edge."""
    in_float64: Callable[[], Walk] | None = None
    transitions: Sparse | None = None
    """P, if it is sparse and in memory."""
    affinities: Sparse | None = None
    """Then also W, on the host."""
    localized: Callable[[], tuple[Walk, Array] | None] | None = None
    """The same walk with linked nodes close in number, and their old numbers, if that helps."""

    def symmetric_step(self, panel: Array) -> Array:
        return self.roots * self.step(panel / self.roots, 1.0)
