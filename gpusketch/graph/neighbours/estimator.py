"""The search for neighbours as a scikit-learn transformer."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ...backends.cuda.runtime import gpu_of, near, to_host
from ...backends.structures import Array
from ...core.log import printing_to
from ...core.options import check_choice, check_flag, check_int, check_share
from ...core.seeds import RandomState
from ...data.archive import SaveableEstimator
from ...data.convert import copy_of, libraries_of
from ...data.dispatch import dispatched
from ...data.features import check_features
from ...data.jobs import Job, run_job
from ...data.work import neighbours_work
from .lists import Lists, have_equal_rows, search, with_own_first

_MODES = "distance", "connectivity"


class KNeighborsTransformer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SaveableEstimator, BaseEstimator
):
    """The graph of each point's nearest neighbours, at a recall that is measured on the data.

    It stands in for scikit-learn's transformer, in its pipelines, in scanpy and for UMAP. `fit`
    finds the neighbours of the fitted points, and keeps a copy of those for later queries.

    Parameters
    ----------
    mode : "distance" or "connectivity"
        What `transform` stores. As in scikit-learn, a fitted point is its own first neighbour, and
        so "distance" stores one more than `n_neighbors`.
    n_neighbors : int
    metric : "euclidean" or "cosine"
        "minkowski" with p=2 and "l2" are Euclidean too. As in scikit-learn, the cosine distance
        from a row of zeros to any other row is one.
    recall : float
        The share of the true neighbours to find. With 1 the search is exact.
    algorithm, leaf_size, p, metric_params, n_jobs
        Accepted as in scikit-learn. The search is chosen by its cost.
    verbose : bool
    random_state : int, Generator, RandomState or None
    device : str

    Attributes
    ----------
    recall_ : float
        The share of the fitted points' true neighbours that were found, not counting a point
        itself. It is measured on a sample, to about 0.01, and is 1 if the search was exact.
    n_samples_fit_ : int
    effective_metric_ : "euclidean" or "cosine"
    device_ : str
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "euclidean",
        recall: float = 0.95,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.device = device

    @dispatched(fits=True)
    def fit(self, X: Any, y: Any = None) -> Self:
        check_choice("mode", self.mode, _MODES)
        check_choice("algorithm", self.algorithm, ["auto", "ball_tree", "kd_tree", "brute"])
        check_choice("metric", self.metric, ["euclidean", "cosine", "minkowski", "l2"])
        if self.metric_params or (self.metric == "minkowski" and self.p != 2):
            raise ValueError("The metric must be Euclidean or cosine: p=2, without metric_params.")
        k = check_int("n_neighbors", self.n_neighbors, 1)
        compute = partial(self._fit, X, k, check_share("recall", self.recall))
        with printing_to(sys.stdout if self.verbose else None):
            run_job(compute, X, self.device, self.random_state, name="X", work=neighbours_work())
        return self

    def _fit(self, X: Any, k: int, recall: float, job: Job) -> None:
        matrix = job.input()
        metric = "cosine" if self.metric == "cosine" else "euclidean"
        points = job.export(copy_of(matrix.unscale_entries(matrix.rows)))
        found = search(job, matrix, None, min(k, matrix.shape[0] - 1), metric, recall)
        check_features(self, X, reset=True)
        self.recall_ = found.recall
        self.n_samples_fit_ = matrix.shape[0]
        self.effective_metric_ = metric
        self.device_ = job.backend.name
        self._points_ = points
        self._lists_ = list(found[:2])
        self._seed_ = job.streams.seed

    def transform(self, X: Any) -> Any:
        """Return the CSR graph from the rows of X to the fitted points, nearest first in a row."""
        count = check_int("n_neighbors", self.n_neighbors, 1) + (self.mode == "distance")
        return self.kneighbors_graph(X, count, self.mode)

    @dispatched()
    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Return the distances and the numbers of each row's nearest fitted points, nearest first.

        Without X, those are each fitted point's nearest others. New points are searched for at the
        same `recall`, which is checked on them.
        """
        distances, indices = self._neighbours(X, n_neighbors)
        return (distances, indices) if check_flag("return_distance", return_distance) else indices

    @dispatched()
    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Return the result of `kneighbors` as a CSR matrix of distances, or of ones."""
        check_choice("mode", mode, _MODES)
        distances, indices = self._neighbours(X, n_neighbors)
        xp, sparse = libraries_of(indices)
        rows, count = indices.shape
        index = np.int32 if max(indices.size, self.n_samples_fit_) < 2**31 else np.int64
        as_array = gpu_of(indices) is None and get_config().get("sparse_interface") == "sparray"
        with near(indices):
            values = (
                distances.ravel() if mode == "distance" else xp.ones(rows * count, distances.dtype)
            )
            arrays = values, indices.ravel().astype(index), xp.arange(rows + 1, dtype=index) * count
            return (sp.csr_array if as_array else sparse.csr_matrix)(
                arrays, (rows, self.n_samples_fit_)
            )

    def _neighbours(self, X: Any, n_neighbors: int | None) -> tuple[Array, Array]:
        check_is_fitted(self)
        k = check_int("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1)
        if k > self.n_samples_fit_ - (X is None):
            others = " besides each point itself" * (X is None)
            raise ValueError(
                f"{k} neighbours are needed{others}, but n_samples_fit={self.n_samples_fit_}. "
                "Lower n_neighbors; with mode='distance', transform takes one more than that."
            )

        def compute(job: Job) -> tuple[Array, Array]:
            found = self._lists(job, X, k)
            return job.export(found.distances), job.export(found.indices)

        given = self._points_ if X is None else X
        work = neighbours_work(self.n_samples_fit_)
        with printing_to(sys.stdout if self.verbose else None):
            return run_job(compute, given, self.device, self._seed_, name="X", work=work)

    def _lists(self, job: Job, X: Any, k: int) -> Lists:
        """Return new host arrays. The fitted points get the lists of the fit, if those suffice."""
        fitted = job.matrix(self._points_, "the fitted points")
        settings = self.effective_metric_, check_share("recall", self.recall)
        if X is not None:
            queries = job.input()
            check_features(self, X, reset=False)
            if not have_equal_rows(queries, fitted):
                return search(job, fitted, queries, k, *settings)
        others = k - (X is not None)
        found = Lists(*(to_host(part)[:, :others].copy() for part in self._lists_))
        if found.indices.shape[1] < others:
            found = search(job, fitted, None, others, *settings)
        return found if X is None else with_own_first(found)

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
