"""`gpusketch spectral`."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from .. import metrics
from .clusters import OUTPUT, metric_option, report_clusters
from .graphs import as_adjacency, largest_component_of, largest_component_option
from .options import choice
from .run import Run, computing_command

_SPARSE_POINTS = (
    *("LIBSVM", "UCI bag of words", "10x folder", "10x HDF5 file"),
    *("AnnData file", "loom file"),
)


@computing_command(
    OUTPUT,
    "the embedding, coloured by cluster",
    example="graph.txt --undirected --largest-component -k 8 -o clusters.csv",
)
@click.option(
    "-k",
    "--clusters",
    "n_clusters",
    type=click.IntRange(1),
    required=True,
    help="Number of clusters.",
)
@choice(
    "--affinity",
    choices={
        "nearest_neighbors": "each point to its nearest, the default for points",
        "rbf": "all pairs, by a Gaussian of one width",
        "self_tuning": "all pairs, with a width for each point",
        "precomputed": "the file is the graph, the default for graphs",
    },
    help="What is linked.",
)
@click.option(
    "--neighbors", "n_neighbors", type=click.IntRange(2), default=10, help="For nearest_neighbors."
)
@metric_option
@click.option("--exact-neighbors", is_flag=True, help="Never approximate the nearest neighbours.")
@click.option("--gamma", type=click.FloatRange(0), help="For rbf.  [default: from the data]")
@click.option(
    "--n-iter", type=click.IntRange(0), help="Use this many of the paper's power iterations."
)
@choice(
    "--normalize",
    choices={"degree": "by the root of the degree", "rows": "to length one", "none": "not at all"},
    default="degree",
    help="How the embedding's rows are scaled.",
)
@largest_component_option
def spectral(
    run: Run, affinity: str | None, normalize: str, largest_component: bool, **options: Any
) -> None:
    """Cluster a graph, or points, by their leading eigenvectors."""
    from ..spectral.estimator import SpectralClustering

    data = run.read()
    given = affinity
    square = data.matrix.shape[0] == data.matrix.shape[1] and "bipartite" not in data.kind
    if affinity is None:
        data = as_adjacency(data)
        is_graph = square and hasattr(data.matrix, "nnz") and data.kind not in _SPARSE_POINTS
        if is_graph:
            affinity = "precomputed"
        elif options["gamma"] is None:
            affinity = "nearest_neighbors"
        else:
            affinity = "rbf"
    if affinity == "precomputed" and data.kind.startswith("directed"):
        raise ValueError("The graph is directed; --undirected reads each edge both ways.")
    if largest_component:
        if affinity != "precomputed" or not square:
            raise ValueError("--largest-component needs a graph, and these rows are points.")
        data = largest_component_of(data)
    run.describe(data)
    run.report("affinity", affinity, affinity=affinity)
    model = SpectralClustering(
        affinity=affinity if given or affinity == "precomputed" else "auto",
        normalize=None if normalize == "none" else normalize,
        **options,
        **run.settings,
    )
    run.timed(partial(model.fit, data.matrix), lambda model: model.device_)
    graph = data.matrix if affinity == "precomputed" else model.affinity_matrix_
    if graph is not None:
        cut = metrics.normalized_cut(graph, model.labels_)
        run.report("normalised cut", f"{cut:.4f}", normalized_cut=cut)
    report_clusters(run, data, model.labels_, model.n_clusters, model)
    run.draw(lambda plot, ax: plot.embedding(model.embedding_, model.labels_, ax))
