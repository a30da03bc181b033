"""`KNeighborsTransformer`, whose search spectral clustering shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpusketch as gs

from ..inputs import cells, patches, stored, tokens
from ..row import Figures, Peer, Row, at_least, floor, ladder

K = 15
Load = Callable[[], np.ndarray]
Job = Callable[..., np.ndarray]


def _ours(X: np.ndarray, *, exact: bool) -> np.ndarray:
    model = gs.KNeighborsTransformer(n_neighbors=K, recall=1 if exact else 0.95, random_state=0)
    return model.fit(X).kneighbors(return_distance=False)


def _pynndescent(X: np.ndarray) -> Job:
    from pynndescent import NNDescent

    def run(rows: np.ndarray, **setting: Any) -> np.ndarray:
        return NNDescent(rows, n_jobs=-1, random_state=0, **setting).neighbor_graph[0][:, : K + 1]

    run(X[:5000])  # It compiles.
    return partial(run, X)


def _pipnn(X: np.ndarray) -> Job:
    from pipnn import self_knn_graph

    return lambda **setting: self_knn_graph(X, K, **setting)[0]


def _scikit_learn(X: np.ndarray) -> Job:
    from sklearn.neighbors import NearestNeighbors

    return lambda: NearestNeighbors(n_neighbors=K, algorithm="brute").fit(X).kneighbors()[1]


def _faiss(X: np.ndarray) -> Job:
    import faiss

    return lambda: faiss.knn(X, X, K + 1)[1]


@cache
def _true_radii(load: Load) -> tuple[np.ndarray, np.ndarray]:
    """Return a thousand rows, and each one's distance to its last true neighbour."""
    from sklearn.neighbors import NearestNeighbors

    X = np.float64(load())
    some = np.random.default_rng(0).choice(len(X), 1000, replace=False)
    search = NearestNeighbors(n_neighbors=K + 1, algorithm="brute").fit(X)
    return some, np.linalg.norm(X[some] - X[search.kneighbors(X[some])[1][:, -1]], axis=1)


def _row(job: str, name: str, load: Load, recall: float, **options: Any) -> Row:
    def judge(X: np.ndarray, found: np.ndarray, _: Figures) -> Figures:
        """A neighbour counts if it is as near as the last true one, so ties do not matter."""
        some, radii = _true_radii(load)
        hits = 0
        for row, radius in zip(some, radii, strict=True):
            others = np.setdiff1d(found[row], row)
            distances = np.linalg.norm(np.float64(X[others]) - X[row], axis=1)
            hits += min((distances <= radius * (1 + 1e-5)).sum(), K)
        return {"recall": hits / (K * len(some))}

    ours, quality = partial(_ours, exact=recall > 0.99), [at_least("recall", recall)]
    return Row("neighbours", job, name, load, ours, quality, judge, private=True, **options)


@stored
def cell_components() -> np.ndarray:
    from sklearn.decomposition import PCA

    return PCA(50, svd_solver="covariance_eigh").fit_transform(cells().toarray())


def rows() -> Iterator[Row]:
    exact = [Peer("faiss", _faiss), Peer("scikit-learn", _scikit_learn)]
    yield _row(
        "15 exact neighbours",
        "20,000 patches",
        partial(patches, 20_000),
        0.999,
        peers=exact,
        targets=floor(1.5),
    )
    descent = [
        {"n_neighbors": K + 1, "n_trees": 4},
        *ladder("n_neighbors", [16, 20, 25, 30, 45, 60]),
    ]
    carving = [{"fanout": 1}, {"beam_L": 32}, *ladder("runs", [1, 2, 3, 5, 8])]
    inputs = {"100,000 patches": partial(patches, 100_000), "cells' 50 components": cell_components}
    # The whole of tokens takes every library minutes.
    inputs["50,000 tokens"] = lambda: np.ascontiguousarray(tokens()[:250_000:5])
    for name, load in inputs.items():
        for peer, ratio in [
            (Peer("PiPNN", _pipnn, carving), 1),
            (Peer("pynndescent", _pynndescent, descent), 3),
        ]:
            job = f"15 neighbours, beside {peer.name}"
            yield _row(job, name, load, 0.95, peers=[peer], targets=floor(ratio), slow=True)
