"""On a local cluster: beside Dask's own SVD and dask-ml, past the memory limit, and traffic."""

from functools import partial

import numpy as np
import pytest

import gpusketch as gs
from tests.datasets import ROOT

from .harness import cheapest
from .inputs import dense
from .test_svd import RANK, captured_energy

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
WORKERS = 2


def local_cluster(**options):
    return distributed.Client(
        n_workers=WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        **options,
    )


def stored_rows(first):
    return np.array(np.load(ROOT / ".cache" / "dense.npy", mmap_mode="r")[first : first + 5000])


def spread(client):
    import dask

    dense()
    parts = [
        da.from_delayed(dask.delayed(stored_rows)(first), (5000, 4000), np.float32)
        for first in range(0, 20000, 5000)
    ]
    A = da.concatenate(parts).persist()
    distributed.wait(A)
    return A


def test_dask_svd(contest):
    with local_cluster() as client:
        A = spread(client)

        def ours():
            return gs.randomized_svd(A, RANK, random_state=0).U.compute()

        def theirs(steps):
            return da.linalg.svd_compressed(A, RANK, iterator="QR", n_power_iter=steps, seed=0)[
                0
            ].compute()

        # As in the single-machine row: the energy that scikit-learn's default captures.
        from sklearn.utils.extmath import randomized_svd

        target = captured_energy(dense(), randomized_svd(dense(), RANK, random_state=0)[0])
        peers = cheapest(
            "svd_compressed n_power_iter",
            theirs,
            range(6, 12),
            lambda U: captured_energy(dense(), U) >= target,
            "dask",
        )
        ratio = captured_energy(dense(), contest.run(ours, peers, floor=3)) / target
        contest.quality(f"energy {ratio:.4f} x scikit-learn's", met=ratio >= 1)


def test_dask_kmeans(contest):
    dask_ml = pytest.importorskip("dask_ml.cluster")
    with local_cluster():
        rng = da.random.default_rng(0)
        centres = np.random.default_rng(0).uniform(-10, 10, (16, 64)).astype(np.float32)
        noise = rng.standard_normal((400_000, 64), chunks=(100_000, 64), dtype=np.float32)
        X = noise.map_blocks(
            lambda chunk: 10 * chunk + centres[np.arange(len(chunk)) % 16]
        ).persist()

        def theirs(steps):
            return dask_ml.KMeans(16, max_iter=steps, random_state=0).fit(X).inertia_

        target, model = theirs(300), gs.KMeans(16, random_state=0)
        peers = cheapest(
            "dask-ml max_iter",
            theirs,
            [1, 2, 3, 5, 10, 20, 50, 300],
            lambda x: x <= 1.01 * target,
            "dask",
        )
        ratio = contest.run(partial(model.fit, X), peers, floor=2).inertia_ / target
        contest.quality(f"inertia {ratio:.4f} x dask-ml's", met=ratio <= 1.01)


def test_dask_past_the_memory_limit(report):
    basis = np.random.default_rng(0).standard_normal((10, 2000), np.float32)

    def made(block_id=None):
        rng = np.random.default_rng(block_id[0])
        return rng.standard_normal((8000, 10), np.float32) @ basis + (
            rng.random((8000, 2000), np.float32) - 0.5
        )

    with local_cluster(memory_limit="700MB"):
        A = da.map_blocks(made, chunks=((8000,) * 32, (2000,)), meta=np.empty((0, 0), np.float32))
        error = gs.randomized_svd(A, 10, n_iter=1, random_state=0).relative_error
    report(f"Dask: {A.nbytes / 1e9:.1f} GB on two workers of 0.7 GB each, error {error:.4f}")
    assert error == pytest.approx(121**-0.5, rel=0.03)


def test_dask_traffic(report):
    import psutil

    with local_cluster() as client:
        A = spread(client)

        def sent(n_iter):
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            gs.randomized_svd(A, RANK, n_iter=n_iter, random_state=0)
            return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before

        # The least of several, as the scheduler now and then moves a chunk to an idle worker.
        longer, shorter = (min(sent(n_iter) for _ in range(4)) for n_iter in (10, 4))
        measured = (longer - shorter) / 6
    # See docs/dask.md: the panel goes out, partial products meet, and their float64 sum comes back.
    chunks, panel = 4, 4000 * 64 * 4
    predicted = (1 + chunks + chunks * (1 - 1 / WORKERS) + 4) * panel
    report(
        f"Dask: {measured / 1e6:.1f} MB per iteration on loopback; the formula gives "
        f"{predicted / 1e6:.1f}"
    )
    assert measured == pytest.approx(predicted, rel=0.1)
