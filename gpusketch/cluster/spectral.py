"""Spectral clustering as a scikit-learn estimator."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import validate_data

from ..archive import SaveableEstimator
from ..backends.structures import Array
from ..inputs.matrix import Matrix
from ..inputs.options import check_choice, check_int, check_real
from ..jobs import Job, run_job
from ..randomness import RandomState
from .affinity import AffinityGraph, HeatKernel, affinity_graph, checked_affinity
from .embedding import (
    DEFAULT_TOL,
    GRAPH_REMEDY,
    check_embedding_options,
    cluster_rows,
    embed,
    export_tall,
    warn_of_components,
    with_lower_cut,
    with_none_empty,
)
from .neighbours import neighbour_graph
from .points import Points

AFFINITIES = ("auto", "nearest_neighbors", "rbf", "self_tuning", "precomputed")


class SpectralClustering(ClusterMixin, SaveableEstimator, BaseEstimator):
    """k-means on the leading eigenvectors of a normalised affinity matrix.

    Parameters
    ----------
    n_clusters, n_components, n_init, n_neighbors
        As in scikit-learn.
    affinity : str
        "nearest_neighbors" (exact), "rbf", "self_tuning" (each point's own width: the distance to
        its 7th neighbour) or "precomputed". "auto" is "rbf" if `gamma` is given, and otherwise
        "nearest_neighbors", adapted where that graph fails: equal rows count once, and among few
        points far neighbours count less.
        A dense affinity over 1 GiB is recomputed tile by tile, not stored.
    gamma : float, optional
        Of exp(-gamma d^2); by default one over the mean squared distance to the 7th neighbour.
    eigen_tol, n_iter, normalize
        `spectral_embedding`'s `tol`, `n_iter` and `normalize`. With "degree", a few last steps
        on the graph itself move nodes where that lowers the normalised cut.
    eigen_solver, assign_labels, n_jobs, verbose
        Accepted as in scikit-learn. All solvers mean this library's one; labels come from
        "kmeans" only; threads follow threadpoolctl.

    Attributes
    ----------
    labels_, embedding_
    affinity_matrix_ : without its diagonal; None if precomputed or never stored
    device_ : str
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: str = "auto",
        n_neighbors: int = 10,
        gamma: float | None = None,
        n_components: int | None = None,
        n_init: int = 10,
        eigen_tol: float | str = "auto",
        n_iter: int | None = None,
        normalize: str | None = "degree",
        eigen_solver: str | None = None,
        assign_labels: str = "kmeans",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.gamma = gamma
        self.n_components = n_components
        self.n_init = n_init
        self.eigen_tol = eigen_tol
        self.n_iter = n_iter
        self.normalize = normalize
        self.eigen_solver = eigen_solver
        self.assign_labels = assign_labels
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        check_int("n_clusters", self.n_clusters, 1)
        check_int("n_neighbors", self.n_neighbors, 2)
        check_int("n_init", self.n_init, 1)
        check_choice("affinity", self.affinity, AFFINITIES)
        check_choice("eigen_solver", self.eigen_solver, [None, "arpack", "lobpcg", "amg"])
        check_choice("assign_labels", self.assign_labels, ["kmeans"])
        if self.gamma is not None:
            check_real("gamma", self.gamma, 0)
        tol = (
            DEFAULT_TOL if self.eigen_tol == "auto" else check_real("eigen_tol", self.eigen_tol, 0)
        )
        check_embedding_options(tol, self.n_iter, self.normalize)
        run_job(partial(self._fit, X, tol), X, self.device, self.random_state)
        return self

    def _fit(self, X: Any, tol: float, job: Job) -> None:
        matrix = job.matrix(
            X, "X", streamable=self.affinity == "precomputed", spreads_sketches=False
        )
        dims = (
            self.n_clusters
            if self.n_components is None
            else check_int("n_components", self.n_components, 1)
        )
        if max(dims, self.n_clusters) > matrix.shape[0]:
            raise ValueError(
                f"n_samples={matrix.shape[0]} should be >= n_clusters={self.n_clusters} and "
                "n_components."
            )
        W, graph, kinds, remedy = self._graph(job, matrix, dims)
        warn_of_components(graph.components, self.n_clusters, remedy)
        embedding = embed(job, graph, dims, tol, self.n_iter, self.normalize)
        labels = self._labels(job, graph, embedding)
        if kinds is not None:
            labels, embedding = labels[kinds], embedding[kinds]
        validate_data(self, X, skip_check_array=True)
        self.labels_, self.embedding_ = export_tall(job, labels), export_tall(job, embedding)
        self.affinity_matrix_ = job.export(W)
        self.device_ = job.backend.name

    def _graph(
        self, job: Job, matrix: Matrix, dims: int
    ) -> tuple[Any, AffinityGraph, Array | None, str]:
        """The affinities, their graph, each row's node if rows share them, and what connects it."""
        backend, k = job.backend, max(self.n_clusters, dims)
        if self.affinity == "precomputed":
            graph = affinity_graph(backend, checked_affinity(job.streams, matrix))
            return None, graph, None, GRAPH_REMEDY
        if self.affinity == "nearest_neighbors" or (self.affinity == "auto" and self.gamma is None):
            points, adapt = Points(backend, matrix.rows), self.affinity == "auto"
            W, merged, copies = neighbour_graph(points, self.n_neighbors, k, adapt=adapt)
            kinds = None if copies is None else backend.load(copies.kinds)
            return W, affinity_graph(backend, merged), kinds, "Use more neighbours"
        kernel = HeatKernel(matrix, self.gamma, k, self_tuning=self.affinity == "self_tuning")
        return kernel.stored, kernel.graph(), None, "Use affinity='rbf' with a smaller gamma"

    def _labels(self, job: Job, graph: AffinityGraph, embedding: Array) -> Array:
        k, components = self.n_clusters, graph.components
        if components.linked >= k and self.n_iter is None:
            return job.backend.load(np.minimum(components.labels, k - 1).astype(np.int32))
        labels = with_none_empty(job, cluster_rows(job, embedding, k, self.n_init), k)
        return with_lower_cut(job, graph.walk, labels, k) if self.normalize == "degree" else labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.affinity == "precomputed"
        return tags
