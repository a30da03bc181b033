"""A small input, where the cost of a call itself shows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpusketch as gs

from ..inputs import small
from ..row import Figures, Peer, Row, at_most
from . import kmeans, kmeans_peers, spectral, svd, svd_peers

NAME = "1,000 x 50"


def _range_finder(X: np.ndarray) -> Callable[..., tuple[np.ndarray]]:
    from sklearn.utils.extmath import randomized_range_finder

    return lambda: (randomized_range_finder(X, size=10, n_iter=4, random_state=0),)


def _projection(X: np.ndarray) -> Callable[..., np.ndarray]:
    from sklearn.random_projection import GaussianRandomProjection

    return lambda: GaussianRandomProjection(30, random_state=0).fit_transform(X)


def _judge_range(X: np.ndarray, answer: tuple[np.ndarray], _: Figures) -> Figures:
    best = np.square(np.linalg.svdvals(np.float64(X))[:10]).sum()
    return {"energy lost": 1 - svd.energy(X, answer[0]) / best}


def _judge_projection(X: np.ndarray, projected: np.ndarray, _: Figures) -> Figures:
    ratios = np.linalg.norm(projected, axis=1) / np.linalg.norm(X, axis=1)
    return {"distortion": np.abs(ratios - 1).mean()}


def rows() -> Iterator[Row]:
    peers = svd_peers.lanczos(5) + svd_peers.randomized(5) + [svd_peers.lapack(5)]
    job = "`randomized_svd`, k=5"
    yield svd.energy_row("small", job, NAME, small, 5, peers=peers)

    def row(job: str, ours: Callable[[Any], Any], **options: Any) -> Row:
        return Row("small", job, NAME, small, ours, **options)

    yield row(
        "`range_finder`, 10 columns",
        lambda X: (gs.range_finder(X, 10, random_state=0),),
        quality=[at_most("energy lost", 0.05)],
        judge=_judge_range,
        peers=[Peer("scikit-learn", _range_finder)],
    )
    # A length in 30 random dimensions is off by a tenth on average.
    yield row(
        "`random_projection`, 30 columns",
        lambda X: gs.random_projection(X, 30, random_state=0),
        quality=[at_most("distortion", 0.13)],
        judge=_judge_projection,
        peers=[Peer("scikit-learn", _projection)],
    )
    yield row(
        "`KMeans`, k=8",
        partial(kmeans.our_kmeans, 8),
        quality=kmeans.AS_GOOD,
        judge=kmeans.judge_inertia,
        reference=lambda _: kmeans.reference(small, 8),
        peers=kmeans_peers.at_any_setting(8),
    )
    yield spectral.cut_row("small", NAME, small, 8, ["lobpcg", "arpack", "amg"])
