"""Choosing how to compute a truncated SVD, from the shapes, the options and the costs alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends.costs import Costs, simd_width
from ..core.options import check_int, check_real
from ..linalg.iteration import Iteration, NarrowRules
from ..linalg.operators import OperatorShape
from ..linalg.stopping import APART
from .tuning import TUNING


@dataclass(frozen=True)
class SVDOptions:
    """What the caller asks for. `randomized_svd` describes the first three."""

    tol: float | None = None
    n_iter: int | None = None
    oversampling: int | None = None
    pca: bool = False
    """Whether the default accuracy must hold for each vector too. `tol` or `n_iter` replaces it."""
    needs_u: bool = True
    """Whether the left vectors are wanted. `PCA` does without them, and fixes its own signs."""

    @classmethod
    def checked(cls, tol: Any, n_iter: Any, oversampling: Any, *, pca: bool) -> SVDOptions:
        """Return a caller's options as plain numbers, or raise an error that names the bad one."""
        return cls(
            None if tol is None else check_real("tol", tol, 0),
            None if n_iter is None else check_int("n_iter", n_iter, 0),
            None if oversampling is None else check_int("oversampling", oversampling, 0),
            bool(pca),
        )


@dataclass(frozen=True)
class SVDPlan:
    """The ways to find the right singular vectors. They are tried in this order."""

    gram: bool
    """Whether to take the eigenvectors of A'A. That fails if squaring costs a value its digits."""
    gram_iteration: Iteration | None
    """The run of Lanczos that finds them, or None for a direct solver."""
    gram_range: float
    """If the wanted eigenvalues of A'A span more than this factor, its error must be measured."""
    gram_errors: tuple[float, float] | None
    """The limits on that, as `gram.relative_errors` gives it. Without any, A'A is then given up."""
    stops_at_gram: bool
    """Whether its eigenpairs are the whole answer, which spares a second pass over A."""
    narrow: Iteration | None
    """A run on narrow panels. It fails on repeated values, and on too wide a range of them."""
    wide: Iteration | None
    """The run that always serves, or None if A has so few columns that it is factored whole."""
    tol: float
    resolved_range: float
    """Values more than this factor below the largest are left to a further round."""

    def __str__(self) -> str:
        ways = []
        if self.gram:
            ways.append(f"the Gram matrix, by {self.gram_iteration or 'a direct solver'}")
        if self.narrow:
            ways.append(str(self.narrow))
        ways.append(str(self.wide or "a QR of the whole matrix"))
        return "; failing that, ".join(ways)


def plan_svd(shape: OperatorShape, k: int, options: SVDOptions, costs: Costs) -> SVDPlan:
    """Return the plan for the k leading singular triplets of a tall or square operator.

    A matrix with few columns goes through A'A. Any other is iterated on: by narrow panels where a
    step is cheap to issue, as for a matrix in the CPU's memory, and otherwise by wide ones.
    """
    wide = _wide_run(k, options)
    assert wide.tol is not None
    tight = wide.tol < TUNING.tight_tol
    many_steps = wide.most_steps > TUNING.gram_least_steps
    step_seconds = TUNING.step_operations * costs.operation
    cheap_steps = shape.work is not None and step_seconds <= TUNING.narrow_step_seconds
    # The eigenvalues of A'A have only half the digits, which is too few for tol=0.
    stops_at_gram = shape.dense and not options.needs_u and wide.tol > 0

    # With so few columns, the whole space costs no more than a basis within it.
    whole_widths = TUNING.full_basis_widths
    if many_steps and tight and k >= TUNING.large_rank and (shape.dense or not cheap_steps):
        whole_widths = TUNING.large_rank_widths
        if shape.dense and not cheap_steps:  # One pass then replaces many expensive ones.
            whole_widths *= 2
    elif not (many_steps or stops_at_gram):
        whole_widths = min(wide.least_steps + 1, whole_widths)
    whole = shape.columns <= whole_widths * wide.width

    effort = 1 if wide.angle is None else TUNING.pca_effort
    most_columns = min(effort * TUNING.gram_widths * wide.width, shape.rows / TUNING.gram_tall)
    gram = whole or (shape.dense and many_steps and shape.columns <= most_columns)
    gram_iteration = None
    most_direct = effort * TUNING.eigh_columns
    if not costs.launches_dominate:
        most_direct = max(TUNING.cpu_eigh_columns, effort * TUNING.eigh_widths * wide.width)
    if gram and not whole and shape.columns > most_direct:
        # A step on A'A is cheap, so it takes one more power step.
        gram_iteration = replace(wide, power_steps=wide.power_steps + 1)

    narrow = None
    if cheap_steps and not whole and options.n_iter is None and options.oversampling is None:
        narrow = _narrow_run(shape, k, options, wide, costs)

    # A'A loses the values below sqrt(eps) of the largest. Just above that a value has few digits,
    # so a tight tolerance resolves a narrower range.
    limits = np.finfo(shape.dtype)
    resolved_bits = limits.nmant // TUNING.most_rounds + 1 if tight else limits.nmant // 2
    return SVDPlan(
        gram=gram,
        gram_iteration=gram_iteration,
        gram_range=float(limits.eps) ** -0.5,
        gram_errors=_gram_errors(wide) if shape.dense and not tight else None,
        stops_at_gram=stops_at_gram,
        narrow=narrow,
        wide=None if whole else wide,
        tol=wide.tol,
        resolved_range=2.0**resolved_bits,
    )


def sketch_width(rank: int, oversampling: int | None) -> int:
    """Return the width of a wide panel for this rank."""
    if oversampling is not None:
        return rank + oversampling
    return simd_width(rank + TUNING.oversampling)


def wide_iteration(
    width: int,
    power_steps: int,
    least_steps: int,
    most_steps: int,
    tol: float | None = None,
    angle: float | None = None,
) -> Iteration:
    """Return the settings of a run on wide panels with these steps."""
    most_columns = TUNING.basis_panels * width
    return Iteration(
        width=width,
        power_steps=power_steps,
        least_steps=least_steps,
        most_steps=most_steps,
        watched=width,
        most_columns=most_columns,
        kept_columns=most_columns // 2,
        tol=tol,
        angle=angle,
    )


def _gram_errors(run: Iteration) -> tuple[float, float]:
    """Return the errors of A'A that leave its values, and its vectors, as accurate as the run's."""
    assert run.tol is not None
    tol = min(run.tol, TUNING.pca_tol)  # The default must also match power steps.
    return 2 * tol, 2 * tol if run.angle is None else run.angle * APART


def _wide_run(k: int, options: SVDOptions) -> Iteration:
    """Return the run on wide panels that gives the accuracy, or takes the steps, asked for."""
    width = sketch_width(k, options.oversampling)
    iterations = TUNING.most_iterations if options.n_iter is None else options.n_iter
    power = min(max(iterations - TUNING.lanczos_steps, 0), TUNING.power_steps)
    most = iterations - power
    if options.tol is not None:
        return wide_iteration(width, power, 1, most, options.tol)
    if options.n_iter is not None:  # The one test, at the end, only reports on the result.
        return wide_iteration(width, power, most, most, TUNING.default_tol)
    least = TUNING.lanczos_steps
    if options.pca:
        return wide_iteration(width, power, least, most, TUNING.pca_tol, TUNING.pca_angle)
    return wide_iteration(width, power, least, most, TUNING.default_tol)


def _narrow_run(
    shape: OperatorShape, k: int, options: SVDOptions, wide: Iteration, costs: Costs
) -> Iteration | None:
    """Return the run on narrow panels, or None if its further steps would cost too much."""
    assert wide.tol is not None
    assert shape.work is not None
    watched = k + TUNING.oversampling + 1
    overhead = costs.overhead(TUNING.step_operations)
    few_steps = wide.tol >= TUNING.tight_tol and wide.angle is None
    if few_steps and watched * shape.work < TUNING.least_narrow_work:
        return None
    width = _narrow_width(shape, k)
    most_columns = TUNING.basis_per_value * watched + TUNING.spare_panels * width
    most_columns = min(most_columns, shape.columns - 2 * width)
    if most_columns < 2 * (watched + width):
        return None
    # Without power steps, the projection errs by a rounding of the largest eigenvalue. That must
    # stay well within the residual that the tolerance allows, which limits the eigenvalues' range.
    residual = math.sqrt(min(wide.tol, TUNING.default_tol))
    rules = NarrowRules(
        widest_range=max(3e-3 * residual / float(np.finfo(shape.dtype).eps), 100),
        power_parity=TUNING.power_parity if options.tol is None else None,
        product_work=shape.work,
        step_overhead=overhead,
        eigh_work=TUNING.eigh_work,
    )
    return Iteration(
        width=width,
        power_steps=0,
        least_steps=math.ceil((2 * k + TUNING.oversampling) / width) + 2,
        most_steps=wide.most_steps * math.ceil(watched / width),
        watched=watched,
        most_columns=most_columns,
        kept_columns=max(2 * most_columns // TUNING.basis_per_value, watched),
        tol=wide.tol,
        angle=wide.angle,
        narrow=rules,
    )


def _narrow_width(shape: OperatorShape, k: int) -> int:
    if k < TUNING.least_width:
        return TUNING.least_width
    if k < 4 * TUNING.least_width:
        return 2 * TUNING.least_width
    line = TUNING.line_bytes // shape.dtype.itemsize
    lines = max(round(k / (TUNING.values_per_column * line)), 1)
    if shape.dense and k > 2 * line:  # A dense product needs two lines to fill its registers.
        lines = max(lines, 2)
    return lines * line
