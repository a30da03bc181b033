"""KMeans on 8-bit integers and 16-bit floats, which it widens a chunk at a time."""

import tracemalloc

import dask
import dask.array as da
import ml_dtypes
import numpy as np
import pytest

import gpusketch as gs
from gpusketch.backends import choose_backend, sequential
from gpusketch.backends.cuda.runtime import to_host
from gpusketch.backends.structures import PACKINGS
from gpusketch.kmeans.tuning import TUNING

from ..checks import assert_close
from ..tuning import retune

packings = pytest.mark.parametrize("packing", PACKINGS)


def dtype_of(packing):
    return np.dtype(getattr(ml_dtypes, packing, packing))


def packed_blobs(packing, rows=600, dims=12, k=5):
    rng = np.random.default_rng(0)
    X = rng.uniform(-90, 90, (k, dims))[np.arange(rows) % k] + rng.normal(0, 6, (rows, dims))
    return (X + 128 * (packing == "uint8")).astype(dtype_of(packing))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(sequential, "CHUNK_BYTES", 25_000)
    retune(monkeypatch, TUNING, least_work=0, least_sample=100, points_per_centre=20)


@packings
def test_every_value_is_widened_exactly(device, packing):
    bits = np.arange(1 << 8 * dtype_of(packing).itemsize).astype(PACKINGS[packing]).reshape(-1, 64)
    with np.errstate(invalid="ignore"):
        expected = bits.view(dtype_of(packing)).astype(np.float32)
        backend = choose_backend(device)
        with backend.running():
            for part in (np.s_[:], np.s_[::-2, ::3]):
                found = backend.to_host(backend.widened(backend.load(bits[part]), packing))
                np.testing.assert_array_equal(found, expected[part], strict=True)


@packings
def test_results_are_those_of_floats_in_the_usual_dtype(device, small_chunks, packing):
    X = packed_blobs(packing)
    ours, theirs = (gs.KMeans(5, random_state=0, device=device).fit(M) for M in (X, np.float32(X)))
    usual = np.float64 if "int" in packing else np.float32
    assert ours.cluster_centers_.dtype == ours.transform(X).dtype == usual
    np.testing.assert_array_equal(ours.labels_, theirs.labels_, strict=True)
    np.testing.assert_array_equal(ours.predict(X), ours.labels_)
    assert_close(ours.cluster_centers_, theirs.cluster_centers_, 1e-5)
    assert_close(ours.transform(X), theirs.transform(np.float32(X)), 1e-4)
    assert -ours.score(X) == pytest.approx(theirs.inertia_, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "cosine"},
        {"max_cluster_size": 125},
        {"sketch": None},
        {"sketch": "svd"},
        {"sketch": "sparsify"},
        {"sketch": "projection"},
        {"init": lambda X, k, random_state: X[:k]},
    ],
    ids=lambda options: str(*options.values())[:10],
)
@pytest.mark.parametrize("weights", [None, np.arange(600) % 7])
def test_every_option(small_chunks, options, weights):
    X = np.asfortranarray(packed_blobs("int8"))
    ours, theirs = (
        gs.KMeans(5, random_state=0, **options).fit(M, sample_weight=weights)
        for M in (X, np.float32(X))
    )
    assert ours.inertia_ == pytest.approx(theirs.inertia_, rel=1e-4)


def test_batches(small_chunks):
    X = packed_blobs("uint8", 1200)
    ours, theirs = (gs.KMeans(5, random_state=0) for _ in range(2))
    for batch in (X[:600], X[600:], X[:50], X[600:]):
        expected = theirs.partial_fit(np.float32(batch)).cluster_centers_
        assert_close(ours.partial_fit(batch).cluster_centers_, expected, 1e-5)
        assert ours.cluster_centers_.dtype == np.float64


@pytest.mark.parametrize("packing", ["uint8", "int8", "float16"])
def test_input_on_the_gpu(gpu, small_chunks, packing):
    X = packed_blobs(packing)
    model = gs.KMeans(5, random_state=0).fit(gpu.cupy.asarray(X))
    assert isinstance(model.cluster_centers_, gpu.cupy.ndarray)
    assert model.cluster_centers_.dtype == (np.float32 if packing == "float16" else np.float64)
    labels = to_host(model.labels_)
    np.testing.assert_array_equal(labels, labels[np.arange(600) % 5])
    assert len(set(labels)) == 5


def test_a_bfloat16_tensor(small_chunks):
    torch = pytest.importorskip("torch", reason="torch comes with the benchmarks' extra")
    X = torch.from_numpy(np.float32(packed_blobs("bfloat16")))
    ours, theirs = (gs.KMeans(5, random_state=0).fit(M) for M in (X.bfloat16(), X))
    assert_close(ours.cluster_centers_, theirs.cluster_centers_, 1e-5)


@packings
@pytest.mark.parametrize("place", ["memory", "disk", "dask"])
def test_no_array_of_floats_holds_all_points(monkeypatch, tmp_path, packing, place):
    monkeypatch.setattr(sequential, "CHUNK_BYTES", 1 << 20)
    X = packed_blobs(packing, 12_000, 400, 40)
    given = da.from_array(X, (500, -1), name=False) if place == "dask" else X
    if place == "disk":
        X.view(PACKINGS[packing]).tofile(tmp_path / "X")
        given = np.memmap(tmp_path / "X", X.dtype, "r", shape=X.shape)
    model = gs.KMeans(40, random_state=0, effort="low", device="cpu")
    retune(monkeypatch, TUNING, least_sample=1000)
    with dask.config.set(scheduler="synchronous"):
        model.fit(given[:500])  # Imports are not counted.
        tracemalloc.start()
        try:
            model.fit(given)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert model.inertia_ < 1.02 * 36.1 * X.size
    assert peak < (3 if place == "dask" else 1) * X.size


@pytest.mark.parametrize("packing", ["float16", "bfloat16"])
@pytest.mark.parametrize("fault", ["NaN", "infinity"])
def test_bad_entries_are_refused(small_chunks, packing, fault):
    X = packed_blobs(packing)
    X[-1, 3] = float(fault)
    with pytest.raises(ValueError, match=f"X contains {fault}"):
        gs.KMeans(5).fit(X)
