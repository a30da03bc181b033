"""The settings of one run of block Lanczos. A plan chooses them, and the driver follows them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class NarrowRules:
    """The further settings of a run whose panels have fewer columns than there are values."""

    widest_range: float
    """The largest ratio of wanted eigenvalues that the run can resolve."""
    power_parity: int | None
    """If given, the result must also be as accurate as this many power steps would make it."""
    product_work: float
    """The multiply-adds of a product with one column."""
    step_overhead: float
    """The fixed cost of a step or of a convergence test, in multiply-adds."""
    eigh_work: float
    """The multiply-adds of a small eigenproblem, divided by the cube of its order."""


@dataclass(frozen=True)
class Iteration:
    """A run takes `power_steps` plain steps, and then Lanczos steps until it has converged."""

    width: int
    """The number of columns of a panel."""
    power_steps: int
    least_steps: int
    """The Lanczos step at which convergence is first tested."""
    most_steps: int
    watched: int
    """The number of Ritz values that are tested: those wanted, and more to show the gap below."""
    most_columns: int
    """The basis restarts before it would exceed this size."""
    kept_columns: int
    """A restart keeps this many of the best Ritz vectors."""
    tol: float | None
    """The relative error of the singular values at which to stop. With None there is no test."""
    angle: float | None = None
    """If given, each vector whose value stands apart must also have at most this sine of error."""
    narrow: NarrowRules | None = None

    def __str__(self) -> str:
        kind = "narrow" if self.narrow else "wide"
        return (
            f"Lanczos on {kind} panels of {self.width} columns ({self.power_steps} power steps, "
            f"then at most {self.most_steps} steps, to tol={self.tol})"
        )
