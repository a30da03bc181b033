"""The tuning values of the clustered SVD."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BlockTuning:
    # Choosing the number of clusters under a budget.
    first_count: float = 2.0
    """The search starts at this many times the balanced count, as a large core mostly pays."""
    least_gain: float = 0.06
    """After a doubling that gains a smaller share of the energy, the next seldom gains any."""
    draft_loss: float = 0.04
    """A quick draft seldom captures less than a full attempt by a larger share than this."""

    # Moving nodes between clusters.
    most_round_work: float = 1e7
    """Up to this many multiply-adds a round, all rounds take under a tenth of a second."""
    most_rounds: int = 8
    """Later rounds seldom lower the error."""
    least_improvement: float = 1e-6
    """A smaller change in the relative error or energy may be rounding, and moves nothing."""


TUNING = BlockTuning()
