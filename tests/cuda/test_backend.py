"""What is particular to the CUDA back end: device input, streams, memory and costs."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs
from gpusketch import jobs
from gpusketch.backends.cuda import dense as cuda_dense
from gpusketch.backends.cuda import runtime
from gpusketch.backends.cuda.backend import CudaBackend

from ..checks import assert_close, random_sparse
from ..test_inputs import CLEAN, ROUTINES, corrupt, messy_csr, odd_arrays_csr, with_entry
from . import stand_in

routines = pytest.mark.parametrize("routine", ROUTINES.values(), ids=ROUTINES)


class Tensor:
    """As torch's: it exports only once detached, and orders itself before the given stream."""

    def __init__(self, array, streams, *, attached=True):
        self.array, self.streams, self.attached, self.shape = array, streams, attached, array.shape

    def detach(self):
        return Tensor(self.array, self.streams, attached=False)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, stream):
        assert not self.attached
        self.streams.append(stream)
        return self.array


@routines
@pytest.mark.parametrize("where", ["auto", "cpu"])
def test_device_input_gives_device_output(gpu, routine, where):
    expected = routine(CLEAN, random_state=0, device="numpy")
    cupy, on_device = gpu.cupy, runtime.to_device(sp.csr_array(CLEAN))
    forms = [
        cupy.asarray(CLEAN),
        cupy.asarray(CLEAN.T.copy()).T,
        cupy.asarray(CLEAN.astype(np.int32)),
        cupy.asarray(np.repeat(CLEAN, 2, axis=1))[:, ::2],
        on_device,
        on_device.tocoo(),
        runtime.to_device(sp.csc_array(CLEAN)),
    ]
    for A in forms:
        result = routine(A, random_state=0, device=where)
        assert isinstance(result, cupy.ndarray)
        assert_close(result.get(), expected, 1e-4)


@routines
def test_untidy_and_bad_device_input(machine, routine):
    expected, strided = routine(CLEAN, random_state=0, device="numpy"), sp.csr_array(CLEAN)
    strided.data = odd_arrays_csr().data
    for host in (messy_csr(), strided):
        A = stand_in.sparse_on_device(host)
        assert_close(routine(A, random_state=0).get(), expected, 1e-4)
        assert A.data.size == host.nnz
    with pytest.raises(ValueError, match="index 21 is out of range"):
        routine(stand_in.sparse_on_device(corrupt("csr", "indices", 5, 21)))
    with pytest.raises(ValueError, match="contains NaN"):
        routine(stand_in.asarray(with_entry(np.nan)))


@routines
def test_the_callers_device_and_stream_are_used(machine, routine):
    cupy, exported_to = stand_in.cupy, []
    with cupy.cuda.Device(1):
        tensor = Tensor(cupy.asarray(CLEAN), exported_to)
    with cupy.cuda.Stream():
        machine.streams.clear()
        assert routine(tensor).gpu == 1
        assert machine.streams == set(exported_to) == {machine.stream}
    assert machine.device == 0


def test_named_gpus(machine):
    result = gs.randomized_svd(stand_in.asarray(CLEAN), 2, device="cuda:1")
    assert (result.device, result.U.gpu) == ("cuda:1", 0)
    with pytest.raises(ValueError, match="the last GPU is cuda:1"):
        gs.randomized_svd(CLEAN, 2, device="cuda:2")


def test_no_gpu_is_an_error_that_says_what_to_do(monkeypatch):
    def missing():
        raise ModuleNotFoundError("No module named 'cupy'")

    monkeypatch.setattr(runtime, "unavailable", runtime.unavailable.__wrapped__)
    monkeypatch.setattr(runtime, "libraries", missing)
    with pytest.raises(ValueError, match=r"device='cuda' is unavailable: CuPy cannot .*\[cuda13\]"):
        gs.randomized_svd(CLEAN, 2, device="cuda")
    monkeypatch.setattr(jobs, "DENSE_ENTRIES_FOR_GPU", 1)
    assert gs.randomized_svd(CLEAN, 2).device == "cpu"


def test_auto_copies_only_large_input(machine, monkeypatch):
    monkeypatch.setattr(jobs, "DENSE_ENTRIES_FOR_GPU", CLEAN.size)
    assert gs.randomized_svd(CLEAN[1:], 2).device == "cpu"
    result = gs.randomized_svd(CLEAN, 2)
    assert (result.device, type(result.U)) == ("cuda:0", np.ndarray)


def test_running_out_of_memory(machine, monkeypatch):
    monkeypatch.setattr(jobs, "DENSE_ENTRIES_FOR_GPU", 1)
    machine.capacity = CLEAN.nbytes + 2000
    sizes = r"cuda:0 ran out of memory on input of shape \(30, 21\) .* allocating [\d,]+ bytes"
    with pytest.warns(UserWarning, match=sizes + ".*Running on the CPU"):
        result = gs.range_finder(CLEAN, 9, random_state=np.random.default_rng(0))
    expected = gs.range_finder(CLEAN, 9, random_state=np.random.default_rng(0), device="cpu")
    np.testing.assert_array_equal(result, expected)
    with pytest.raises(MemoryError, match=sizes):
        gs.randomized_svd(CLEAN, 2, device="cuda")
    with pytest.raises(MemoryError, match=sizes):
        gs.randomized_svd(stand_in.asarray(CLEAN), 2)


def test_temporaries_are_cut_to_fit(machine, monkeypatch):
    A, options = random_sparse(90, 90), {"n_clusters": 4, "random_state": 0, "device": "cuda"}
    whole = gs.clustered_svd(A, 3, **options)
    launches = machine.counts["launches"]
    monkeypatch.setattr(CudaBackend, "free_bytes", lambda self: 20_000)
    assert_close(gs.clustered_svd(A, 3, **options).toarray(), whole.toarray(), 1e-10)
    assert machine.counts["launches"] > 2 * launches


@pytest.mark.parametrize("order", "CF")
def test_large_uploads_go_in_pieces(machine, monkeypatch, order):
    monkeypatch.setattr(runtime, "UPLOAD_BYTES", 1000)
    np.testing.assert_array_equal(runtime.to_device(CLEAN.copy(order)).get(), CLEAN)
    assert machine.counts["uploads"] == 6


def test_tall_products_avoid_cusparse(machine, monkeypatch):
    assert stand_in.runtime_limits.cusparse_rows == cuda_dense.CUSPARSE_MOST_ROWS
    monkeypatch.setattr(cuda_dense, "CUSPARSE_MOST_ROWS", 50)
    monkeypatch.setattr(stand_in.runtime_limits, "cusparse_rows", 50)
    A = random_sparse(80, 40)
    assert_close(*(gs.randomized_svd(A, 3, device=where).U for where in ("cuda", "numpy")), 1e-10)


def test_a_result_on_the_device_computes_there(gpu):
    A = runtime.to_device(random_sparse(40, 30, 0.3))
    approx = gs.clustered_svd(A, 2, labels=(gpu.cupy.arange(40) % 2, np.arange(30) % 3))
    formed = approx.toarray().get()
    assert_close((approx @ gpu.cupy.ones(30)).get(), formed.sum(axis=1), 1e-12)
    assert_close((np.ones(40) @ approx).get(), formed.sum(axis=0), 1e-12)
    assert_close(approx.entries([1, -1], [2, 5]).get(), formed[[1, -1], [2, 5]], 1e-12)


@pytest.mark.parametrize("symmetric", [False, True])
def test_costs_do_not_grow_with_the_number_of_blocks(machine, symmetric):
    costs = []
    for blocks in (2, 7):
        A = sp.block_diag([random_sparse(60, 60, 0.2, seed=b) for b in range(blocks)], "csr")
        A = (A + sp.eye_array(60 * blocks, k=30)).tocsr()
        A = runtime.to_device((A + A.T).tocsr() if symmetric else A)
        machine.counts.clear()
        gs.clustered_svd(A, 2, labels=np.arange(60 * blocks) // 60, oversampling=2, random_state=0)
        costs.append(
            [machine.counts[k] for k in ("launches", "operations", "synchronisations", "uploads")]
        )
    assert costs[0] == costs[1]
    assert costs[0][0] <= 90
    assert costs[0][2] <= 40


@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
def test_the_svd_stays_on_the_device(machine, form):
    A = runtime.to_device(form(random_sparse(300, 200).toarray()))
    machine.counts.clear()
    gs.randomized_svd(A, 4, n_iter=4, random_state=0)
    assert machine.counts["bytes downloaded"] < 200
    assert machine.counts["bytes uploaded"] < 400
    assert machine.counts["synchronisations"] <= 30
    assert machine.counts["launches"] <= 70


def test_rank_200(gpu):
    """The widest the kernels must cover: its eigenproblems no longer fit in shared memory."""
    A = sp.block_diag([random_sparse(215, 215, 0.02, seed=b) for b in range(2)], "csr")
    options = {"labels": np.arange(430) // 215, "n_iter": 0, "refine": 0, "random_state": 0}
    ours, expected = (
        gs.clustered_svd(A + A.T, 200, oversampling=15, device=where, **options)
        for where in ("cuda", "numpy")
    )
    assert ours.relative_error == pytest.approx(expected.relative_error, rel=1e-6)
    assert_close(ours.toarray(), expected.toarray(), 1e-8)
