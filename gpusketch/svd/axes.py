"""Finding as many principal axes as a count, a share of the variance or Minka's rule asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..core.log import info
from ..core.options import check_choice, check_int, check_rank
from ..data.jobs import Job
from ..linalg.operators import Operator
from .dimension import likeliest_rank
from .driver import svd_in_subspace, truncated_svd
from .plan import SVDOptions
from .randomized import warn_if_unconverged
from .result import SVDResult
from .variances import resolved_components

# The rank that is tried first for a share of the variance.
_FIRST_GUESS = 32


class Axes(NamedTuple):
    """Principal axes as rows on the host, and the lengths of their images under an operator."""

    axes: Array
    values: Array
    total: float
    """The operator's squared norm."""
    n_iter: int


def principal_axes(
    job: Job, operator: Operator, rows: int, wanted: float | str, options: SVDOptions
) -> Axes:
    """Return the axes that `n_components=wanted` asks for.

    The operator has the singular values and right vectors of so many centred `rows`.
    """
    n = operator.shape[1]
    total = (operator.norm or 0.0) ** 2
    solve = partial(_solved, job, operator, options)
    if isinstance(wanted, str):
        check_choice("n_components", wanted, ["mle"])
        if rows < n:
            raise ValueError("n_components='mle' is only supported if n_samples >= n_features.")
        svd = solve(n)
        rounding = max(10 * float(np.finfo(operator.dtype).eps) ** 2 * n, 1e-15)
        resolved = resolved_components(job.backend.to_host(svd.Vt), svd.s**2, 0.0, rounding)
        k = likeliest_rank(svd.s**2, resolved, rows)
    elif isinstance(wanted, Integral) or not isinstance(wanted, Real):
        k = check_int("n_components", wanted, 0)
        svd = solve(check_rank("n_components", k or 1, (rows, n)))
    elif 0 < float(wanted) < 1:
        svd, k = _for_share(solve, min(rows, n), total, float(wanted))
    else:
        raise ValueError(f"n_components must be a count, or a share below 1; got {wanted}.")
    return Axes(job.backend.to_host(svd.Vt)[:k], svd.s[:k], total, svd.n_iter)


def _for_share(
    solve: Callable[[int], SVDResult], most: int, total: float, share: float
) -> tuple[SVDResult, int]:
    """Return axes that explain this share of the variance, and how many of them it takes."""
    goal = share * total
    k = min(_FIRST_GUESS, most)
    while True:
        svd = solve(k)
        reached = (svd.s**2).cumsum()
        if reached[-1] > goal or k == most or not svd.s[-1]:
            break
        info("PCA: %d components explain less than %g of the variance", k, share)
        # No further component explains more than the last.
        least_further = (goal - reached[-1]) / svd.s[-1] ** 2
        k = int(min(max(2 * k, k + 1.5 * least_further), most))
    if not goal:
        return svd, 1
    return svd, min(int(np.searchsorted(reached, goal, "right")) + 1, k)


def _solved(job: Job, operator: Operator, options: SVDOptions, k: int) -> SVDResult:
    """Return k axes as Vt, and the lengths of their images at the operator's scale."""
    backend = job.backend
    m, n = operator.shape[:2]
    job.check_floats("This PCA", 2 * n * k, operator.dtype)
    options = replace(options, needs_u=False)
    svd = truncated_svd(backend, job.streams, operator, k, options)
    warn_if_unconverged(svd, options)
    if m >= n:
        return svd
    # The iteration ran on the transpose, and one more product makes the scores uncorrelated.
    axes = svd_in_subspace(backend, job.streams, operator, svd.Vt.T, k, aligned=False)
    return replace(axes, n_iter=svd.n_iter)
