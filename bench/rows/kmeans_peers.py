"""Other libraries' k-means. Each job returns every point's label, and the centres."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..row import Peer, ladder

Job = Callable[..., tuple[Any, Any]]
_STEPS = [1, 2, 3, 5, 7, 10, 15, 25, 40, 70, 120, 300]


def fitted(kind: Callable[..., Any], k: int, X: Any, **options: Any) -> tuple[Any, Any]:
    """Return the labels and centres of an estimator with scikit-learn's conventions."""
    model = kind(k, random_state=0, **options).fit(X)
    return model.labels_, model.cluster_centers_


def faiss(k: int, X: np.ndarray) -> Job:
    import faiss

    def run(plus_plus: bool = False, **setting: Any) -> tuple[Any, Any]:
        if plus_plus:
            setting["init_method"] = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
        model = faiss.Kmeans(X.shape[1], k, **setting)
        model.train(X)
        return model.index.search(X, 1)[1][:, 0], model.centroids

    return run


def super_kmeans(k: int, X: np.ndarray) -> Job:
    from superkmeans import SuperKMeans

    def run(**setting: Any) -> tuple[Any, Any]:
        model = SuperKMeans(k, X.shape[1], **setting)
        centres = model.train(X)
        return model.assign(X, centres), centres

    return run


def scikit_learn(k: int, X: np.ndarray) -> Job:
    from sklearn.cluster import KMeans

    return partial(fitted, KMeans, k, X)


def mini_batch(k: int, X: np.ndarray) -> Job:
    from sklearn.cluster import MiniBatchKMeans

    return partial(fitted, MiniBatchKMeans, k, X)


def intelex(k: int, X: np.ndarray) -> Job:
    from sklearnex.cluster import KMeans

    return partial(fitted, KMeans, k, X)


def cuml(k: int, X: Any) -> Job:
    from cuml.cluster import KMeans

    return partial(fitted, KMeans, k, X)


def at_any_setting(k: int) -> list[Peer]:
    """Return the peers, free to take as few starts, steps and points as reach the quality."""
    steps = partial(ladder, "niter", _STEPS)
    all_points = {"hierarchical": False, "sampling_fraction": 1.0, "max_points_per_cluster": 10**6}
    peers = [Peer("intelex", partial(intelex, k), ladder("max_iter", _STEPS, n_init=1))]
    peers += [
        Peer("faiss", partial(faiss, k), steps(plus_plus=seeding, max_points_per_centroid=points))
        for points in (4096, 1024, 256)
        for seeding in (True, False)
    ]
    peers += [
        Peer(
            "faiss", partial(faiss, k), steps(plus_plus=True, nredo=5, max_points_per_centroid=1024)
        ),
        Peer("MiniBatchKMeans", partial(mini_batch, k), ladder("n_init", [1, 3, 5])),
        Peer("SuperKMeans", partial(super_kmeans, k), ladder("iters", _STEPS, **all_points)),
    ]
    for starts in (1, 5):
        lloyd = ladder("max_iter", _STEPS, n_init=starts)
        peers.append(Peer("scikit-learn", partial(scikit_learn, k), lloyd))
        peers.append(Peer("cuML", partial(cuml, k), lloyd, on_gpu=True))
    return [*peers, Peer("intelex", partial(intelex, k), ladder("max_iter", _STEPS, n_init=5))]
