"""Every routine takes the same inputs, and refuses the same ones in the same words."""

import pickle

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gpusketch as gs
from gpusketch.backends.cuda import runtime
from gpusketch.data.convert import densified

from ..checks import assert_close, with_index

ROUTINES = {
    "PCA": lambda A, **o: gs.PCA(3, **o).fit_transform(A),
    "SpectralClustering": lambda A, **o: (
        gs.SpectralClustering(2, affinity="self_tuning", n_init=1, eigen_tol=1e-9, **o)
        .fit(A)
        .embedding_
    ),
    "sampled_svd": lambda A, **o: gs.sampled_svd(A, 2, **o).U,
    "sparsify": lambda A, **o: densified(gs.sparsify(A, 0.5, **o)),
    "random_projection": lambda A, **o: gs.random_projection(A, 3, **o),
    "KMeans": lambda A, **o: gs.KMeans(2, **o).fit(A).cluster_centers_,
    "randomized_svd": lambda A, **o: gs.randomized_svd(A, 2, **o).U,
    "range_finder": lambda A, **o: gs.range_finder(A, 2, **o),
    "TruncatedSVD": lambda A, **o: gs.TruncatedSVD(2, center=True, **o).fit_transform(A),
    "clustered_svd": lambda A, **o: gs.clustered_svd(A, 2, n_clusters=2, **o).toarray(),
}
CLEAN = np.random.default_rng(0).poisson(0.6, (30, 21)).astype(np.float64)


@pytest.fixture(params=ROUTINES)
def routine(request, device):
    return lambda A: ROUTINES[request.param](A, random_state=0, device=device)


def messy_csr():
    """Unsorted, each entry split in two, with stored zeros and a flag that denies it all."""
    columns = np.tile(np.arange(21)[::-1], 60)
    values = np.hstack([CLEAN[:, ::-1] + 1, -np.ones_like(CLEAN)]).ravel()
    A = sp.csr_array((values, columns, np.arange(31) * 42), CLEAN.shape)
    A.has_canonical_format = True
    return A


def odd_arrays_csr():
    A = sp.csr_array(CLEAN)
    A.data, A.indptr = np.repeat(A.data, 2)[::2], A.indptr.astype(np.int64)
    return A


def unaligned():
    return np.frombuffer(b"\0" + CLEAN.tobytes(), offset=1).reshape(CLEAN.shape)


class Tensor:
    def __dlpack__(self, **options):
        return CLEAN.__dlpack__(**options)

    def __dlpack_device__(self):
        return CLEAN.__dlpack_device__()


FORMS = [
    np.asfortranarray(CLEAN),
    np.repeat(CLEAN, 2, axis=1)[:, ::2],
    CLEAN[::-1].copy()[::-1],
    CLEAN.astype(">f8"),
    np.broadcast_to(CLEAN, CLEAN.shape),
    unaligned(),
    CLEAN.astype(np.uint8),
    CLEAN.astype(np.longdouble),
    CLEAN.tolist(),
    pd.DataFrame(CLEAN),
    Tensor(),
    pd.DataFrame(CLEAN).astype("Int64"),
    pd.DataFrame(CLEAN).astype(pd.SparseDtype(float, 0)),
    messy_csr(),
    odd_arrays_csr(),
    with_index(sp.csr_array(CLEAN), np.int64),
    sp.csr_matrix(CLEAN.astype(np.int8)),
    *(sp.coo_array(CLEAN).asformat(kind) for kind in ("coo", "csc", "bsr", "lil", "dok", "dia")),
]


def contents(A):
    """A table's own pickle holds caches, which reading it fills."""
    return pickle.dumps(
        (A.to_dict(), list(map(str, A.dtypes))) if isinstance(A, pd.DataFrame) else A
    )


def test_every_form_gives_the_clean_result_and_is_left_alone(routine):
    expected = routine(CLEAN)
    for A in FORMS:
        before = contents(A)
        assert_close(routine(A), expected, 1e-9)
        assert contents(A) == before


@pytest.mark.parametrize(
    ("given", "kept"), [("f4", "f4"), ("f2", "f4"), (">f4", "f4"), ("?", "f8")]
)
def test_dtypes(routine, given, kept):
    assert routine(CLEAN.astype(given)).dtype == kept


def test_duplicate_small_integers_do_not_wrap():
    A = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), (2, 2))
    assert gs.randomized_svd(A, 1).s[0] == pytest.approx(200)


def corrupt(kind, part, place, value):
    A = sp.coo_array(CLEAN).asformat(kind, copy=True)
    getattr(A, part)[place] = value
    return A


def with_entry(value, dtype=np.float64):
    A = CLEAN.astype(dtype)
    A[-1, -1] = value
    return A


REFUSED = [
    (with_entry(np.nan), ValueError, "contains NaN"),
    (with_entry(-np.inf, np.float32), ValueError, "contains infinity"),
    (sp.csr_array(with_entry(np.nan)), ValueError, "contains NaN"),
    (sp.coo_array(with_entry(np.inf)), ValueError, "contains infinity"),
    (pd.DataFrame(with_entry(np.nan)).astype("Int64"), ValueError, "contains NaN"),
    (np.ma.masked_equal(CLEAN, 1), ValueError, "masked entries"),
    (CLEAN * 1j, ValueError, "Complex data not supported"),
    (sp.csr_array(CLEAN * 1j), ValueError, "Complex data not supported"),
    (CLEAN.astype(str), TypeError, "must hold real numbers"),
    (pd.DataFrame({"name": ["a", "b"], "x": [1, 2]}), ValueError, "must hold real numbers"),
    (CLEAN[:0], ValueError, r"0 rows \(shape=\(0, 21\)\)"),
    (sp.csr_array((4, 0)), ValueError, r"shape=\(4, 0\)"),
    (CLEAN[0], ValueError, "must be a 2-D matrix"),
    ([[1, 2], [3]], ValueError, "not a rectangular array"),
    (corrupt("csr", "indices", 5, 21), ValueError, "index 21 is out of range"),
    (corrupt("csc", "indices", 5, -1), ValueError, "index -1 is out of range"),
    (corrupt("bsr", "indices", 0, 10**6), ValueError, "out of range"),
    (corrupt("coo", "row", 5, 10**9), ValueError, "out of range"),
    (corrupt("csr", "indptr", 5, 10**9), ValueError, "indptr must"),
    (corrupt("csr", "indptr", -1, 10**9), ValueError, "indptr must"),
]


def test_refusals(routine):
    for A, error, message in REFUSED:
        with pytest.raises(error, match=message):
            routine(A)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 22}, ValueError, r"k=22 .* \(30, 21\)"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.0}, TypeError, "k must be an integer"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"n_iter": -1}, ValueError, "n_iter must be at least 0"),
        ({"oversampling": True}, TypeError, "oversampling must be an integer"),
        ({"random_state": "a"}, TypeError, "random_state must be"),
        ({"random_state": -1}, ValueError, "random_state must be"),
        ({"device": "tpu"}, ValueError, "device='tpu' is not a device"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        gs.randomized_svd(CLEAN, **{"k": 2, **options})


@pytest.mark.parametrize("kind", [int, np.random.default_rng, np.random.RandomState])
def test_random_states(kind):
    first, again, other = (gs.range_finder(CLEAN, 2, random_state=kind(seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_no_seed_is_fresh_and_a_seed_leaves_global_state_alone():
    assert not np.allclose(gs.range_finder(CLEAN, 2), gs.range_finder(CLEAN, 2))
    before = pickle.dumps(np.random.mtrand._rand)
    gs.range_finder(CLEAN, 2, random_state=0)
    assert pickle.dumps(np.random.mtrand._rand) == before


def test_default_device(monkeypatch):
    assert gs.randomized_svd(CLEAN, 1).device == "cpu"
    monkeypatch.setenv("GPUSKETCH_DEVICE", "numpy")
    assert gs.randomized_svd(CLEAN, 1).device == "numpy"
    assert gs.randomized_svd(CLEAN, 1, device="cpu").device == "cpu"


def test_no_random_state_follows_numpys_global_seed():
    def sketch(seed):
        np.random.seed(seed)  # noqa: NPY002
        return gs.random_projection(CLEAN, 3)

    np.testing.assert_array_equal(sketch(5), sketch(5))
    assert (sketch(5) != sketch(6)).all()


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2"])
def test_short_floats_compute_in_float32(name):
    short = np.random.default_rng(0).standard_normal((30, 5)).astype(getattr(ml_dtypes, name))
    expected = gs.randomized_svd(np.float32(short), 2, random_state=0).s
    found = gs.randomized_svd(short, 2, random_state=0).s
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn"])
def test_short_float_tensors_compute_in_float32(name):
    torch = pytest.importorskip("torch", reason="torch comes with the benchmarks' extra")
    short = torch.rand(30, 5, generator=torch.manual_seed(0)).to(getattr(torch, name))
    found, expected = (
        gs.KMeans(2, random_state=0).fit(X, sample_weight=X[:, 0]).cluster_centers_
        for X in (short, short.float())
    )
    np.testing.assert_array_equal(found, expected, strict=True)


def test_a_tensor_is_widened_before_numpy_or_cupy_sees_it(gpu):
    """Without torch: like its bfloat16 tensors, this one cannot be handed over as it is."""
    A = np.random.default_rng(0).standard_normal((30, 5), np.float32)

    class Tensor:
        dtype, shape = "torch.bfloat16", A.shape

        def __init__(self, widened):
            self.detach, self.float = lambda: self, lambda: widened

        def __dlpack_device__(self):
            return self.float().__dlpack_device__()

    expected = gs.randomized_svd(A, 2, random_state=0).s
    for widened in (A, gpu.cupy.asarray(A)):
        found = gs.randomized_svd(Tensor(widened), 2, random_state=0, device="cpu").s
        np.testing.assert_array_equal(runtime.to_host(found), expected, strict=True)
