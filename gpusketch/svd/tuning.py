"""The tuning values of the randomized SVD."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SVDTuning:
    """The values that `plan_svd` decides by.

    A panel is a tall block of vectors, and its width is its number of columns. A step, or
    iteration, multiplies one panel by A and by A'.
    """

    # The accuracy that is reached when the caller names none.
    default_tol: float = 0.05
    """The relative error of each singular value. It matters where the spectrum is flat."""
    power_parity: int = 7
    """The default must match this many power steps, which is the most that scikit-learn takes."""
    pca_tol: float = 0.005
    """PCA's users read the variances, whose error is twice this."""
    pca_angle: float = 0.1
    """The sine of a component's error. It gives a cosine of 0.995, and 0.99 is promised."""
    tight_tol: float = 1e-4
    """A tolerance below this takes many steps, and leaves little room for rounding."""
    most_iterations: int = 300
    """The limit on wide steps when the caller sets none. Narrow ones may cover as many columns."""

    # Wide panels, which have a column for each wanted value.
    oversampling: int = 10
    """The least number of spare columns, as Halko, Martinsson and Tropp advise."""
    power_steps: int = 2
    """Power steps remove the bulk of the spectrum without storing a basis."""
    lanczos_steps: int = 2
    """With the power steps, these filter the spectrum more sharply than `power_parity` asks."""
    basis_panels: int = 4
    """The basis grows to this many panels, which bounds the memory, and restarts from half."""

    # Narrow panels, which take more steps and fewer multiplications.
    step_operations: int = 20
    """About how many operations one Lanczos step issues."""
    narrow_step_seconds: float = 1e-3
    """Narrow panels take several times as many steps, so issuing one must cost less than this."""
    least_narrow_work: float = 3e6
    """With fewer multiply-adds in a wide product, there is next to no arithmetic to save."""
    least_width: int = 4
    """The width for a smaller rank. It still shows when a value is repeated.

    Twice this width is the fastest up to four times this rank.
    """
    line_bytes: int = 64
    """Otherwise a row of a panel is whole cache lines, since a sparse product fetches no less."""
    values_per_column: int = 16
    """A large rank gets one column for this many values, which bounds the number of steps."""
    basis_per_value: int = 5
    """The basis has this many columns for each watched value, and a restart keeps two fifths."""
    spare_panels: int = 8
    """It has this many panels more, so that even a small rank takes many steps to a restart."""
    eigh_work: float = 5
    """A small eigenproblem of order n takes as long as this many times n^3 multiply-adds."""

    # The Gram matrix A'A, for a matrix with few columns.
    full_basis_widths: int = 3
    """With at most this many widths of columns, the Lanczos basis would be the whole space."""
    large_rank: int = 64
    """From this rank on, a tight tolerance refills a restarted basis many times at great cost."""
    large_rank_widths: int = 6
    """The whole space is then cheaper up to this many widths (twice as fast at rank 100)."""
    gram_widths: int = 14
    """Up to this many widths of columns, forming a dense A'A costs less than iterating on A."""
    gram_least_steps: int = 10
    """With at most this many Lanczos steps allowed, A'A is formed only for the whole space."""
    gram_tall: int = 4
    """A must also have this many rows for each column, or A'A is nearly as large as A."""
    gram_probes: int = 4
    """This many random vectors measure an error. One in 300 estimates is five times too low."""
    eigh_columns: int = 100
    """Up to this order A'A goes to a direct solver. Beyond it, Lanczos on A'A is cheaper."""
    cpu_eigh_columns: int = 500
    """On a CPU the direct solver finds only the wanted pairs, and is cheaper up to this order."""
    eigh_widths: int = 5
    """For a large rank, it is also cheaper up to this many widths."""
    pca_effort: int = 4
    """Components take this many times the iterations, which raises the limits on columns."""

    # Singular values that span a wide range.
    most_rounds: int = 3
    """Each round resolves at least a third of the digits, so three cover them all."""


TUNING = SVDTuning()
