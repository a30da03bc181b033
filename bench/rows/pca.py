"""Principal components."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from tests.datasets import tdt2_1000

from .. import machine
from ..inputs import cells, patches, tokens
from ..row import Figures, Peer, Row, at_least, floor, ladder


def _scikit_learn(k: int, X: Any, *, densify: bool = False) -> Callable[..., np.ndarray]:
    from sklearn.decomposition import PCA

    X = X.toarray() if densify and sp.issparse(X) else X
    return lambda **setting: PCA(k, random_state=0, **setting).fit(X).components_


def _irlba(k: int, X: Any) -> Callable[..., np.ndarray]:
    from scranpy import run_pca

    genes = sp.csc_matrix(X.T) if sp.issparse(X) else X.T
    return lambda: run_pca(genes, number=k, num_threads=machine.threads())["rotation"].T


def _peers(k: int) -> list[Peer]:
    """Sparse input is made dense beforehand for the solvers that gain by it."""
    on_dense = partial(_scikit_learn, k, densify=True)
    steps = ladder("iterated_power", [2, 4, 7, 12, 20, 40], svd_solver="randomized")
    tolerances = ladder("tol", [0.1, 0.01, 1e-3, 0], svd_solver="arpack")
    return [
        Peer("scikit-learn", on_dense, [{"svd_solver": "covariance_eigh"}]),
        Peer("scikit-learn", on_dense, steps),
        Peer("scikit-learn", partial(_scikit_learn, k), tolerances),
        Peer("scranpy's irlba", partial(_irlba, k)),
    ]


@cache
def _true_axes(load: Callable[[], Any]) -> np.ndarray:
    """Return the eigenvectors of the covariance in float64 as rows, the largest first."""
    X = load()
    mean = np.asarray(X.mean(axis=0, dtype=np.float64)).ravel()
    covariance = np.zeros((len(mean), len(mean)))
    for top in range(0, X.shape[0], 10_000):
        centred = np.asarray(X[top : top + 10_000] - mean)
        covariance += centred.T @ centred
    return np.linalg.eigh(covariance)[1].T[::-1]


def _judge(load: Callable[[], Any], k: int, X: Any, components: np.ndarray, _: Figures) -> Figures:
    return {"least cosine": np.abs((components * _true_axes(load)[:k]).sum(axis=1)).min()}


def _row(
    name: str,
    load: Callable[[], Any],
    k: int,
    ratio: float,
    *,
    truncated: bool = False,
    slow: bool = False,
) -> Row:
    def ours(X: Any) -> np.ndarray:
        kind = partial(gs.TruncatedSVD, center=True) if truncated else gs.PCA
        return kind(k, random_state=0).fit(X).components_

    job = f"`TruncatedSVD(center=True)`, {k=}" if truncated else f"`PCA`, {k=}"
    quality = [at_least("least cosine", 0.99)]
    return Row(
        "pca",
        job,
        name,
        load,
        ours,
        quality,
        partial(_judge, load, k),
        peers=_peers(k),
        targets=floor(ratio),
        routine="PCA",
        slow=slow,
    )


def _batches_row(name: str, load: Callable[[], Any], k: int, size: int) -> Row:
    def in_batches(kind: Any, X: Any) -> np.ndarray:
        model = kind(k)
        for top in range(0, len(X), size):
            model.partial_fit(X[top : top + size])
        return model.components_

    def incremental(X: Any) -> Callable[[], np.ndarray]:
        from sklearn.decomposition import IncrementalPCA

        return partial(in_batches, IncrementalPCA, X)

    return Row(
        "batches",
        f"`PCA.partial_fit`, {k=}, {size} rows at a time",
        name,
        load,
        partial(in_batches, gs.PCA),
        [at_least("least cosine", 0.9999)],
        partial(_judge, load, k),
        peers=[Peer("IncrementalPCA", incremental, quality=[])],
        targets=floor(1),
        private=True,
        slow=True,
    )


def _gaussian() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((50_000, 100), np.float32)


def rows() -> Iterator[Row]:
    yield _row("cells", cells, 50, 4)
    yield _row("Gaussian 50,000 x 100", _gaussian, 10, 3)
    yield _row("tokens", tokens, 100, 2)
    yield _row("large patches", partial(patches, 100_000, 16), 100, 1.5)
    yield _row("tdt2-1000", tdt2_1000, 100, 1.5)
    yield _row("cells made dense", lambda: cells().toarray(), 100, 1.5, slow=True)
    yield _row("patches", patches, 30, 1.5, truncated=True)
    yield _batches_row("patches", patches, 30, 1000)
    yield _batches_row("tdt2-1000", tdt2_1000, 50, 200)
    yield _batches_row("10,000 cells made dense", lambda: cells()[:10_000].toarray(), 50, 2000)
