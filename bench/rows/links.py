"""Link prediction from the clustered SVD, beside scores that need no approximation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from examples.link_prediction import compare
from tests.datasets import condmat, facebook, gowalla, wiki_vote

from ..row import Figures, Row, at_least


def _recalls(graph: Any) -> Figures:
    recalls = compare(graph, rank=50, n_clusters=10)
    return recalls | {"ours over the best": recalls["clustered Katz"] / max(recalls.values())}


def _recall_at_20(score: Callable[[slice], np.ndarray], visits: Any, later: Any) -> float:
    """Return the mean over all users of the share of their later visits in their top twenty."""
    recalls = []
    for top in range(0, visits.shape[0], 1000):
        users = slice(top, top + 1000)
        scores = score(users)
        scores[visits[users].nonzero()] = -np.inf
        best = np.argpartition(-scores, 20, axis=1)[:, :20]
        hits = later[users][np.arange(len(best))[:, None], best].sum(axis=1)
        recalls.append(hits / later[users].sum(axis=1))
    return float(np.concatenate(recalls).mean())


def _recommendations(split: tuple[Any, Any]) -> Figures:
    """GF-CF is from Shen et al. 2021: two hops, plus 0.3 times a rank-256 projection."""
    from scipy.sparse.linalg import svds

    visits, later = split
    user_roots, place_roots = (np.sqrt(visits.sum(axis=axis)) for axis in (1, 0))
    N = sp.csr_array(visits / user_roots[:, None] / place_roots)
    Vt = svds(N, 256, solver="propack", rng=0)[2]
    approx = gs.clustered_svd(N, 64, n_clusters=10, random_state=0)

    def two_hops(users: slice) -> np.ndarray:
        return (visits[users] @ N.T @ N).toarray()

    def gf_cf(users: slice) -> np.ndarray:
        return two_hops(users) + 0.3 * ((visits[users] / place_roots) @ Vt.T @ Vt) * place_roots

    def clustered(users: slice) -> np.ndarray:
        chosen = sp.eye_array(N.shape[0], dtype=N.dtype, format="csr")[users].toarray()
        return (approx.T @ chosen.T).T * place_roots

    methods = {"clustered SVD": clustered, "two hops": two_hops, "GF-CF": gf_cf}
    return {name: _recall_at_20(score, visits, later) for name, score in methods.items()}


def rows() -> Iterator[Row]:
    graphs = [
        ("condmat", condmat, 0.35),
        ("facebook", facebook, 0.35),
        ("wiki-Vote", wiki_vote, 0.08),
    ]
    for name, load, least in graphs:
        quality, targets = (
            [at_least("clustered Katz", least)],
            [at_least("ours over the best", 0.99)],
        )
        yield Row(
            "links",
            "recall at 10",
            name,
            load,
            _recalls,
            quality,
            targets=targets,
            timed=False,
            slow=True,
        )
    quality, targets = [at_least("clustered SVD", 0.1)], [at_least("clustered SVD", 0.18)]
    yield Row(
        "links",
        "recall at 20",
        "Gowalla",
        gowalla,
        _recommendations,
        quality,
        targets=targets,
        timed=False,
        slow=True,
    )
