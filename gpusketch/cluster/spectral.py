"""Spectral clustering as a scikit-learn estimator."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import validate_data

from ..archive import SaveableEstimator
from ..inputs.options import check_choice, check_int, check_real
from ..jobs import Job, run_job
from ..randomness import RandomState
from .affinity import HeatKernel, checked_affinity, matrix_walk, neighbour_graph
from .embedding import (
    DEFAULT_TOL,
    check_embedding_options,
    cluster_rows,
    embed,
    export_tall,
    with_lower_cut,
)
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
        "nearest_neighbors". A dense affinity over 1 GiB is recomputed tile by tile, not stored.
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
        affinity = self.affinity
        if affinity == "auto":
            affinity = "nearest_neighbors" if self.gamma is None else "rbf"
        matrix = job.matrix(X, "X", streamable=affinity == "precomputed", spreads_sketches=False)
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
        if affinity == "precomputed":
            W, walk = None, matrix_walk(job.backend, checked_affinity(job.streams, matrix))
        elif affinity == "nearest_neighbors":
            W = neighbour_graph(Points(job.backend, matrix.rows), self.n_neighbors)
            walk = matrix_walk(job.backend, W)
        else:
            kernel = HeatKernel(matrix, self.gamma, self_tuning=affinity == "self_tuning")
            W, walk = kernel.stored, kernel.walk()
        embedding = embed(job, walk, dims, tol, self.n_iter, self.normalize)
        labels = cluster_rows(job, embedding, self.n_clusters, self.n_init)
        if self.normalize == "degree":
            labels = with_lower_cut(job, walk, labels, self.n_clusters)
        validate_data(self, X, skip_check_array=True)
        self.labels_, self.embedding_ = export_tall(job, labels), export_tall(job, embedding)
        self.affinity_matrix_ = job.export(W)
        self.device_ = job.backend.name

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.affinity == "precomputed"
        return tags
