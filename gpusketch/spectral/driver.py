"""The steps of spectral clustering. `plan.py` makes the choices that need no data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.indexing import taken
from ..backends.structures import Array
from ..core.log import info, stage
from ..data.jobs import Job
from ..data.matrix import Matrix
from ..data.points import Points
from ..graph.affinity import AffinityGraph, affinity_graph, given_graph
from ..graph.heat_kernel import HeatKernel
from ..graph.linking import graph_of_distances, neighbour_graph
from ..graph.neighbours import Recall
from .assigning import discretized_labels, pivoted_labels
from .embedding import GRAPH_REMEDY, embed, warn_of_components
from .labels import cluster_rows, with_lower_cut, with_none_empty
from .plan import SpectralOptions, SpectralPlan, plan_spectral
from .tuning import TUNING


class Clusters(NamedTuple):
    labels: Array
    embedding: Array
    affinities: Any
    """The affinity matrix, unless the caller gave it or it was too large to store."""


class _Built(NamedTuple):
    graph: AffinityGraph
    affinities: Any
    remedy: str
    """The advice for a graph with too many components."""
    nodes: Array | None = None
    """Each row's node, if equal rows share one."""


def spectral_clusters(job: Job, matrix: Matrix, options: SpectralOptions) -> Clusters:
    """Return the clusters of the matrix's rows, which are points or a graph's nodes.

    Each component of the graph gives one eigenvector, and the eigensolver finds the rest. k-means
    then labels the embedding's rows, and starts on a sample if there are many.
    """
    points = Points(job.backend, matrix.rows)
    plan = plan_spectral(points.shape, options, job.backend.costs)
    info("spectral plan for %s, k=%d: %s", points.shape, options.n_clusters, plan)

    with stage("spectral: the graph of %d rows, and its components", points.count):
        built = _build_graph(job, matrix, options, plan)
    warn_of_components(job.backend, built.graph.components, options.n_clusters, built.remedy)
    embedding = embed(job, built.graph, options.embedding)
    with stage("spectral: labels of %d nodes", len(embedding)):
        labels = _assign_labels(job, built.graph, embedding, options, plan)

    if built.nodes is not None:
        return Clusters(taken(labels, built.nodes), taken(embedding, built.nodes), built.affinities)
    return Clusters(labels, embedding, built.affinities)


def neighbour_recall(job: Job, *, exact: bool) -> Recall | None:
    """Return the recall that lets a search for neighbours be approximate, unless `exact`."""
    rng = np.random.default_rng(job.streams.seed)
    return None if exact else Recall(TUNING.least_recall, rng, TUNING.aimed_recall)


def _build_graph(job: Job, matrix: Matrix, options: SpectralOptions, plan: SpectralPlan) -> _Built:
    backend = job.backend
    groups = max(options.n_clusters, options.embedding.dims)
    if plan.graph == "neighbours":
        linked = neighbour_graph(
            Points(backend, matrix.rows),
            options.n_neighbors,
            groups,
            plan.search,
            neighbour_recall(job, exact=options.exact_neighbors),
            adapt=plan.adapts,
        )
        graph = affinity_graph(backend, linked.merged)
        return _Built(graph, linked.matrix, "Use more neighbours", linked.nodes)
    if plan.graph == "given affinities":
        return _Built(given_graph(job.streams, matrix), None, GRAPH_REMEDY)
    if plan.graph == "given distances":
        given = backend.to_host(job.unwrap(job.source.given, "X"))
        W = graph_of_distances(backend, given, options.n_neighbors)
        return _Built(affinity_graph(backend, W), W, "Use more neighbours")
    if plan.graph == "heat kernel":
        heat = HeatKernel(
            matrix, options.gamma, groups, self_tuning=options.affinity == "self_tuning"
        )
        return _Built(heat.graph(), heat.stored, "Use affinity='rbf' with a smaller gamma")
    kernel = _scikit_learns_kernel(job, matrix, options)
    graph = given_graph(job.streams, kernel)
    return _Built(graph, kernel.unscale_entries(kernel.data), "Widen the kernel")


def _scikit_learns_kernel(job: Job, matrix: Matrix, options: SpectralOptions) -> Matrix:
    from sklearn.metrics.pairwise import pairwise_kernels

    job.check_floats("This affinity matrix", matrix.shape[0] ** 2, matrix.dtype)
    rows = job.backend.to_host(matrix.unscale_entries(matrix.rows))
    W = pairwise_kernels(rows, metric=options.affinity, filter_params=True, **options.kernel_params)
    return job.matrix(W, "the kernel")


def _assign_labels(
    job: Job, graph: AffinityGraph, embedding: Array, options: SpectralOptions, plan: SpectralPlan
) -> Array:
    backend = job.backend
    k = options.n_clusters
    info("Computing label assignment using %s", plan.labels)  # These are scikit-learn's words.
    # With k components that have edges, the eigenvectors only mark those. The fixed iteration of
    # `n_iter` does not give eigenvectors, so its embedding is always clustered.
    if graph.components.linked >= k and options.embedding.n_iter is None:
        info("spectral: the largest components get a cluster each, and the rest share the last")
        return _capped(graph.components.labels, k - 1)
    if plan.labels == "kmeans":
        labels = with_none_empty(backend, cluster_rows(job, embedding, k, options.n_init), k)
        return with_lower_cut(backend, graph.walk, labels, k) if plan.lowers_cut else labels
    rows = backend.to_host(embedding)
    if plan.labels == "cluster_qr":
        labels = pivoted_labels(rows)
    else:
        labels = discretized_labels(rows, job.streams.host_generator())
    return with_none_empty(backend, backend.load(labels.astype(np.int32)), rows.shape[1])


@fused
def _capped(labels: Array, last: int) -> Array:
    return np.minimum(labels, last).astype(np.int32)
