"""On a local cluster: beside Dask's own SVD and dask-ml, past the memory limit, and traffic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpusketch as gs

from ..inputs import dense, stored
from ..row import Figures, Peer, Row, at_least, at_most, floor, ladder
from . import kmeans, kmeans_peers, svd

WORKERS = 2
CHUNKS = 4


@cache
def _cluster(memory_limit: str = "auto") -> Any:
    """Start a cluster that lasts as long as this process."""
    import os
    from unittest import mock

    from distributed import Client

    # Dask would leave OMP_NUM_THREADS=1 behind, and slow whatever is imported later.
    with mock.patch.dict(os.environ):
        return Client(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        )


def _chunk(load: Callable[[], np.ndarray], number: int) -> np.ndarray:
    return np.split(load(), CHUNKS)[number].copy()


def _spread(load: Callable[[], np.ndarray], A: np.ndarray) -> Any:
    """Return A as a persisted Dask array. Each worker loads its own chunks."""
    import dask
    import dask.array as da
    from distributed import wait

    _cluster()
    shape = len(A) // CHUNKS, A.shape[1]
    parts = [da.from_delayed(dask.delayed(_chunk)(load, n), shape, A.dtype) for n in range(CHUNKS)]
    wait(spread := da.concatenate(parts).persist())
    return spread


def _svd_compressed(A: Any) -> Callable[..., tuple[np.ndarray]]:
    from dask.array.linalg import svd_compressed

    return lambda **setting: (
        svd_compressed(A, svd.RANK, iterator="QR", seed=0, **setting)[0].compute(),
    )


def _dask_ml(X: Any) -> Callable[..., kmeans.Answer]:
    from dask_ml.cluster import KMeans

    return lambda **setting: _computed(kmeans_peers.fitted(KMeans, 16, X, **setting))


def _computed(answer: tuple[Any, np.ndarray]) -> kmeans.Answer:
    return np.asarray(answer[0]), answer[1]


@stored
def points() -> np.ndarray:
    rng = np.random.default_rng(0)
    centres = np.float32(rng.uniform(-10, 10, (16, 64)))
    return 10 * rng.standard_normal((400_000, 64), np.float32) + centres[np.arange(400_000) % 16]


def _past_the_memory_limit(_: None) -> Figures:
    import dask.array as da

    basis = np.random.default_rng(0).standard_normal((10, 2000), np.float32)

    def made(block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
        rng = np.random.default_rng(block_id[0])
        signal = rng.standard_normal((8000, 10), np.float32) @ basis
        return signal + (rng.random((8000, 2000), np.float32) - 0.5)

    _cluster("700MB")
    A = da.map_blocks(made, chunks=((8000,) * 32, (2000,)), meta=np.empty((0, 0), np.float32))
    error = gs.randomized_svd(A, 10, n_iter=1, random_state=0).relative_error
    return {"error over the noise": error / 121**-0.5}


def _traffic(A: Any) -> Figures:
    import psutil

    def sent(n_iter: int) -> int:
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        gs.randomized_svd(A, svd.RANK, n_iter=n_iter, random_state=0)
        return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before

    # The least of several, as the scheduler now and then moves a chunk to an idle worker.
    longer, shorter = (min(sent(n_iter) for _ in range(4)) for n_iter in (10, 4))
    # See docs/dask.md: the panel goes out, partial products meet, and their float64 sum comes back.
    predicted = (1 + CHUNKS + CHUNKS * (1 - 1 / WORKERS) + 4) * 4000 * 64 * 4
    return {"bytes over the formula's": (longer - shorter) / 6 / predicted}


def rows() -> Iterator[Row]:
    spread_dense = partial(_spread, dense)
    yield svd.energy_row(
        "dask",
        "`randomized_svd`, k=50",
        "dense, on Dask",
        dense,
        svd.RANK,
        ours=lambda A: (gs.randomized_svd(A, svd.RANK, random_state=0).U.compute(),),
        peers=[
            Peer(
                "`svd_compressed`", _svd_compressed, ladder("n_power_iter", steps, n_oversamples=n)
            )
            for n, steps in [(50, range(2, 8)), (10, range(5, 12))]
        ],
        targets=floor(3),
        place=spread_dense,
        slow=True,
    )
    yield Row(
        "dask",
        "`KMeans`, k=16",
        "400,000 x 64, on Dask",
        points,
        lambda X: _computed(kmeans.our_kmeans(16, X)),
        kmeans.AS_GOOD,
        kmeans.judge_inertia,
        lambda _: kmeans.reference(points, 16),
        [
            Peer(
                "dask-ml",
                _dask_ml,
                ladder("max_iter", [1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 300]),
            )
        ],
        floor(2),
        place=partial(_spread, points),
        slow=True,
    )
    near = partial(Row, "memory", timed=False, slow=True)
    figure = "error over the noise"
    limits = [at_least(figure, 0.97), at_most(figure, 1.03)]
    yield near(
        "`randomized_svd`, k=10",
        "2 GB on two Dask workers of 0.7 GB",
        lambda: None,
        _past_the_memory_limit,
        limits,
    )
    figure = "bytes over the formula's"
    limits = [at_least(figure, 0.9), at_most(figure, 1.1)]
    yield near(
        "an SVD iteration's traffic", "dense, on Dask", dense, _traffic, limits, place=spread_dense
    )
