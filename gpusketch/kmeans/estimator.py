"""k-means as a scikit-learn estimator."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import near
from ..backends.fused import copied, fused
from ..backends.means import weighted
from ..backends.structures import Array
from ..core.log import info, printing_to, stage
from ..core.options import check_choice, check_int, check_real, check_share, warn_unconverged
from ..core.seeds import RandomState
from ..data.archive import SaveableEstimator
from ..data.convert import on_client
from ..data.directions import METRICS, directions, has_direction
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, times_power_of_two, to_one_scale
from ..data.points import PerPoint, Points
from ..data.sources import Needs
from ..data.work import kmeans_work, one_pass
from .batches import History, absorbed
from .capped import with_weightless_rows
from .driver import find_clusters
from .given import given_centres
from .lloyd import Fit
from .plan import MAX_ITER, KMeansOptions
from .tuning import TUNING

SKETCHES = ("auto", None, "sparsify", "svd", "projection")
EFFORTS = ("low", "normal", "high")


class KMeans(
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    ClusterMixin,
    SaveableEstimator,
    BaseEstimator,
):
    """k-means on dense or sparse data, found on a sketch where that is faster.

    Centres, labels and inertia always refer to the original data.

    Parameters
    ----------
    n_clusters, init, n_init, copy_x, algorithm
        As in scikit-learn. X is never modified, and both algorithms are Lloyd's.
    max_iter : int
        The most steps of any one run of Lloyd's iteration, but for those set by `polish`. A fit
        with a sketch has several runs.
    tol : float
        As in scikit-learn, a run ends once its centres move less than this. With a sketch, a run
        also ends once more steps would gain little. A `tol` below the default switches that off for
        the last steps, so that it holds on all of X.
    verbose : int
        Print what the `gpusketch` logger says at INFO: the plan, and each stage with its time.
    metric : "euclidean" or "cosine"
        With "cosine", centres have length one, and the inertia sums one less the cosine. A row of
        zeros has no direction: it counts for nothing, and its label is arbitrary.
    sketch : "auto", None, "sparsify", "svd" or "projection"
        None runs Lloyd's iteration on all of X. "auto" aims at an inertia within 1% of that: it
        searches on a sample that is large enough to show the clusters, and checks the result on
        all points. "sparsify" is Sinha's Algorithm 1, "svd" clusters in the top singular
        subspace (Drineas et al.), and "projection" after a Gaussian projection.
    density : float
        The share of the entries that "sparsify" keeps.
    n_components : int, optional
        The dimension for "svd" (by default n_clusters) or "projection" (4 n_clusters, at least 64).
    polish : int, optional
        Lloyd steps on the original data after a sketch; by default until they gain little. With
        0 the labels are the sketch's own, as in the papers, and may differ from `predict`'s.
    effort : "low", "normal" or "high"
        Trades time for inertia in the search. "low" fits a small sample, and takes a few steps on
        all points. It does not check the sample's size, so it can blur faint clusters.
        "high" goes on from the normal result, by splitting and merging clusters on all points.
    max_cluster_size : int, optional
        The most rows that a cluster may have in `labels_`, whatever their weights. A row's label
        then need not be its nearest centre, and `inertia_` is that of the labels. `predict` and
        `score` always take the nearest centre, and `partial_fit` is refused.

    Attributes
    ----------
    cluster_centers_, labels_, inertia_
        As in scikit-learn.
    n_iter_ : int
        The steps of the longest run, counting its best start as scikit-learn does. So
        `max_iter=n_iter_` is enough for that result.
    sketch_ : str or None
        The sketch that was used. "auto" gives "sample", "svd", "sample+svd" or None.
    device_ : str
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TUNING.default_tol,
        metric: str = "euclidean",
        sketch: str | None = "auto",
        density: float = 0.3,
        n_components: int | None = None,
        polish: int | None = None,
        effort: str = "normal",
        max_cluster_size: int | None = None,
        verbose: int = 0,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.metric = metric
        self.sketch = sketch
        self.density = density
        self.n_components = n_components
        self.polish = polish
        self.effort = effort
        self.max_cluster_size = max_cluster_size
        self.verbose = verbose
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.random_state = random_state
        self.device = device

    @dispatched(fits=True)
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        compute = partial(self._fit, X, sample_weight, self._checked_options())
        work = kmeans_work(self.n_clusters, sampled=self.sketch is not None)
        # The caller's own function is given X as an array of floats.
        needs = Needs.ENTRIES if callable(self.init) else Needs.ENTRIES | Needs.PACKED
        with printing_to(sys.stdout if self.verbose else None):
            run_job(compute, X, self.device, self.random_state, needs, "X", work=work)
        return self

    def _checked_options(self) -> KMeansOptions:
        check_choice("metric", self.metric, METRICS)
        check_choice("algorithm", self.algorithm, ["lloyd", "elkan"])
        sketch = check_choice("sketch", self.sketch, SKETCHES)
        named = isinstance(self.init, str)
        if named:
            check_choice("init", self.init, ["k-means++", "random"])
        elif sketch == "auto":  # The search would not keep to the caller's own centres.
            sketch = None
        if self.n_init != "auto":
            starts = check_int("n_init", self.n_init, 1)
        else:
            starts = 10 if callable(self.init) or (named and self.init == "random") else 1
        effort = check_choice("effort", self.effort, EFFORTS)
        if effort != "normal" and sketch != "auto":
            raise ValueError(
                f"effort={effort!r} applies to the search, which needs sketch='auto' and an init "
                "that is a string. Otherwise use max_iter, tol and n_init."
            )
        cap = self.max_cluster_size
        dims = self.n_components
        polish = self.polish
        return KMeansOptions(
            k=check_int("n_clusters", self.n_clusters, 1),
            starts=starts,
            max_iter=check_int("max_iter", self.max_iter, 1),
            tol=check_real("tol", self.tol, 0),
            sketch=sketch,
            density=check_share("density", self.density),
            n_components=None if dims is None else check_int("n_components", dims, 1),
            polish=None if polish is None else check_int("polish", polish, 0),
            effort=effort,
            max_cluster_size=None if cap is None else check_int("max_cluster_size", cap, 1),
        )

    def _fit(self, X: Any, sample_weight: Any, options: KMeansOptions, job: Job) -> None:
        matrix = self._input(job)
        k = options.k
        if k > matrix.shape[0]:
            raise ValueError(f"n_samples={matrix.shape[0]} should be >= n_clusters={k}.")
        cap = options.max_cluster_size
        if cap is not None and cap * k < matrix.shape[0]:
            raise ValueError(
                f"{k} clusters of max_cluster_size={cap} cannot hold {matrix.shape[0]} rows. Raise "
                f"it to at least {-(-matrix.shape[0] // k)}, or n_clusters to at least "
                f"{-(-matrix.shape[0] // cap)}."
            )
        job.check_floats("These centres", 3 * k * matrix.shape[1], np.float64)
        everything = self._points(job, matrix, sample_weight)
        if self._cosine and not everything.total_weight:
            raise ValueError("X has only rows of zeros, and metric='cosine' needs directions.")
        weighed, points = _with_weight(job, matrix, everything)
        given, starts = given_centres(self.init, job, weighed, points, options)
        options = replace(options, starts=starts)
        fit, sketch, n_iter = find_clusters(points, options, job.streams, given)
        _warn_of_shortfalls(points, fit, options)
        labels = fit.assignment.labels
        if points is not everything:
            matrix.rescale_to(weighed.exponent)
            with np.errstate(all="ignore"):  # A weightless row may be a huge filler.
                labels = _of_all_rows(job.points(matrix), everything.weights, points, fit, cap)
        check_features(self, X, reset=True)
        self._keep(job, matrix, fit.centres, labels, fit.inertia)
        self._remember(job, fit.weights, points.count, points.total_weight)
        self.n_iter_ = n_iter
        self.sketch_ = sketch
        info("Inertia %s after %d iterations, with sketch %s.", self.inertia_, n_iter, sketch)

    @dispatched(fits=True)
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take in one more batch. The first is fitted, and so needs `n_clusters` rows.

        `labels_` and `inertia_` are then the batch's, as in MiniBatchKMeans. Clusters keep their
        numbers. When two merge, the heavier keeps its number and a new cluster takes the other.
        """
        if self.max_cluster_size is not None:
            raise ValueError(
                "partial_fit cannot keep to max_cluster_size, since it never sees earlier rows "
                "again. Call fit, which also takes a memory-mapped file or a Dask array."
            )
        if not hasattr(self, "cluster_centers_"):
            return self.fit(X, sample_weight=sample_weight)

        def compute(job: Job, matrix: Matrix, centres: Array) -> None:
            batch = self._points(job, matrix, sample_weight)
            history = self._history(job, matrix)
            centres = centres[None]
            weights = history.weights
            if batch.total_weight:
                rng = np.random.default_rng([job.streams.seed, history.rows])
                with stage("k-means: a batch of %d rows", batch.count):
                    centres, weights = absorbed(batch, centres, history, rng)
            found = batch.assign(centres)
            self._keep(job, matrix, centres, found.labels, batch.inertia(found))
            self._remember(job, weights, batch.count, batch.total_weight, adds=True)

        with printing_to(sys.stdout if self.verbose else None):
            self._measure(X, compute, self.random_state)
        return self

    @property
    def _cosine(self) -> bool:
        return self.metric == "cosine"

    def _input(self, job: Job) -> Matrix:
        matrix = job.input()
        if not self._cosine:
            return matrix
        room = self.n_clusters
        if job.backend.costs.launches_dominate:
            room = max(room, TUNING.most_to_copy // max(matrix.shape[0] * matrix.dtype.itemsize, 1))
        return directions(matrix, room)

    def _points(self, job: Job, matrix: Matrix, sample_weight: Any) -> Points:
        """Return the weighted rows. With the cosine, a row of zeros gets no weight."""
        weights = job.weights(sample_weight, matrix.shape[0])
        if self._cosine and (mask := has_direction(matrix)) is not None:
            weights = copied(weighted(mask, weights), np.float64)
        return job.points(matrix, weights, spherical=self._cosine)

    def _inertia(self, matrix: Matrix, squares: float) -> float:
        """Return a sum of squared distances as an inertia in the caller's units."""
        return times_power_of_two(squares, self._inertia_exponent(matrix))

    def _inertia_exponent(self, matrix: Matrix) -> int:
        """Return the power of two that turns the matrix's squared distances into inertia."""
        if self._cosine:  # Between unit vectors, a squared distance is twice one less the cosine.
            return 2 * matrix.exponent - 1
        return 2 * matrix.exponent

    def _keep(self, job: Job, matrix: Matrix, centres: Array, labels: Any, squares: float) -> None:
        """Set the fitted attributes, in the caller's units and memory."""
        self.cluster_centers_ = job.export(matrix.unscale(centres[0], 1.0, "centres"))
        self.labels_ = on_client(job.export(labels[0]))
        self.inertia_ = self._inertia(matrix, squares)
        self.device_ = job.backend.name

    def _remember(
        self, job: Job, weights: Array, rows: int, batch_weight: float, *, adds: bool = False
    ) -> None:
        """Record a batch of so many rows for `partial_fit`. It `adds` to the last, or replaces."""
        cost = self.inertia_ / (batch_weight or 1)
        if adds:
            _, earlier, mean = self._history_
            cost = (earlier * mean + rows * cost) / (earlier + rows)
            rows += earlier
        self._history_: list[Any] = [job.backend.to_host(copied(weights)), rows, cost]

    def _history(self, job: Job, matrix: Matrix) -> History:
        if not hasattr(self, "_history_"):  # The model was saved in version 1.
            counts = np.bincount(job.backend.to_host(self.labels_), None, self._n_features_out)
            self._remember(job, counts.astype(np.float64), len(self.labels_), len(self.labels_))
        weights, rows, cost = self._history_
        cost = times_power_of_two(cost, -self._inertia_exponent(matrix))
        return History(job.backend.load(weights), int(rows), cost)

    def _measure(
        self,
        X: Any,
        compute: Callable[[Job, Matrix, Array], Any],
        random_state: RandomState = 0,
        *,
        all_distances: bool = False,
    ) -> Any:
        """Return the result of `compute` on X and the centres, in one dtype and at one scale.

        `all_distances` says that the result has a column for each centre.
        """
        check_is_fitted(self)

        def prepared(job: Job) -> Any:
            matrix = self._input(job)
            check_features(self, X, reset=False)
            centres = job.matrix(self.cluster_centers_, "cluster_centers_")
            to_one_scale(matrix, centres)
            return compute(job, matrix, copied(centres.data, matrix.dtype))

        needs = Needs.ENTRIES | Needs.ONE_PASS | Needs.PACKED
        work = one_pass(len(self.cluster_centers_), stored=all_distances)
        return run_job(prepared, X, self.device, random_state, needs, "X", work=work)

    @dispatched()
    def predict(self, X: Any) -> Array:
        """Return the nearest centre of each row."""

        def compute(job: Job, matrix: Matrix, centres: Array) -> Array:
            return job.export(job.points(matrix).assign(centres[None]).labels[0])

        return self._measure(X, compute)

    @dispatched()
    def transform(self, X: Any) -> Array:
        """Return each row's distance to each centre, which with "cosine" is one less the cosine."""

        def compute(job: Job, matrix: Matrix, centres: Array) -> Array:
            if self._cosine:
                cosines = job.export(matrix.times(centres.T))
                with near(cosines):
                    return _from_cosines(cosines)
            distances = job.points(matrix).distances(centres)
            return job.export(matrix.unscale(distances, 1.0, "distances"))

        return self._measure(X, compute, all_distances=True)

    @dispatched()
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the negative of X's inertia."""

        def compute(job: Job, matrix: Matrix, centres: Array) -> float:
            points = self._points(job, matrix, sample_weight)
            return -self._inertia(matrix, points.inertia(points.assign(centres[None])))

        return self._measure(X, compute)

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@fused
def _from_cosines(cosines: Array) -> Array:
    return (1 - cosines).clip(0, 2)


def _warn_of_shortfalls(points: Points, fit: Fit, options: KMeansOptions) -> None:
    found = points.occupied(fit.assignment.labels, options.k)
    if found < options.k:
        warn_unconverged(
            f"Number of distinct clusters ({found}) found smaller than n_clusters "
            f"({options.k}): X has too few distinct points."
        )
    # A caller who lowers max_iter wants that many steps, and not convergence.
    if options.tol == 0 and not fit.converged and MAX_ITER <= options.max_iter <= fit.n_iter:
        warn_unconverged(
            f"With tol=0, points still changed cluster after {fit.n_iter} steps; raise max_iter."
        )


def _of_all_rows(
    everything: Points, weights: Array | None, points: Points, fit: Fit, cap: int | None
) -> PerPoint:
    """Return the labels of all rows, given the fit to the `points` whose weights are not zero."""
    if cap is None:
        return everything.assign(fit.centres).labels
    weighed = everything.backend.to_host(weights) > 0
    labels = points.gathered(fit.assignment.labels)[0]
    return with_weightless_rows(everything, weighed, fit.centres, labels, cap)


def _with_weight(job: Job, matrix: Matrix, points: Points) -> tuple[Matrix, Points]:
    """Return the input without its rows of weight zero, which must affect nothing in the fit."""
    if points.weights is None or (mask := matrix.backend.to_host(points.weights) > 0).all():
        return matrix, points
    matrix.rescale_to(min(matrix.exponent, 0))
    points = job.points(matrix, points.weights, spherical=points.spherical).kept(mask)
    weighed = Matrix(matrix.backend, points.data, matrix.name, exponent=matrix.exponent)
    return weighed, job.points(weighed, points.weights, spherical=points.spherical)
