"""Spectral clustering as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..core.options import check_choice, check_flag, check_int, check_real
from ..core.seeds import RandomState
from ..data.archive import SaveableEstimator
from ..data.directions import METRICS, directions, has_direction
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, to_one_scale
from ..data.points import Points
from ..data.sources import Needs
from ..graph.affinity import AffinityGraph, HeatKernel, affinity_graph, given_graph
from ..graph.linking import graph_of_distances, nearest_given, neighbour_graph
from ..graph.neighbours import Neighbours, nearest
from .assigning import discretized_labels, pivoted_labels
from .embedding import (
    DEFAULT_TOL,
    GRAPH_REMEDY,
    check_embedding_options,
    cluster_rows,
    embed,
    warn_of_components,
    with_lower_cut,
    with_none_empty,
)
from .empty_rows import largest_cluster, with_empty_rows
from .voting import by_affinities, by_neighbours

AFFINITIES = ("auto", "nearest_neighbors", "rbf", "self_tuning", "precomputed")
_DISTANCES = "precomputed_nearest_neighbors"
_KERNELS = [name for name in kernel_metrics() if name != "rbf"]


class SpectralClustering(ClusterMixin, SaveableEstimator, BaseEstimator):
    """k-means on the leading eigenvectors of a normalised affinity matrix.

    Parameters
    ----------
    n_clusters, n_components, n_init, n_neighbors
        As in scikit-learn.
    affinity : str or callable
        "nearest_neighbors", "rbf", "self_tuning" (each point's own width: the distance to
        its 7th neighbour) or "precomputed". "auto" is "rbf" if `gamma` is given, and otherwise
        "nearest_neighbors", adapted where that graph fails: equal rows count once, and among few
        points far neighbours count less.
        A dense affinity over 1 GiB is recomputed tile by tile, not stored.
        "precomputed_nearest_neighbors" takes distances. Any other kernel of scikit-learn's, or a
        function of two rows, is computed by it on the host, with `degree`, `coef0` and
        `kernel_params`.
    metric : "euclidean" or "cosine"
        With "cosine", every affinity is that of the rows scaled to length one. A row of zeros has
        no direction: it has no affinities, lies at the embedding's origin, and gets the label of
        the largest cluster. `fit` warns of such rows.
    exact_neighbors : bool
        Otherwise, among many points in many dimensions, nine in ten neighbours or more are right.
    gamma : float, optional
        Of exp(-gamma d^2); by default one over the mean squared distance to the 7th neighbour.
    eigen_tol, n_iter, normalize
        `spectral_embedding`'s `tol`, `n_iter` and `normalize`. With "degree", a few last steps
        on the graph itself move nodes where that lowers the normalised cut.
    assign_labels : "kmeans", "discretize" or "cluster_qr"
        The last two give one cluster for each of `n_components`.
    eigen_solver, n_jobs, verbose
        Accepted as in scikit-learn. All solvers mean this library's one, and threads follow
        threadpoolctl.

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
        affinity: Any = "auto",
        n_neighbors: int = 10,
        metric: str = "euclidean",
        exact_neighbors: bool = False,
        gamma: float | None = None,
        n_components: int | None = None,
        n_init: int = 10,
        eigen_tol: float | str = "auto",
        n_iter: int | None = None,
        normalize: str | None = "degree",
        eigen_solver: str | None = None,
        assign_labels: str = "kmeans",
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.exact_neighbors = exact_neighbors
        self.gamma = gamma
        self.n_components = n_components
        self.n_init = n_init
        self.eigen_tol = eigen_tol
        self.n_iter = n_iter
        self.normalize = normalize
        self.eigen_solver = eigen_solver
        self.assign_labels = assign_labels
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        check_int("n_clusters", self.n_clusters, 1)
        check_int("n_neighbors", self.n_neighbors, 2)
        check_int("n_init", self.n_init, 1)
        check_flag("exact_neighbors", self.exact_neighbors)
        if check_choice("metric", self.metric, METRICS) == "cosine" and self._is_pairwise:
            raise ValueError(f"metric='cosine' needs points, and not affinity={self.affinity!r}.")
        if not callable(self.affinity):
            check_choice("affinity", self.affinity, [*AFFINITIES, _DISTANCES, *_KERNELS])
        check_choice("eigen_solver", self.eigen_solver, [None, "arpack", "lobpcg", "amg"])
        check_choice("assign_labels", self.assign_labels, ["kmeans", "discretize", "cluster_qr"])
        if self.gamma is not None:
            check_real("gamma", self.gamma, 0)
        tol = (
            DEFAULT_TOL if self.eigen_tol == "auto" else check_real("eigen_tol", self.eigen_tol, 0)
        )
        check_embedding_options(tol, self.n_iter, self.normalize)
        needs = (
            Needs.ENTRIES | Needs.WHOLE_PANELS if self.affinity == "precomputed" else Needs.WHOLE
        )
        run_job(partial(self._fit, X, tol), X, self.device, self.random_state, needs, "X")
        return self

    def _fit(self, X: Any, tol: float, job: Job) -> None:
        whole = self._input(job)
        matrix, kept = self._without_empty_rows(whole)
        dims = (
            self.n_clusters
            if self.n_components is None
            else check_int("n_components", self.n_components, 1)
        )
        if max(dims, self.n_clusters) > matrix.shape[0]:
            raise ValueError(
                f"n_samples={matrix.shape[0]} should be >= n_clusters={self.n_clusters} and "
                "n_components."
                + ("" if kept is None else " Rows of zeros have no direction, and do not count.")
            )
        W, graph, kinds, remedy = self._graph(job, matrix, dims)
        warn_of_components(graph.components, self.n_clusters, remedy)
        embedding = embed(job, graph, dims, tol, self.n_iter, self.normalize)
        labels = self._labels(job, graph, embedding)
        if kinds is not None:
            labels, embedding = labels[kinds], embedding[kinds]
        if kept is not None:
            labels, embedding, W = with_empty_rows(job.backend, kept, labels, embedding, W)
        check_features(self, X, reset=True)
        self.labels_, self.embedding_ = job.export_rows(labels), job.export_rows(embedding)
        self.affinity_matrix_ = job.export(W)
        self.device_, self._points_ = job.backend.name, None
        if not self._is_pairwise:  # A copy, as the caller may go on to change X.
            self._points_ = job.export(whole.unscale_entries(whole.rows).copy())

    def predict(self, X: Any) -> Array:
        """The cluster that wins a vote among each row's `n_neighbors` nearest fitted points.

        If the affinity is precomputed, X holds affinities, or distances, to the fitted points.
        """
        check_is_fitted(self)
        if not self._is_pairwise and getattr(self, "_points_", None) is None:
            raise ValueError("This model was saved without its points; fit it again to predict.")
        labels = np.asarray(to_host(self.labels_))

        def compute(job: Job) -> Array:
            matrix, host = self._input(job), job.backend.to_host
            check_features(self, X, reset=False)
            if self.affinity == "precomputed":
                return job.export(by_affinities(matrix, labels))
            if self.affinity == _DISTANCES:
                given = host(job.unwrap(job.source.given, "X"))
                return job.export(by_neighbours(*nearest_given(given, self.n_neighbors), labels))
            return job.export(self._vote(job, matrix, labels))

        return run_job(compute, X, self.device, name="X")

    def _vote(self, job: Job, matrix: Matrix, labels: Array) -> Array:
        """Return the host labels that the nearest fitted points give to the matrix's rows."""
        host = job.backend.to_host
        fitted, kept = self._without_empty_rows(job.matrix(self._points_, "the fitted points"))
        voters = labels if kept is None else labels[host(kept)]
        answerable = has_direction(matrix) if self.metric == "cosine" else None
        to_one_scale(matrix, fitted)
        points, queries = (
            Points(job.backend, one.rows.astype(fitted.dtype, copy=False))
            for one in (fitted, matrix)
        )
        found = self._search(job)(points, self.n_neighbors, queries)
        votes = by_neighbours(host(found.indices), host(found.squares), voters)
        if answerable is not None:
            votes[~host(answerable)] = largest_cluster(voters)
        return votes

    def _without_empty_rows(self, matrix: Matrix) -> tuple[Matrix, Array | None]:
        """Return the rows that the metric can compare, and their mask if that is not all."""
        if self.metric != "cosine" or (kept := has_direction(matrix)) is None:
            return matrix, None
        if not matrix.norm:
            raise ValueError("X has only rows of zeros, and metric='cosine' needs directions.")
        rows = Points(matrix.backend, matrix.rows).kept(kept).data
        return Matrix(matrix.backend, rows, matrix.name), kept

    @property
    def _is_pairwise(self) -> bool:
        return self.affinity in ("precomputed", _DISTANCES)

    def _input(self, job: Job) -> Matrix:
        matrix = job.input()
        return directions(matrix, matrix.shape[1]) if self.metric == "cosine" else matrix

    def _search(self, job: Job) -> Callable[..., Neighbours]:
        if self.exact_neighbors:
            return nearest
        return partial(nearest, rng=np.random.default_rng(job.streams.seed))

    def _graph(
        self, job: Job, matrix: Matrix, dims: int
    ) -> tuple[Any, AffinityGraph, Array | None, str]:
        """The affinities, their graph, each row's node if rows share them, and what connects it."""
        backend, k = job.backend, max(self.n_clusters, dims)
        if self.affinity == "precomputed":
            return None, given_graph(job.streams, matrix), None, GRAPH_REMEDY
        if self.affinity == _DISTANCES:
            given = backend.to_host(job.unwrap(job.source.given, "X"))
            W = graph_of_distances(backend, given, self.n_neighbors)
            return W, affinity_graph(backend, W), None, "Use more neighbours"
        if self.affinity not in AFFINITIES:
            full = self._kernel(job, matrix)
            graph = given_graph(job.streams, full)
            return full.unscale_entries(full.data), graph, None, "Widen the kernel"
        if self.affinity == "nearest_neighbors" or (self.affinity == "auto" and self.gamma is None):
            points, adapt = Points(backend, matrix.rows), self.affinity == "auto"
            W, merged, copies = neighbour_graph(
                self._search(job), points, self.n_neighbors, k, adapt=adapt
            )
            kinds = None if copies is None else backend.load(copies.kinds)
            return W, affinity_graph(backend, merged), kinds, "Use more neighbours"
        kernel = HeatKernel(matrix, self.gamma, k, self_tuning=self.affinity == "self_tuning")
        return kernel.stored, kernel.graph(), None, "Use affinity='rbf' with a smaller gamma"

    def _kernel(self, job: Job, matrix: Matrix) -> Matrix:
        job.check_floats("This affinity matrix", matrix.shape[0] ** 2, matrix.dtype)
        options = dict(self.kernel_params or {})
        if not callable(self.affinity):
            gamma = 1.0 if self.gamma is None else self.gamma
            options |= {"gamma": gamma, "degree": self.degree, "coef0": self.coef0}
        rows = job.backend.to_host(matrix.unscale_entries(matrix.rows))
        W = pairwise_kernels(rows, metric=self.affinity, filter_params=True, **options)
        return job.matrix(W, "the kernel")

    def _labels(self, job: Job, graph: AffinityGraph, embedding: Array) -> Array:
        k, components = self.n_clusters, graph.components
        if self.verbose:
            print(f"Computing label assignment using {self.assign_labels}")
        if components.linked >= k and self.n_iter is None:
            return job.backend.load(np.minimum(components.labels, k - 1).astype(np.int32))
        if self.assign_labels != "kmeans":
            rows, rng = job.backend.to_host(embedding), job.streams.host_generator()
            pivoted = self.assign_labels == "cluster_qr"
            labels = pivoted_labels(rows) if pivoted else discretized_labels(rows, rng)
            return with_none_empty(job, job.backend.load(labels.astype(np.int32)), rows.shape[1])
        labels = cluster_rows(job, embedding, k, self.n_init, bool(self.verbose))
        labels = with_none_empty(job, labels, k)
        return with_lower_cut(job, graph.walk, labels, k) if self.normalize == "degree" else labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._is_pairwise
        return tags
