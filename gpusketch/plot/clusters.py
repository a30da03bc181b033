"""Plots of clusters: the blocks of a reordered matrix, and labelled points."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
import scipy.sparse as sp

from ..backends.cuda.runtime import to_host
from ..blockwise.approximation import ClusteredApproximation
from ..data.convert import unwrap
from ._axes import given_or_new

# A matrix's non-zeros are counted in at most this many bins along each side.
_MAX_BINS = 400
# A scatter plot of more points than this shows a random sample of them.
_MAX_POINTS = 20_000


def block_structure(A: Any, approx: ClusteredApproximation, ax: Any = None) -> Any:
    """Plot A's non-zeros with rows and columns in cluster order, outlining the factored blocks."""
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Rectangle

    entries = sp.coo_array(unwrap(to_host(A), "A"))
    ax = given_or_new(ax)
    if entries.shape != approx.shape:
        raise ValueError(f"A has shape {entries.shape}, but the approximation {approx.shape}.")
    m, n = entries.shape
    row_clusters, column_clusters = approx.dense_blocks.shape
    rows, row_edges = _in_cluster_order(entries.row, approx.row_labels, row_clusters)
    columns, column_edges = _in_cluster_order(entries.col, approx.col_labels, column_clusters)
    counts = np.histogram2d(rows, columns, np.minimum((m, n), _MAX_BINS), [(0, m), (0, n)])[0]
    darkest = max(np.percentile(counts[counts > 0], 98), 1) if entries.nnz else 1
    ax.imshow(
        np.ma.masked_equal(counts, 0),
        cmap="Greys",
        norm=LogNorm(0.4, darkest),
        aspect="auto",
        extent=(0, n, m, 0),
        interpolation="antialiased",
    )
    heights = np.diff(row_edges)
    widths = np.diff(column_edges)
    for i, j in np.argwhere(approx.dense_blocks):
        corner = (column_edges[j], row_edges[i])
        ax.add_patch(
            Rectangle(corner, widths[j], heights[i], fill=False, edgecolor="tab:red", linewidth=0.8)
        )
    ax.set(
        xlabel="columns, by cluster",
        ylabel="rows, by cluster",
        title=f"{approx.dense_share:.0%} of the non-zeros lie in the factored blocks",
    )
    return ax


def _in_cluster_order(indices: Any, labels: Any, n_clusters: int) -> tuple[Any, Any]:
    """Return the indices' positions after a sort by label, and the edges of the clusters."""
    labels = to_host(labels)
    positions = np.argsort(np.argsort(labels, kind="stable"))[indices]
    edges = np.cumsum([0, *np.bincount(labels, minlength=n_clusters)])
    return positions, edges


def embedding(points: Any, labels: Any, ax: Any = None) -> Any:
    """Plot points coloured by cluster.

    Points of more than two dimensions are projected onto their first two principal axes.
    """
    from ..svd.randomized import randomized_svd

    points = unwrap(to_host(points), "points")
    labels = np.asarray(to_host(labels))
    ax = given_or_new(ax)
    if labels.shape != points.shape[:1]:
        raise ValueError(f"There are {points.shape[0]} points but labels of shape {labels.shape}.")
    axis_names = "dimension 1", "dimension 2"
    if points.shape[1] > 2 and len(labels) > 1:
        u, s, _ = randomized_svd(points, 2, center=True, random_state=0)
        points = u * s
        axis_names = "principal axis 1", "principal axis 2"
    points = points.toarray() if sp.issparse(points) else points
    shown = np.random.default_rng(0).permutation(len(labels))[:_MAX_POINTS]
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
    ax.set(xlabel=axis_names[0], ylabel=axis_names[1] if points.shape[1] > 1 else "cluster")
    ax.set_title(f"{len(labels):,} points in {len(clusters):,} clusters")
    # An embedding's coordinates are tiny, and their tick labels would collide if written in full.
    ax.ticklabel_format(scilimits=(-2, 4), useOffset=False, useMathText=True)
    ax.locator_params(nbins=5)
    if len(clusters) <= colours.N:
        for code, cluster in enumerate(clusters):
            ax.scatter([], [], color=colours(code), label=str(cluster))
        ax.legend(title="cluster", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
