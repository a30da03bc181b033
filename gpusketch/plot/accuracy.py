"""Plots of how much of a matrix a low-rank approximation captures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np

from ..backends.cuda.runtime import to_host
from ._axes import given_or_new


def error_against_memory(curves: Mapping[str, Iterable[Any]], ax: Any = None) -> Any:
    """Plot the relative error against the number of floats stored, with one line per method.

    `curves` maps each method's name to its results, or to (floats, relative error) pairs.
    """
    ax = given_or_new(ax)
    for name, results in curves.items():
        points = sorted(
            (r.n_floats, r.relative_error) if hasattr(r, "n_floats") else tuple(r) for r in results
        )
        ax.plot(*zip(*points, strict=True), marker="o", markersize=4, label=name)
    ax.set(xlabel="floats stored", ylabel="relative error", title="Error against memory")
    ax.xaxis.set_major_formatter(matplotlib.ticker.EngFormatter(sep=""))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def spectrum(values: Any, ax: Any = None) -> Any:
    """Plot the singular values of an SVD result, or an array of them.

    The scale is logarithmic if they are positive and span more than two decades. If a result has a
    relative error, the plot also shows the share of the variance explained up to each rank. That
    is the variance about zero, unless the SVD was centred.
    """
    error = getattr(values, "relative_error", None)
    values = np.asarray(to_host(getattr(values, "s", values)))
    ax = given_or_new(ax)
    ranks = np.arange(1, len(values) + 1)
    ax.plot(ranks, values, marker="o", markersize=4)
    ax.set(
        xlabel="index",
        ylabel="singular value",
        title="Singular values",
        yscale="log" if 0 < 100 * values.min() < values.max() else "linear",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if error is not None and values.any():
        energies = np.cumsum((values / values.max()).astype(np.float64) ** 2)
        shares = energies / energies[-1] * (1 - error**2)
        right = ax.twinx()
        right.plot(ranks, shares, color="tab:orange")
        right.set_ylabel("explained variance, cumulative", color="tab:orange")
        right.set_ylim(0, 1.02)
        right.yaxis.set_major_formatter(matplotlib.ticker.PercentFormatter(1))
        ax.set_title(f"{len(values)} singular values explain {shares[-1]:.1%} of the variance")
    return ax
