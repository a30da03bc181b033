"""Spectral clustering. Every graph here is connected, so that an eigensolver has to run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from tests.datasets import facebook, usps
from tests.quality import graphs, points

from ..inputs import patches, stored
from ..row import Figures, Limit, Peer, Row, at_least, at_most, floor

Load = Callable[[], Any]
AS_GOOD = [at_most("cut", 1.02)]


def our_labels(k: int, X: Any, **options: Any) -> np.ndarray:
    affinity = "precomputed" if hasattr(X, "nnz") else "auto"
    return gs.SpectralClustering(k, affinity=affinity, random_state=0, **options).fit_predict(X)


def _scikit_learn(k: int, X: Any) -> Callable[..., np.ndarray]:
    import pyamg  # noqa: F401
    from sklearn.cluster import SpectralClustering

    affinity = "precomputed" if sp.issparse(X) else "nearest_neighbors"
    model = partial(SpectralClustering, k, affinity=affinity, n_jobs=-1, random_state=0)
    return lambda **setting: model(**setting).fit_predict(X)


def _cuml(k: int, X: Any) -> Callable[[], Any]:
    from cuml.cluster import SpectralClustering

    affinity = "precomputed" if hasattr(X, "nnz") else "nearest_neighbors"
    return partial(SpectralClustering(k, affinity=affinity, random_state=0).fit_predict, X)


def _pynndescent(X: np.ndarray) -> Callable[[], None]:
    from pynndescent import NNDescent

    def run(rows: np.ndarray) -> None:
        NNDescent(rows, n_neighbors=10, n_jobs=-1)

    run(X[:5000])  # It compiles.
    return partial(run, X)


def _peers(k: int, solvers: list[str]) -> list[Peer]:
    efforts = [(0.1, 1), (1e-2, 1), (1e-3, 1), (1e-4, 1), (1e-4, 10), (1e-5, 10), ("auto", 10)]
    peers = [Peer("cuML", partial(_cuml, k), on_gpu=True)]
    for solver in solvers:
        settings = [{"eigen_solver": solver, "eigen_tol": tol, "n_init": n} for tol, n in efforts]
        peers.append(Peer("scikit-learn", partial(_scikit_learn, k), settings))
    return peers


@cache
def _exact_graph(load: Load) -> Any:
    from sklearn.neighbors import kneighbors_graph

    W = load()
    if not sp.issparse(W):
        W = sp.csr_array(kneighbors_graph(W, 9, n_jobs=-1))
        W = (W + W.T) / 2
    if (count := sp.csgraph.connected_components(W)[0]) > 1:
        raise ValueError(f"The graph has {count} components, which would spare the eigensolver.")
    return W


def cut_row(table: str, name: str, load: Load, k: int, solvers: list[str], **options: Any) -> Row:
    """Return a row whose cut is over that of k-means on the exact graph's exact eigenvectors."""

    def exact_cut(_: Any) -> Figures:
        from tests.quality.spectral import reference

        return {"cut": reference(_exact_graph(load), None, k, range(3))[0]}

    def judge(_: Any, labels: np.ndarray, reference: Figures) -> Figures:
        return {"cut": gs.metrics.normalized_cut(_exact_graph(load), labels) / reference["cut"]}

    job, ours = f"`SpectralClustering`, {k=}", partial(our_labels, k)
    return Row(
        table, job, name, load, ours, AS_GOOD, judge, exact_cut, _peers(k, solvers), **options
    )


@stored
def s_curve() -> np.ndarray:
    from sklearn.datasets import make_s_curve

    return np.float32(make_s_curve(100_000, random_state=0)[0])


@stored
def moons(count: int = 100_000) -> np.ndarray:
    """Return two moons with enough noise to join them."""
    from sklearn.datasets import make_moons

    return np.float32(make_moons(count, noise=0.1, random_state=0)[0])


def _patches_row() -> Row:
    @cache
    def exact() -> Any:
        model = gs.SpectralClustering(20, exact_neighbors=True, random_state=0)
        return model.fit(patches(100_000))

    def judge(_: Any, labels: np.ndarray, __: Figures) -> Figures:
        cut = partial(gs.metrics.normalized_cut, exact().affinity_matrix_)
        return {"cut": cut(labels) / cut(exact().labels_)}

    return Row(
        "spectral",
        "`SpectralClustering`, k=20",
        "100,000 patches",
        partial(patches, 100_000),
        partial(our_labels, 20),
        AS_GOOD,
        judge,
        peers=[Peer("pynndescent's neighbour graph alone", _pynndescent, quality=[])],
        targets=floor(1),
        routine="spectral",
        slow=True,
    )


@stored
def million_points() -> tuple[np.ndarray, np.ndarray]:
    return points.blobs(np.random.default_rng(0), 1_000_000, 50, 100, 8)


@stored
def million_nodes(kind: str) -> Any:
    size = (700, 1430) if kind == "grid" else (10**6,)
    return getattr(graphs, kind)(np.random.default_rng(0), *size)[0]


def _scale_rows() -> Iterator[Row]:
    def agreement(_: Any, labels: np.ndarray, __: Figures) -> Figures:
        from sklearn.metrics import adjusted_rand_score

        return {"ARI": adjusted_rand_score(million_points()[1], labels)}

    def edges_cut(W: Any, labels: np.ndarray, _: Figures) -> Figures:
        return {"edges cut": (labels[W.tocoo().row] != labels[W.indices]).sum() // 2}

    def row(name: str, load: Load, k: int, limit: Limit, judge: Any, **options: Any) -> Row:
        job = f"`SpectralClustering`, {k=}"
        return Row(
            "scale", job, name, load, partial(our_labels, k), [limit], judge, slow=True, **options
        )

    name = "a million points about 100 centres in 50 dimensions"
    yield row(
        name,
        lambda: million_points()[0],
        100,
        at_least("ARI", 0.99),
        agreement,
        targets=[at_most("seconds", 120)],
    )
    # Stripes across the grid cut 2,800 edges, and the roads are sparser.
    for kind, most in {"line": 4, "ring": 5, "roads": 3000, "grid": 3000}.items():
        load = partial(million_nodes, kind)
        yield row(f"{kind}, a million nodes", load, 5, at_most("edges cut", most), edges_cut)


def rows() -> Iterator[Row]:
    row = partial(cut_row, "spectral", routine="spectral")
    yield row("facebook", facebook, 10, ["lobpcg", "amg", "arpack"], targets=floor(10))
    yield row("usps", usps, 10, ["amg", "lobpcg", "arpack"], targets=floor(6))
    yield row("S curve", s_curve, 6, ["amg", "arpack", "lobpcg"], targets=floor(5))
    yield row("joined moons", moons, 2, ["amg", "arpack", "lobpcg"], slow=True)
    yield _patches_row()
    yield from _scale_rows()
