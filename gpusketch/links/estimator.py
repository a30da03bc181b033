"""Link prediction as a scikit-learn estimator."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..backends import host_backend
from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..core.limits import check_fits
from ..core.log import printing_to
from ..core.options import check_choice, check_flag, check_int
from ..core.seeds import RandomState
from ..data.archive import SaveableEstimator
from ..data.convert import as_csr, comes_from, is_sparse, unwrap
from ..data.dispatch import dispatched
from ..data.features import check_features
from ..data.indices import checked_indices
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs, source_of
from ..data.work import host_work
from .driver import LinkOptions, fit_links
from .graph import checked_links, kind_of, link_graph, rescaled, without_loops
from .scoring import Rows, Scorer, network_of
from .smoothing import Smoother
from .terms import Weights, term_names


class LinkPredictor(SaveableEstimator, BaseEstimator):
    """Ranks the missing links of a graph, or the items that each user does not have yet.

    A link's score adds up exact sums over paths of two and three steps, terms from the clustered
    SVD of the degree-normalised links, and popularity. Their weights are chosen on links that are
    held out of the data itself.

    Parameters
    ----------
    rank : int
        The rank of each cluster's basis in the clustered terms.
    n_clusters : int or "auto"
        The number of those clusters.
    bipartite : bool
        Whether the rows and columns of a square matrix are different things, such as users and
        items. In any other matrix they always are.
    weighted : bool or "auto"
        Whether a link's weight counts, or only its presence. If the weights differ, "auto" fits
        both ways and keeps the better.
    verbose : bool
        Whether to print each stage.
    random_state : int, Generator, RandomState or None
    device : str

    Attributes
    ----------
    validation_ : dict
        For "LinkPredictor" and for each plain baseline, a dict of the "recall" and the "ndcg" in
        the top ten. They are means over rows that took no part in choosing the weights, with a
        tenth of the links held out. It is empty if there were too few links to hold any out.
    weights_ : dict
        The weight of each term, by name. A term that did not help has weight zero.
    degree_exponent_ : float
        A column's scores are multiplied by its degree to this power.
    kind_ : "undirected", "directed" or "bipartite"
    weighted_ : bool
        Whether the links' weights are used.
    links_ : CSR
        A copy of the known links, without loops.
    device_ : str
        The back end that did the fit.

    Notes
    -----
    docs/links.md gives the terms and the costs. Scores are computed in float32. They order the
    columns of a row, and are not probabilities.
    """

    _prepared: tuple[object, Scorer] | None = None
    """The scorer of the latest query, and what it was made for. It is never saved."""

    def __init__(
        self,
        rank: int = 64,
        *,
        n_clusters: int | str = "auto",
        bipartite: bool = False,
        weighted: bool | str = "auto",
        verbose: bool = False,
        random_state: RandomState = None,
        device: str = "auto",
    ) -> None:
        self.rank = rank
        self.n_clusters = n_clusters
        self.bipartite = bipartite
        self.weighted = weighted
        self.verbose = verbose
        self.random_state = random_state
        self.device = device

    @dispatched(fits=True)
    def fit(self, A: Any, y: Any = None) -> Self:
        """Learn from a graph's adjacency matrix, or from a matrix of users by items.

        A[i, j] > 0 is a link from i to j. A graph is undirected if every link has its reverse.
        """
        options = LinkOptions(
            check_int("rank", self.rank, 1),
            _unless_auto("n_clusters", self.n_clusters, partial(check_int, minimum=1)),
            _unless_auto("weighted", self.weighted, check_flag),
        )
        compute = partial(self._fit, A, options, check_flag("bipartite", self.bipartite))
        with printing_to(sys.stdout if self.verbose else None):
            run_job(compute, A, self.device, self.random_state, work=host_work)
        return self

    def _fit(self, A: Any, options: LinkOptions, bipartite: bool, job: Job) -> None:
        links = _host_links(A, "A")
        job.check_floats("The clustered terms", 4 * sum(links.shape) * options.rank, np.float32)
        kind = kind_of(links, bipartite=bipartite)
        links = without_loops(links, kind)
        if not links.nnz:
            raise ValueError(
                "A has no links to learn from; a node's link to itself is not counted."
            )
        fitted = fit_links(job, links, kind, options)
        check_features(self, A, reset=True)
        self.links_ = job.export(links.copy())
        self.kind_ = kind
        self.weighted_ = fitted.weighted
        self.weights_ = dict.fromkeys(term_names(kind), 0.0) | fitted.weights.terms
        self.degree_exponent_ = fitted.weights.degree_exponent
        self.validation_ = fitted.validation
        self.device_ = job.backend.name
        self._smoother_ = None if fitted.smoother is None else fitted.smoother._asdict()
        self._most_links_ = fitted.graph.most_links_on_paths()
        self._prepared = None

    @dispatched()
    def top_links(
        self, n: int = 10, *, rows: Any = None, exclude: Any = None
    ) -> tuple[Array, Array]:
        """Return the columns of each row's n likeliest new links, and their scores, best first.

        `rows` holds row numbers, and by default all. The known links are passed over, and so are a
        node itself and the non-zeros of `exclude`. Places left empty have column -1 and score -inf.
        """
        check_is_fitted(self)
        m, width = self.links_.shape
        if is_sparse(rows):
            raise TypeError("rows must hold row numbers; recommend(X) ranks links for new rows.")
        numbers = np.arange(m) if rows is None else _host_indices(rows, m, "rows").ravel()
        if exclude is not None:
            exclude = _host_matrix(exclude, "exclude")
            if exclude.shape != (m, width):
                raise ValueError(f"exclude must have shape {(m, width)}; got {exclude.shape}.")
        n = self._checked_length(n, len(numbers))

        def compute(job: Job, scorer: Scorer) -> tuple[Array, Array]:
            found = scorer.top_links(job.backend, Rows.of(scorer.graph, numbers), n, exclude)
            return self._exported(job, *found)

        return self._run(compute, self.links_)

    @dispatched()
    def recommend(self, X: Any, n: int = 10) -> tuple[Array, Array]:
        """Return what `top_links` does, for new users or nodes whose links are the rows of X.

        X has the columns of the fitted matrix. A row without links gets the most popular columns.
        """
        check_is_fitted(self)
        if np.ndim(X) == 1:
            X = X.to_frame().T if comes_from(X, "pandas") else unwrap(X, "X").reshape(1, -1)
        links = _host_links(X, "X")
        check_features(self, X, reset=False)
        n = self._checked_length(n, links.shape[0])

        def compute(job: Job, scorer: Scorer) -> tuple[Array, Array]:
            rows = Rows(np.arange(links.shape[0]), rescaled(links, scorer.graph.unit))
            return self._exported(job, *scorer.top_links(job.backend, rows, n))

        return self._run(compute, X)

    @dispatched()
    def entries(self, rows: Any, cols: Any) -> Array:
        """Return the scores at (rows[t], cols[t]). Indices broadcast.

        The time depends on the number of distinct rows. A known link is scored like any other pair,
        but its own paths raise its score.
        """
        check_is_fitted(self)
        m, width = self.links_.shape
        i, j = np.broadcast_arrays(
            _host_indices(rows, m, "rows"), _host_indices(cols, width, "cols")
        )
        numbers, owners = np.unique(i.ravel(), return_inverse=True)

        def compute(job: Job, scorer: Scorer) -> Array:
            scores = scorer.entries(job.backend, Rows.of(scorer.graph, numbers), owners, j.ravel())
            return job.export(scores.astype(self.links_.dtype, copy=False).reshape(i.shape))

        return self._run(compute, self.links_)

    def _checked_length(self, n: int, rows: int) -> int:
        n = min(check_int("n", n, 1), self.links_.shape[1])
        check_fits("The lists of links", 20 * rows * n, "Ask for fewer links or rows at a time.")
        return n

    def _exported(self, job: Job, columns: Array, scores: Array) -> tuple[Array, Array]:
        return job.export(columns), job.export(scores.astype(self.links_.dtype, copy=False))

    def _run(self, compute: Callable[[Job, Scorer], Any], beside: Any) -> Any:
        """Run `compute`, and let it export its result to where `beside` is."""

        def with_scorer(job: Job) -> Any:
            key = job.backend.name, dict(self.weights_), self.degree_exponent_
            prepared = self._prepared
            if prepared is None or prepared[0] != key:
                prepared = self._prepared = key, self._scorer(job)
            return compute(job, prepared[1])

        return run_job(with_scorer, beside, self.device, work=host_work)

    def _scorer(self, job: Job) -> Scorer:
        """Return the fitted model in the back end's memory."""
        graph = link_graph(as_csr(to_host(self.links_)), self.kind_, weighted=self.weighted_)
        smoother = None if self._smoother_ is None else Smoother(**self._smoother_)
        if smoother is not None:
            smoother.check(graph.shape[1])
        network = network_of(job.backend, graph, smoother, self._most_links_)
        return Scorer(job.backend, network, Weights(self.weights_, self.degree_exponent_))

    def __getstate__(self) -> Any:
        state = super().__getstate__()
        state.pop("_prepared", None)
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags


def _unless_auto(name: str, value: object, check: Callable[[str, object], Any]) -> Any:
    """Return None for "auto", and otherwise the checked value."""
    if isinstance(value, str):
        check_choice(name, value, ["auto"])
        return None
    return check(name, value)


def _host_matrix(A: Any, name: str) -> Any:
    """Return any kind of input as CSR on the host, refusing NaN and infinity."""
    backend = host_backend()
    matrix = as_csr(source_of(A, name).read(backend, Needs.WHOLE), name)
    Matrix(backend, matrix, name)
    return matrix


def _host_links(A: Any, name: str) -> Any:
    return checked_links(_host_matrix(A, name), name)


def _host_indices(indices: Any, size: int, name: str) -> Array:
    return checked_indices(host_backend(), indices, size, name)
