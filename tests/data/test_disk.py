"""Input on disk gives what it would in memory, and is never read whole."""

import anndata
import h5py
import networkx
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import zarr

import gpusketch as gs
from gpusketch.backends import sequential
from gpusketch.backends.costs import GPU_COSTS
from gpusketch.backends.reference.linear import NumpyLinear
from gpusketch.data.sources import disk, packed

from ..checks import assert_close, dense
from ..kmeans.test_kmeans import blobs

X = np.float16(blobs()[0])
X *= np.abs(X) > 1


def memory_map(path, A):
    np.save(path / "A.npy", A)
    return np.load(path / "A.npy", mmap_mode="r")


def hdf5(path, A):
    return h5py.File(path / "A.h5", "w").create_dataset("A", data=A, chunks=(7, 5), compression=1)


def zarr_array(path, A):
    stored = zarr.create_array(path / "A.zarr", shape=A.shape, dtype=A.dtype, chunks=(30, 20))
    stored[...] = A
    return stored


def backed(form):
    def store(path, A):
        anndata.AnnData(form(np.float32(A))).write_h5ad(path / "A.h5ad")
        return anndata.read_h5ad(path / "A.h5ad", backed="r")

    return store


def view(form, *, shuffled):
    """The matrix as some rows and columns of a larger one."""

    def store(path, A):
        rng = np.random.default_rng(0)
        larger = rng.random((2 * len(A), A.shape[1] + 7))
        rows, columns = (rng.permutation(n)[:m] for n, m in zip(larger.shape, A.shape, strict=True))
        if not shuffled:
            rows, columns = np.isin(np.arange(len(larger)), rows), slice(7, None)
        larger[np.ix_(rows, np.arange(larger.shape[1])[columns])] = A
        return backed(form)(path, larger)[rows, columns]

    return store


STORES = {
    "memory map": memory_map,
    "hdf5": hdf5,
    "zarr": zarr_array,
    "backed csr": backed(sp.csr_matrix),
    "backed csc": backed(sp.csc_matrix),
    "backed dense": backed(np.asarray),
    "view of dense": view(np.asarray, shuffled=False),
    "view of csc": view(sp.csc_matrix, shuffled=False),
    "shuffled view of dense": view(np.asarray, shuffled=True),
    "shuffled view of csr": view(sp.csr_matrix, shuffled=True),
}
WEIGHTS = np.arange(200) % 3 * (np.arange(200) > 60)
ROUTINES = {
    "randomized_svd": lambda A, **o: gs.randomized_svd(A, 3, **o).U,
    "sampled_svd": lambda A, **o: gs.sampled_svd(A, 3, axis="rows", **o).Vt,
    "sampled columns": lambda A, **o: gs.sampled_svd(A, 3, **o).U,
    "sparsify": lambda A, **o: dense(gs.sparsify(A, 0.3, **o)),
    "PCA": lambda A, **o: gs.PCA(3, scale=True, **o).fit(A).transform(A),
    "likelihoods": lambda A, **o: gs.PCA(3, **o).fit(A).score_samples(A),
    "KMeans": lambda A, **o: gs.KMeans(5, **o).fit(A).transform(A),
    "exact KMeans": lambda A, **o: gs.KMeans(5, sketch=None, n_init=2, **o).fit(A).predict(A),
    "weighted": lambda A, **o: gs.KMeans(5, **o).fit(A, sample_weight=WEIGHTS).cluster_centers_,
    "noise": lambda A, **o: np.float32(gs.PCA(A.shape[1] - 1, **o).fit(A).noise_variance_),
    "batches": lambda A, **o: gs.KMeans(5, **o).fit(X[:9]).partial_fit(A).cluster_centers_,
    "sketched": lambda A, **o: gs.KMeans(5, sketch="svd", **o).fit_predict(A),
}


@pytest.fixture
def converted(monkeypatch):
    """The size of each piece that is read."""
    sizes, convert = [], disk.as_floats
    monkeypatch.setattr(sequential, "CHUNK_BYTES", 6000)
    monkeypatch.setattr(disk, "as_floats", lambda A, name: sizes.append(A.size) or convert(A, name))
    read_packed = packed._rows

    def counted(*given):
        rows = read_packed(*given)
        sizes.extend((span.stop - span.start) * rows.width for span in rows.spans)
        return rows

    monkeypatch.setattr(packed, "_rows", counted)
    return sizes


@pytest.mark.parametrize("routine", ROUTINES.values(), ids=ROUTINES)
@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_disk_gives_what_memory_does(tmp_path, converted, store, routine):
    expected = routine(X, random_state=0)
    found = routine(store(tmp_path, X), random_state=0)
    assert found.dtype == expected.dtype
    assert_close(found, expected, 1e-3)
    assert 0 < max(converted) <= 1500


@pytest.mark.parametrize("routine", ["randomized_svd", "sparsify", "PCA", "KMeans", "weighted"])
@pytest.mark.parametrize("store", ["hdf5", "backed csr", "view of csc"])
def test_disk_through_a_gpu(gpu, tmp_path, monkeypatch, converted, store, routine):
    monkeypatch.setattr(NumpyLinear, "costs", GPU_COSTS)  # The CPU then follows the same plan.
    found = ROUTINES[routine](STORES[store](tmp_path, X), random_state=0, device="cuda")
    assert_close(found, ROUTINES[routine](X, random_state=0, device="cpu"), 1e-3)
    assert 0 < max(converted) <= 1500


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_bad_entries_on_disk_are_named(tmp_path, converted, store):
    flawed = X.copy()
    flawed[170, 3] = np.nan
    stored = store(tmp_path, flawed)
    for routine in ("PCA", "KMeans", "sparsify"):
        with pytest.raises(ValueError, match="contains NaN"):
            ROUTINES[routine](stored)


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_routine_that_needs_it_all_reads_it_all(tmp_path, converted, store):
    found, expected = (
        gs.clustered_svd(A, 2, n_clusters=2, random_state=0) for A in (store(tmp_path, X), X)
    )
    assert_close(found.toarray(), expected.toarray(), 1e-5)


def test_containers(tmp_path):
    expected = gs.randomized_svd(X, 2, random_state=0).s
    for A in (
        anndata.AnnData(sp.csr_matrix(np.float32(X))),
        sparse.COO(X),
        sparse.GCXS(np.float32(X)),
    ):
        assert_close(gs.randomized_svd(A, 2, random_state=0).s, expected, 1e-5)
    for A, error, message in [
        (networkx.path_graph(5), TypeError, r"networkx.to_scipy_sparse_array\(A\)"),
        (hdf5(tmp_path, X).parent, TypeError, r"group of arrays.*\['A'\]"),
        (anndata.AnnData(shape=(3, 2)), ValueError, "without X"),
        (sparse.COO(X) + 1, ValueError, "fill value"),
    ]:
        with pytest.raises(error, match=message):
            gs.randomized_svd(A, 2)
