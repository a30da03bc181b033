"""Dask arrays give the single-machine results. The workers are processes on loopback."""

import os
import pickle
import signal
from contextlib import suppress

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
from distributed import Client, LocalCluster, SchedulerPlugin

import gpusketch as gs

from ..checks import assert_close, dense, random_sparse
from ..datasets import karate, with_spectrum
from ..kmeans.test_kmeans import blobs
from . import worker

pytestmark = pytest.mark.xdist_group("dask")
A = with_spectrum(150, 90, 0.8 ** np.arange(50)) * (random_sparse(150, 90, 0.7).toarray() != 0)
SEEDED = {"random_state": 0}
WIDE = {"oversampling": 13}  # The default on Dask. In memory the default takes narrower steps.
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "silence_logs": 50,
        "preload": worker.__name__,
    }
    cluster = LocalCluster(n_workers=2, **options)
    with Client(cluster, set_as_default=False) as client:
        yield client
    # After a worker has been killed, closing can wait for ever.
    with suppress(TimeoutError):
        cluster.close(timeout=30)


@pytest.fixture
def cluster(client):
    with dask.config.set(scheduler=client):
        yield client


@pytest.fixture(autouse=True)
def _in_process_unless_a_cluster_is_asked_for():
    with dask.config.set(scheduler="synchronous"):
        yield


def chunked(matrix, form=np.asarray):
    """Uneven chunks, one of them empty."""
    m, n = matrix.shape
    return da.from_array(dense(matrix), ((7, 0, m // 2, m - m // 2 - 7), n)).map_blocks(
        form, meta=form(np.empty((0, 0)))
    )


def local(part):
    return dense(part.compute() if isinstance(part, da.Array) else part)


def assert_same_svd(result, expected):
    assert isinstance(result.U, da.Array)
    for ours, theirs in zip(result, expected, strict=True):
        assert_close(local(ours), theirs, 1e-7)
    assert result.relative_error == pytest.approx(expected.relative_error)


@forms
def test_on_a_cluster(cluster, form):
    X = chunked(A, form)
    assert_same_svd(gs.randomized_svd(X, 3, **SEEDED), gs.randomized_svd(A, 3, **SEEDED))
    np.testing.assert_array_equal(
        local(gs.sparsify(X, 0.2, **SEEDED)), gs.sparsify(A, 0.2, **SEEDED).toarray()
    )
    np.testing.assert_array_equal(
        local(gs.KMeans(3, **SEEDED).fit_predict(X)), gs.KMeans(3, **SEEDED).fit_predict(form(A))
    )
    assert_close(*(gs.clustered_svd(M, 3, n_clusters=3, **SEEDED).toarray() for M in (X, A)), 1e-8)


class PassGroups(SchedulerPlugin):
    """Records the keys that run in each task group of the passes."""

    name = "pass groups"

    def start(self, scheduler):
        self.scheduler = scheduler
        self.keys = {}

    def transition(self, key, start, finish, *_, **__):
        if finish == "processing" and key[0].startswith("pass"):
            self.keys.setdefault(self.scheduler.tasks[key].group.name, set()).add(key)


def test_each_pass_over_few_chunks_has_a_task_group_of_its_own(cluster):
    """The scheduler places a group that far outnumbers its chunks without regard to them."""
    X = da.from_array(A, (40, -1)).persist()
    cluster.register_plugin(PassGroups())
    results = [gs.randomized_svd(X, 3, **SEEDED) for _ in range(2)]
    sizes = cluster.run_on_scheduler(
        lambda dask_scheduler: list(map(len, dask_scheduler.plugins[PassGroups.name].keys.values()))
    )
    cluster.unregister_scheduler_plugin(PassGroups.name)
    assert len(sizes) > 10
    assert max(sizes) == X.numblocks[0]
    assert_same_svd(*results)


@forms
@pytest.mark.parametrize("shape", [(150, 90), (60, 90), (90, 90), (150, 20)])
def test_svds(form, shape):
    M = A[: shape[0], : shape[1]]
    for routine, options in [
        (gs.randomized_svd, {"center": True, **WIDE}),
        (gs.sampled_svd, {"passes": 5}),
        (gs.sampled_svd, {"axis": "rows"}),
    ]:
        assert_same_svd(*(routine(X, 3, **options, **SEEDED) for X in (chunked(M, form), M)))


def test_low_rank_and_extreme_scale():
    M = 1e200 * np.eye(100, 120) * (np.arange(120) < 5)
    U, s, _ = gs.randomized_svd(chunked(M), 6, **SEEDED)
    assert_close(s, [1e200] * 5 + [0], 1e-14)
    assert_close(local(U.T @ U), np.eye(6), 1e-13)


def test_truncated_svd():
    ours = gs.TruncatedSVD(3, center=True, **SEEDED).fit(chunked(A))
    theirs = gs.TruncatedSVD(3, center=True, n_oversamples=13, **SEEDED).fit(A)
    assert_close(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 1e-10)
    scores = ours.transform(chunked(A))
    assert_close(
        ours.inverse_transform(scores).compute(),
        theirs.inverse_transform(theirs.transform(A)),
        1e-8,
    )


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {"sketch": None, "n_init": 3}),
        (sp.csr_array, {"sketch": "sparsify", "polish": 0}),
        (np.asarray, {"sketch": "svd"}),
        (sp.csr_array, {"sketch": "projection", "init": "random", "n_init": 2}),
        (np.asarray, {"init": 99 * np.eye(4, 20)}),
    ],
)
def test_kmeans(form, options):
    X, weights = blobs(spread=3)[0], np.arange(200) % 3
    ours, theirs = (
        gs.KMeans(4, **options, **SEEDED).fit(M, sample_weight=weights)
        for M in (chunked(X, form), form(X))
    )
    np.testing.assert_array_equal(ours.labels_.compute(), theirs.labels_)
    assert_close(ours.cluster_centers_, theirs.cluster_centers_, 1e-10)
    assert_close(ours.transform(chunked(X, form)).compute(), theirs.transform(X), 1e-10)
    assert ours.score(chunked(X, form)) == pytest.approx(theirs.score(X))


def test_automatic_kmeans_finds_a_distant_cluster():
    X = blobs(100_000, 16, 4, 1)[0]
    X[[5, 777]] += 300
    ours, theirs = (gs.KMeans(5, **SEEDED).fit(M) for M in (chunked(X), X))
    assert (ours.sketch_, ours.inertia_) == ("sample", pytest.approx(theirs.inertia_))


@forms
def test_spectral_clustering(form):
    W = karate() + sp.eye_array(34)
    ours, theirs = (
        gs.SpectralClustering(2, affinity="precomputed", **SEEDED).fit(M)
        for M in (chunked(W, form), W)
    )
    np.testing.assert_array_equal(ours.labels_.compute(), theirs.labels_)
    assert_close(ours.embedding_.compute(), theirs.embedding_, 1e-8)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    "options", [{"rank": [2, 1, 3, 4], "refine": 1}, {"memory": 900, "threshold": 0.1}]
)
def test_clustered_svd_with_an_empty_block(symmetric, options):
    M, labels = A[:90] + A[:90].T * symmetric, np.arange(90) % 3 * 3 // 2
    ours, theirs = (
        gs.clustered_svd(X, labels=labels, **options, **SEEDED)
        for X in (chunked(M, sp.csr_array), M)
    )
    assert (ours.symmetric, ours.n_floats) == (symmetric, theirs.n_floats)
    assert_close(ours.toarray(), theirs.toarray(), 1e-8)


def test_column_chunks_and_bad_input():
    assert_same_svd(
        gs.randomized_svd(da.from_array(A, 40), 3, **SEEDED), gs.randomized_svd(A, 3, **SEEDED)
    )
    X = chunked(A)
    for bad, message in [
        (da.from_array(A, 40).map_blocks(sp.csr_array), "must span whole rows"),
        (X[X[:, 0] > 0], "unknown chunk sizes"),
        (X * np.nan, "contains NaN"),
        (da.ma.masked_greater(X, 0.01), "has masked entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.randomized_svd(bad, 3)
    with pytest.raises(TypeError, match="does not run on Dask"):
        gs.SpectralClustering(2).fit(X)


def test_cuda_on_the_workers(cluster):
    cluster.run(worker.plug_in)
    X = chunked(A, sp.csr_array)
    assert_close(
        gs.randomized_svd(X, 3, device="cuda", **SEEDED).U.compute(),
        gs.randomized_svd(A, 3, **SEEDED).U,
        1e-5,
    )
    ours, theirs = gs.KMeans(3, device="cuda", **SEEDED).fit(X), gs.KMeans(3, **SEEDED).fit(A)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    assert sum(cluster.run(worker.launches).values()) > 20


def test_a_worker_dies_mid_job(cluster, tmp_path):
    def read(chunk):
        """The 14th read of a chunk, in the middle of the iteration, kills its worker."""
        with (tmp_path / "reads").open("ab") as log:
            log.write(b".")
            log.flush()
            if log.tell() == 14:
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    result = gs.randomized_svd(chunked(A).map_blocks(read, meta=np.empty((0, 0))), 3, **SEEDED)
    assert (tmp_path / "killed").exists()
    assert_same_svd(result, gs.randomized_svd(A, 3, **SEEDED))


def _as_declared(chunk, block_info=None):
    return chunk.astype(["f4", "i8", "f8", "i2"][block_info[0]["chunk-location"][0]])


WHOLE = np.round(200 * A)
ODD = {
    "table": lambda: dd.from_pandas(pd.DataFrame(WHOLE).astype({0: "Int64"}), npartitions=3),
    "sparse.COO": lambda: da.from_array(WHOLE, (40, 50)).map_blocks(sparse.COO),
    "other dtypes": lambda: chunked(WHOLE).map_blocks(_as_declared, dtype="f8"),
    "undeclared sparse": lambda: chunked(WHOLE).map_blocks(sp.csr_array, meta=WHOLE[:0]),
}


@pytest.mark.parametrize("make", ODD.values(), ids=ODD)
def test_tables_and_odd_chunks(make):
    assert_same_svd(*(gs.randomized_svd(X, 3, **SEEDED) for X in (make(), WHOLE)))
    for model in (gs.PCA(3, scale=True, **SEEDED), gs.KMeans(3, **SEEDED)):
        assert_close(local(model.fit_transform(make())), model.fit_transform(WHOLE), 1e-6)
    assert_close(*(local(gs.sparsify(X, 0.2, **SEEDED)) for X in (make(), WHOLE)), 1e-12)


def test_a_table_with_text_is_refused():
    with pytest.raises(TypeError, match=r"drop the columns \['name'\]"):
        gs.PCA(1).fit(dd.from_pandas(pd.DataFrame({"x": [1, 2], "name": ["a", "b"]})))


def test_results_outlive_their_cluster(tmp_path):
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster):
        square = chunked(A[:90]).persist()
        models = [kind(3, **SEEDED).fit(square) for kind in (gs.KMeans, gs.PCA, gs.TruncatedSVD)]
        pickled = pickle.dumps(
            [gs.randomized_svd(square, 3, **SEEDED), gs.sample_columns(square, 4)]
        )
    svd, sample = pickle.loads(pickled)
    assert_same_svd(svd, gs.randomized_svd(A[:90], 3, **SEEDED))
    assert_close(local(sample.matrix), A[:90, sample.indices] * sample.scales, 1e-12)
    for model in models:
        model.save(tmp_path / "model")
        for copy in (pickle.loads(pickle.dumps(model)), gs.load(tmp_path / "model")):
            assert_close(copy.transform(A), model.transform(A), 1e-12)
            if hasattr(model, "labels_"):
                np.testing.assert_array_equal(local(copy.labels_), model.predict(A[:90]))


@forms
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_every_batch_may_be_on_dask(form, metric):
    """The last batch brings a new group, so clusters merge too."""
    rng, means = np.random.default_rng(0), 10 * np.eye(4)
    batches = [means[np.arange(90) % n] + rng.standard_normal((90, 4)) for n in (3, 3, 4)]
    plain, lazy = (gs.KMeans(4, metric=metric, **SEEDED).fit(batches[0]) for _ in range(2))
    for batch in batches[1:]:
        plain.partial_fit(batch)
        lazy.partial_fit(chunked(batch, form))
        assert_close(lazy.cluster_centers_, plain.cluster_centers_, 1e-9)
        np.testing.assert_array_equal(local(lazy.labels_), plain.labels_)
    assert len(set(lazy.predict(means))) == 4


def test_noise_beside_a_huge_column():
    X = np.random.default_rng(0).standard_normal((300, 6)) * [1e10, 1, 1, 1, 1, 1]
    ours = gs.PCA(1, **SEEDED).fit(chunked(X)).noise_variance_
    assert ours == pytest.approx(X[:, 1:].var(axis=0, ddof=1).mean(), rel=0.02)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *[(gs.KMeans, name) for name in ("predict", "transform", "score", "partial_fit")],
        *[(gs.PCA, name) for name in ("transform", "score_samples")],
        (gs.TruncatedSVD, "transform"),
    ],
)
def test_a_tables_columns_are_checked_as_pandas_are(kind, method):
    table = pd.DataFrame(A[:, :3], columns=["a", "b", "c"])
    lazy = dd.from_pandas(table, npartitions=2)
    for fitted, given in ((table, lazy), (lazy, table), (lazy, lazy)):
        model = kind(2, **SEEDED).fit(fitted)
        getattr(model, method)(given)
        assert model.feature_names_in_.tolist() == ["a", "b", "c"]
        with pytest.raises(ValueError, match="same order"):
            getattr(model, method)(given[["c", "b", "a"]])


def test_missing_values_and_weights_in_a_table():
    table = pd.DataFrame({"a": pd.array([1, 2, None, 4], "Int64"), "b": [1.0, 2, 3, 5]})
    lazy = dd.from_pandas(table, npartitions=2)
    with pytest.raises(ValueError, match="contains NaN"):
        gs.PCA(1).fit(lazy)
    model = gs.KMeans(1).fit(lazy[["b"]], sample_weight=lazy["b"])
    assert model.cluster_centers_[0, 0] == pytest.approx(39 / 11)
