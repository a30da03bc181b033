"""What work costs on each back end. The plans choose between methods by these figures."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """Rough times in seconds. Only their ratios matter.

    They are fixed, and not measured at run time, so that results depend neither on the number of
    threads nor on the machine's load.
    """

    operation: float
    """The time to issue one primitive or array operation, however small."""
    multiply_add: float
    """The time of one multiply-add in a large dense product."""
    streamed_byte: float = 1e-8
    """The time to fetch one byte of a matrix that every pass reads from a disk or a network."""

    def overhead(self, operations: int) -> float:
        """Return how many multiply-adds could be done in the time it takes to issue operations."""
        return operations * self.operation / self.multiply_add


# The NumPy reference shares these, so that it takes the same decisions as the C++ kernels.
CPU_COSTS = Costs(operation=5e-6, multiply_add=1e-11)
# CuPy takes about this long to issue an operation. The arithmetic has not been timed on a card.
GPU_COSTS = Costs(operation=6e-5, multiply_add=4e-13)
