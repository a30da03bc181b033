"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.cuda.runtime import to_host
from ..blockwise.approximation import ClusteredApproximation
from ..data.convert import unwrap

try:
    import matplotlib
except ImportError as error:
    raise ImportError("Plots need matplotlib; install gpusketch with the extra [plot].") from error

__all__ = ["block_structure", "embedding", "error_against_memory", "spectrum"]

_PIXELS, _MOST_POINTS = 400, 20_000


def block_structure(A: Any, approx: ClusteredApproximation, ax: Any = None) -> Any:
    """A's non-zeros with rows and columns in cluster order, and the factored blocks outlined."""
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Rectangle

    entries, ax = sp.coo_array(unwrap(to_host(A), "A")), _axes(ax)
    if entries.shape != approx.shape:
        raise ValueError(f"A has shape {entries.shape}, but the approximation {approx.shape}.")
    places, edges, bins = [], [], np.minimum(entries.shape, _PIXELS)
    for labels, indices, count in zip(
        (approx.row_labels, approx.col_labels),
        entries.coords,
        approx.dense_blocks.shape,
        strict=True,
    ):
        labels = to_host(labels)
        places.append(np.argsort(np.argsort(labels, kind="stable"))[indices])
        edges.append(np.cumsum([0, *np.bincount(labels, minlength=count)]))
    counts = np.histogram2d(places[0], places[1], bins, [(0, size) for size in entries.shape])[0]
    darkest = max(np.percentile(counts[counts > 0], 98), 1) if entries.nnz else 1
    ax.imshow(
        np.ma.masked_equal(counts, 0),
        cmap="Greys",
        norm=LogNorm(0.4, darkest),
        aspect="auto",
        extent=(0, entries.shape[1], entries.shape[0], 0),
        interpolation="antialiased",
    )
    for i, j in np.argwhere(approx.dense_blocks):
        corner, size = (edges[1][j], edges[0][i]), (np.diff(edges[1])[j], np.diff(edges[0])[i])
        ax.add_patch(Rectangle(corner, *size, fill=False, edgecolor="tab:red", linewidth=0.8))
    ax.set(
        xlabel="columns, by cluster",
        ylabel="rows, by cluster",
        title=f"{approx.dense_share:.0%} of the non-zeros lie in the factored blocks",
    )
    return ax


def error_against_memory(curves: Mapping[str, Iterable[Any]], ax: Any = None) -> Any:
    """One line per method, from its results or from (floats, relative error) pairs."""
    ax = _axes(ax)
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
    """Singular values, from an SVD result or an array; on a log scale if they span decades.

    A result that knows its error also shows the share of the variance explained up to each rank.
    That is variance about zero, unless the SVD was centred.
    """
    error = getattr(values, "relative_error", None)
    values, ax = np.asarray(to_host(getattr(values, "s", values))), _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, marker="o", markersize=4)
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
        shares, right = energies / energies[-1] * (1 - error**2), ax.twinx()
        right.plot(np.arange(1, len(values) + 1), shares, color="tab:orange")
        right.set_ylabel("explained variance, cumulative", color="tab:orange")
        right.set_ylim(0, 1.02)
        right.yaxis.set_major_formatter(matplotlib.ticker.PercentFormatter(1))
        ax.set_title(f"{len(values)} singular values explain {shares[-1]:.1%} of the variance")
    return ax


def embedding(points: Any, labels: Any, ax: Any = None) -> Any:
    """Points coloured by cluster; in more than two dimensions, on their first principal axes."""
    from ..svd.randomized import randomized_svd

    points, labels, ax = unwrap(to_host(points), "points"), np.asarray(to_host(labels)), _axes(ax)
    if labels.shape != points.shape[:1]:
        raise ValueError(f"There are {points.shape[0]} points but labels of shape {labels.shape}.")
    names = "dimension 1", "dimension 2"
    if points.shape[1] > 2 and len(labels) > 1:
        u, s, _ = randomized_svd(points, 2, center=True, random_state=0)
        points, names = u * s, ("principal axis 1", "principal axis 2")
    points = points.toarray() if sp.issparse(points) else points
    shown = np.random.default_rng(0).permutation(len(labels))[:_MOST_POINTS]
    clusters, codes = np.unique(labels, return_inverse=True)
    colours = matplotlib.colormaps["tab10" if len(clusters) <= 10 else "tab20"]
    heights = points[shown, 1] if points.shape[1] > 1 else codes[shown]
    ax.scatter(
        points[shown, 0],
        heights,
        c=colours(codes[shown] % colours.N),
        s=np.clip(2e4 / len(shown), 3, 30),
        linewidths=0,
    )
    ax.set(xlabel=names[0], ylabel=names[1] if points.shape[1] > 1 else "cluster")
    ax.set_title(f"{len(labels):,} points in {len(clusters):,} clusters")
    # An embedding's coordinates are tiny, and written out in full their labels would collide.
    ax.ticklabel_format(scilimits=(-2, 4), useOffset=False, useMathText=True)
    ax.locator_params(nbins=5)
    if len(clusters) <= colours.N:
        for code, cluster in enumerate(clusters):
            ax.scatter([], [], color=colours(code), label=str(cluster))
        ax.legend(title="cluster", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
