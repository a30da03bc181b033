"""`LinkPredictor` beside the plain scores and GF-CF, which are computed here without it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from examples.link_prediction import hold_out
from examples.planted_graph import planted_graph
from tests.datasets import condmat, facebook, gowalla, wiki_vote

from .. import machine
from ..memory import peak_growth
from ..row import Figures, Peer, Row, at_least, floor

_gauge = partial(Row, "links", timed=False, slow=True)


def _by_two_hops(known: Any, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each node's ten best guesses, by the summed weights of the nodes in between."""
    guesses = []
    for part in np.array_split(nodes, len(nodes) // 250 + 1):
        scores = ((known[part] * weights) @ known).toarray()
        scores[known[part].nonzero()] = -1
        scores[np.arange(len(part)), part] = -1
        guesses.append(np.argpartition(-scores, 10, axis=1)[:, :10])
    return np.concatenate(guesses)


def by_katz(known: Any, nodes: np.ndarray) -> dict[str, np.ndarray]:
    """Return the guesses of a clustered SVD, and of a truncated one in the same memory."""
    clustered = gs.clustered_svd(known, 50, n_clusters=10, random_state=0)
    floats_per_rank = known.shape[0] * (1 if clustered.symmetric else 2) + 1
    plain_rank = round(clustered.n_floats / floats_per_rank)
    plain = gs.clustered_svd(known, plain_rank, n_clusters=1, n_iter=10, random_state=0)
    beta = 0.1 / plain.svd(1).s[0]
    return {
        name: approx.katz(beta).top_links(10, rows=nodes, exclude=known)[0]
        for name, approx in (("clustered Katz", clustered), ("truncated SVD's Katz", plain))
    }


def _recalls(graph: Any) -> Figures:
    known, held = hold_out(graph)
    nodes = np.random.default_rng(0).permutation(np.flatnonzero(held.sum(axis=1)))[:5000]
    degrees = np.maximum(known.sum(axis=1), 1)
    guesses = {
        "ours": gs.LinkPredictor(random_state=0).fit(known).top_links(10, rows=nodes)[0],
        "common neighbours": _by_two_hops(known, nodes, np.ones(len(degrees))),
        "Adamic-Adar": _by_two_hops(known, nodes, 1 / np.log(np.maximum(degrees, 2))),
        "resource allocation": _by_two_hops(known, nodes, 1 / degrees),
        **by_katz(known, nodes),
    }
    recalls = {
        name: held[nodes[:, None], best].count_nonzero() / held[nodes].nnz
        for name, best in guesses.items()
    }
    best_other = max(recall for name, recall in recalls.items() if name != "ours")
    return recalls | {"ours over the best": recalls["ours"] / best_other}


def _recommend(split: tuple[Any, Any]) -> np.ndarray:
    return gs.LinkPredictor(random_state=0).fit(split[0]).top_links(20)[0]


def _gf_cf(split: tuple[Any, Any]) -> Callable[..., np.ndarray]:
    """GF-CF is from Shen et al. 2021: two hops, plus 0.3 times a rank-256 projection.

    This is the fastest form in SciPy that we found. It ranks small batches on every core.
    """
    from scipy.sparse.linalg import svds
    from threadpoolctl import threadpool_limits

    visits = split[0]

    def run() -> np.ndarray:
        user_roots, place_roots = (np.sqrt(visits.sum(axis=axis)) for axis in (1, 0))
        N = sp.csr_array(visits / user_roots[:, None] / place_roots)
        Nt = N.T.tocsr()
        Vt = svds(N, 256, tol=0.1, rng=0, return_singular_vectors="vh")[2]
        into, out_of = np.ascontiguousarray(Vt.T / place_roots[:, None]), 0.3 * Vt * place_roots

        def rank(top: int) -> np.ndarray:
            users = visits[top : top + 64]
            scores = (users @ into) @ out_of
            scores += (Nt @ (users @ Nt).T.toarray(order="C")).T
            scores[users.nonzero()] = -np.inf
            return np.argpartition(scores, -20, axis=1)[:, -20:].copy()

        with threadpool_limits(1), ThreadPoolExecutor(machine.threads()) as pool:
            return np.concatenate(list(pool.map(rank, range(0, visits.shape[0], 64))))

    return run


def _judge_recall(split: tuple[Any, Any], best: np.ndarray, _: Figures) -> Figures:
    later = split[1]
    hits = later[np.arange(len(best))[:, None], best.copy()].sum(axis=1)
    return {"recall at 20": float(np.mean(hits / later.sum(axis=1)))}


def _undirected(nodes: int, hub: int = 0) -> Any:
    """Return a graph with communities and power-law degrees, whose node 0 has `hub` more links."""
    graph = planted_graph(nodes, 8 * nodes)
    ends = np.zeros(hub, np.int32), np.arange(1, hub + 1, dtype=np.int32)
    graph = graph + sp.csr_array((np.ones(hub, np.float32), ends), graph.shape)
    return (graph + graph.T).sign()


def _costs(graph: Any) -> Figures:
    """Return the time and the memory that it takes to fit, and to rank ten links for every node."""
    model, times = gs.LinkPredictor(random_state=0), [time.perf_counter()]

    def run() -> None:
        model.fit(graph)
        times.append(time.perf_counter())
        model.top_links(10)
        times.append(time.perf_counter())

    peak = peak_growth(run)
    ours, *plain = (measures["recall"] for measures in model.validation_.values())
    return {
        "validated recall over the best": ours / max(plain),
        "seconds to fit": times[1] - times[0],
        "seconds to rank": times[2] - times[1],
        "MB": peak / 1e6,
    }


def rows() -> Iterator[Row]:
    for name, load, least in [
        ("condmat", condmat, 0.75),
        ("facebook", facebook, 0.4),
        ("wiki-Vote", wiki_vote, 0.15),
    ]:
        targets = [at_least("ours over the best", 0.99)]
        yield _gauge(
            "recall at 10", name, load, _recalls, [at_least("ours", least)], targets=targets
        )
    for name, load in [
        ("100,000 nodes", partial(_undirected, 100_000)),
        ("1,000,000 nodes", partial(_undirected, 1_000_000)),
        ("120,000 nodes, one with 100,000 links", partial(_undirected, 120_000, 100_000)),
    ]:
        quality = [at_least("validated recall over the best", 0.99)]
        yield _gauge("fitting, and ranking for every node", name, load, _costs, quality)
    yield Row(
        "recommending",
        "`LinkPredictor`, 20 items for every user",
        "Gowalla",
        gowalla,
        _recommend,
        [at_least("recall at 20", 0.18)],
        _judge_recall,
        peers=[Peer("GF-CF in SciPy", _gf_cf)],
        targets=floor(3),
        private=True,
        slow=True,
    )
