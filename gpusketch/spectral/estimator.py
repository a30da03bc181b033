"""Spectral clustering as a scikit-learn estimator."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.metrics.pairwise import kernel_metrics
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..core.log import printing_to
from ..core.options import check_choice, check_flag, check_int, check_real
from ..core.seeds import RandomState
from ..data.archive import SaveableEstimator
from ..data.convert import copy_of
from ..data.directions import METRICS, directions, has_direction
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, to_one_scale
from ..data.points import Points
from ..data.sources import Needs
from ..data.work import one_pass, spectral_work
from ..graph.linking import nearest_given
from ..graph.neighbours import nearest
from .driver import neighbour_recall, spectral_clusters
from .empty_rows import largest_cluster, with_empty_rows
from .plan import DISTANCES, EmbeddingOptions, SpectralOptions
from .tuning import TUNING
from .voting import by_affinities, by_neighbours

_OWN_AFFINITIES = ("auto", "nearest_neighbors", "rbf", "self_tuning", "precomputed", DISTANCES)
_AFFINITIES = (*_OWN_AFFINITIES, *(name for name in kernel_metrics() if name != "rbf"))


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
    verbose : bool
        Print what the `gpusketch` logger says at INFO: the plan, and each stage with its time.
    eigen_solver, n_jobs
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

    @dispatched(fits=True)
    def fit(self, X: Any, y: Any = None) -> Self:
        compute = partial(self._fit, X, self._checked_options())
        needs = Needs.WHOLE
        if self.affinity == "precomputed":
            needs = Needs.ENTRIES | Needs.WHOLE_PANELS
        work = spectral_work(self.n_clusters, of_points=not self._is_pairwise)
        with printing_to(sys.stdout if self.verbose else None):
            run_job(compute, X, self.device, self.random_state, needs, "X", work)
        return self

    def _checked_options(self) -> SpectralOptions:
        k = check_int("n_clusters", self.n_clusters, 1)
        if check_choice("metric", self.metric, METRICS) == "cosine" and self._is_pairwise:
            raise ValueError(f"metric='cosine' needs points, and not affinity={self.affinity!r}.")
        check_choice("eigen_solver", self.eigen_solver, [None, "arpack", "lobpcg", "amg"])
        gamma = None if self.gamma is None else check_real("gamma", self.gamma, 0)
        kernel_params = dict(self.kernel_params or {})
        if not callable(self.affinity):
            check_choice("affinity", self.affinity, _AFFINITIES)
            kernel_params |= {"degree": self.degree, "coef0": self.coef0}
            kernel_params["gamma"] = 1.0 if gamma is None else gamma
        tol = TUNING.default_tol
        if self.eigen_tol != "auto":
            tol = check_real("eigen_tol", self.eigen_tol, 0)
        dims = k if self.n_components is None else self.n_components
        return SpectralOptions(
            n_clusters=k,
            affinity=self.affinity,
            n_neighbors=check_int("n_neighbors", self.n_neighbors, 2),
            exact_neighbors=check_flag("exact_neighbors", self.exact_neighbors),
            gamma=gamma,
            embedding=EmbeddingOptions.checked(
                "n_components", dims, tol, self.n_iter, self.normalize
            ),
            assign_labels=check_choice(
                "assign_labels", self.assign_labels, ["kmeans", "discretize", "cluster_qr"]
            ),
            n_init=check_int("n_init", self.n_init, 1),
            kernel_params=kernel_params,
        )

    def _fit(self, X: Any, options: SpectralOptions, job: Job) -> None:
        whole = self._input(job)
        matrix, kept = self._without_empty_rows(whole)
        if max(options.embedding.dims, options.n_clusters) > matrix.shape[0]:
            raise ValueError(
                f"n_samples={matrix.shape[0]} should be >= n_clusters={self.n_clusters} and "
                "n_components."
                + ("" if kept is None else " Rows of zeros have no direction, and do not count.")
            )
        labels, embedding, W = spectral_clusters(job, matrix, options)
        if kept is not None:
            labels, embedding, W = with_empty_rows(job.backend, kept, labels, embedding, W)
        check_features(self, X, reset=True)
        self.labels_ = job.export_rows(labels)
        self.embedding_ = job.export_rows(embedding)
        self.affinity_matrix_ = job.export(W)
        self.device_ = job.backend.name
        self._points_ = None
        if not self._is_pairwise:  # The points are copied, as the caller may go on to change X.
            self._points_ = job.export(copy_of(whole.unscale_entries(whole.rows)))

    @dispatched()
    def predict(self, X: Any) -> Array:
        """Return the cluster that wins a vote among each row's `n_neighbors` nearest fitted points.

        If the affinity is precomputed, X holds affinities, or distances, to the fitted points.
        """
        check_is_fitted(self)
        if not self._is_pairwise and getattr(self, "_points_", None) is None:
            raise ValueError("This model was saved without its points; fit it again to predict.")
        labels = np.asarray(to_host(self.labels_))
        voters = check_int("n_neighbors", self.n_neighbors, 1)

        def compute(job: Job) -> Array:
            matrix = self._input(job)
            check_features(self, X, reset=False)
            if self.affinity == "precomputed":
                return job.export(by_affinities(matrix, labels))
            if self.affinity == DISTANCES:
                given = job.backend.to_host(job.unwrap(job.source.given, "X"))
                return job.export(by_neighbours(*nearest_given(given, voters)[:2], labels))
            return job.export(self._vote(job, matrix, labels, voters))

        work = one_pass() if self._is_pairwise else one_pass(len(labels), stored=False)
        return run_job(compute, X, self.device, name="X", work=work)

    def _vote(self, job: Job, matrix: Matrix, labels: Array, count: int) -> Array:
        """Return the host labels that the `count` nearest fitted points give to each row."""
        host = job.backend.to_host
        fitted, kept = self._without_empty_rows(job.matrix(self._points_, "the fitted points"))
        voters = labels if kept is None else labels[host(kept)]
        answerable = has_direction(matrix) if self.metric == "cosine" else None
        to_one_scale(matrix, fitted)
        points, queries = (
            Points(job.backend, one.rows.astype(fitted.dtype, copy=False))
            for one in (fitted, matrix)
        )
        found = nearest(
            points, count, queries, recall=neighbour_recall(job, exact=self.exact_neighbors)
        )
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
        return self.affinity in ("precomputed", DISTANCES)

    def _input(self, job: Job) -> Matrix:
        matrix = job.input()
        return directions(matrix, matrix.shape[1]) if self.metric == "cosine" else matrix

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._is_pairwise
        return tags
