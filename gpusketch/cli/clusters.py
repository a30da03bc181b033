"""`gpusketch kmeans` and `gpusketch spectral`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import click
import numpy as np

from .. import metrics
from ..io.dataset import Dataset
from ..io.names import write_table
from ..kmeans.guarantees import kmeans_lower_bound
from .graphs import as_adjacency, largest_component_of, largest_component_option
from .options import choice
from .run import Run, computing_command, names_or_numbers

_OUTPUT = "Save the fitted model (.npz), or each row's cluster (.csv, .tsv)."
_SPARSE_POINTS = ("LIBSVM", "UCI bag of words", "10x folder", "10x HDF5 file", "AnnData file")
_clusters = click.option(
    "-k",
    "--clusters",
    "n_clusters",
    type=click.IntRange(1),
    required=True,
    help="Number of clusters.",
)
_metric = choice(
    "--metric",
    choices={"euclidean": "by distance", "cosine": "by direction, as suits embeddings and text"},
    default="euclidean",
    help="How points are compared.",
)


@computing_command(
    _OUTPUT,
    "the points, coloured by cluster",
    example="customers.csv -k 5 --standardize -o clusters.csv",
)
@_clusters
@click.option("--starts", "n_init", type=click.IntRange(1), default=5, help="Number of starts.")
@_metric
@click.option(
    "--standardize",
    is_flag=True,
    help="Give each column a deviation of one and, unless the matrix is sparse, a mean of zero.",
)
@choice(
    "--sketch",
    choices={
        "auto": "samples, checked on all the data",
        "none": "exact Lloyd steps",
        "sparsify": "a random share of the entries",
        "svd": "the leading singular directions",
        "projection": "random directions",
    },
    default="auto",
    help="What is clustered first.",
)
@click.option(
    "--density",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.3,
    help="For --sketch sparsify.",
)
@click.option(
    "--polish", type=click.IntRange(0), help="Lloyd steps on the original data after a sketch."
)
@choice(
    "--effort",
    choices={
        "low": "a small sample, unchecked",
        "normal": "within about 1% of exact k-means",
        "high": "further splits and merges on all the data",
    },
    default="normal",
    help="How hard --sketch auto searches.",
)
@click.option("--max-cluster-size", type=click.IntRange(1), help="The most rows in any cluster.")
@click.option(
    "--lower-bound", is_flag=True, help="Also compute an inertia that no clustering can beat."
)
def kmeans(run: Run, sketch: str, lower_bound: bool, standardize: bool, **options: Any) -> None:
    """Cluster the rows of a matrix by k-means."""
    from ..kmeans.estimator import KMeans

    if lower_bound and options["metric"] == "cosine":
        raise click.UsageError("--lower-bound applies only to --metric euclidean.")
    if options["effort"] != "normal" and sketch != "auto":
        raise click.UsageError("--effort applies only to --sketch auto.")
    data = run.read(packed=not standardize)
    run.describe(data)
    if standardize:
        data = replace(data, matrix=_standardized(data.matrix))
        run.report(
            "columns", "standardized, so the inertia and saved centres are too", standardized=True
        )
    model = KMeans(sketch=None if sketch == "none" else sketch, **options, **run.settings)
    run.timed(partial(model.fit, data.matrix), lambda model: model.device_)
    run.report("sketch", model.sketch_ or "none", sketch=model.sketch_)
    run.report("inertia", f"{model.inertia_:.6g}", inertia=model.inertia_)
    if lower_bound:
        bound = kmeans_lower_bound(data.matrix, model.n_clusters, **run.settings)
        run.report("lower bound", f"{bound:.6g}", lower_bound=bound)
    _finish(run, data, model, data.matrix)


@computing_command(
    _OUTPUT,
    "the embedding, coloured by cluster",
    example="graph.txt --undirected --largest-component -k 8 -o clusters.csv",
)
@_clusters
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
@_metric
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
    _finish(run, data, model, model.embedding_)


def _standardized(points: Any) -> Any:
    """Return the points with each column scaled to unit variance and, unless sparse, centred."""
    from sklearn.preprocessing import StandardScaler

    return StandardScaler(with_mean=not hasattr(points, "nnz")).fit_transform(points)


def _finish(run: Run, data: Dataset, model: Any, points: Any) -> None:
    """Report the clusters' sizes and agreement with any labels, then write and draw the outputs."""
    sizes = np.bincount(model.labels_, minlength=model.n_clusters)
    shown = " ".join(map(str, sizes[:20]))
    if len(sizes) > 20:
        shown += " ..."
    run.report("cluster sizes", shown, cluster_sizes=sizes)
    # Labels with many distinct values are regression targets, not classes.
    if data.labels is not None and len(np.unique(data.labels)) <= min(1000, len(data.labels) / 2):
        rate = metrics.clustering_rate(data.labels, model.labels_)
        run.report("matches labels", f"{rate:.1%}", clustering_rate=rate)
    lines = zip(names_or_numbers(data.row_names, len(model.labels_)), model.labels_, strict=True)
    save = partial(model.save, row_names=data.row_names, col_names=data.col_names)
    run.write(
        partial(write_table, header=["name", "cluster"], rows=lines) if run.wants_table else save
    )
    run.draw(lambda plot, ax: plot.embedding(points, model.labels_, ax))
