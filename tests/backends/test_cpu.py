"""What is particular to the C++ kernels: Philox, graphs, threads and buffers."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import gpusketch as gs
from examples.planted_graph import planted_graph
from gpusketch.backends.cpu import CpuBackend, native
from gpusketch.backends.cpu.buffers import BufferPool
from gpusketch.backends.cpu.native import instruction_sets, load_kernels
from gpusketch.backends.cpu.threads import _blas, single_threaded_blas, thread_count
from gpusketch.backends.graphs import CpuGraphKernels, NumpyGraphKernels, adjacency_of
from gpusketch.backends.reference import philox
from gpusketch.graph import metis

from ..checks import assert_close, with_index

each_instruction_set = pytest.mark.parametrize("name", instruction_sets())

# Counter, key and output, from the known-answer vectors published with Random123.
KNOWN_ANSWERS = [
    "0 0 0 0  0 0  6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff  ffffffff ffffffff  408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344  a4093822 299f31d0  d16cfe09 94fdcceb 5001e420 24126ea1",
]


def test_the_kernels_are_built():
    assert instruction_sets()


def test_kernels_built_for_another_processor_are_left_alone(monkeypatch):
    monkeypatch.setattr(native, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="built for a newer processor"):
        assert instruction_sets.__wrapped__() == ()


@each_instruction_set
@pytest.mark.parametrize("answer", KNOWN_ANSWERS)
def test_philox_known_answers(name, answer):
    *counter, low, high = (int(word, 16) for word in answer.split()[:6])
    expected, words = [int(word, 16) for word in answer.split()[6:]], np.array(counter, np.uint32)
    assert philox.philox(counter, high << 32 | low) == expected
    load_kernels(name).philox_words(words, high << 32 | low)
    assert words.tolist() == expected


def test_gaussians_are_independent_standard_normals():
    first, second = (CpuBackend().gaussian(20000, 8, np.float64, 0, stream) for stream in (1, 2))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    correlations = np.corrcoef(np.hstack([first, second, first**2]).T)
    assert np.abs(correlations - np.eye(24)).max() < 0.04


@each_instruction_set
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("threads", [2, 10_000], ids=["direct sums", "hashed sums"])
def test_graph_kernels_equal_the_reference(name, index, weighted, threads):
    A = planted_graph(9000, 40000, community_size=100)
    A = with_index((A + A.T if weighted else A.maximum(A.T)).tocsr(), index)
    graph, start = metis.graph_of(CpuBackend(), A, symmetric=True), np.arange(9000, dtype=index)
    ours, reference = CpuGraphKernels(load_kernels(name)), NumpyGraphKernels()
    ours._threads = threads
    labels = ours.propagate_labels(graph, start, 300, 2, 77)
    np.testing.assert_array_equal(labels, reference.propagate_labels(graph, start, 300, 2, 77))
    assert np.bincount(labels, graph.sizes).max() <= max(300, graph.sizes.max())
    labels = np.unique(labels, return_inverse=True)[1].astype(index)
    assert labels.max() < 4500
    merged, expected = ours.contract(graph, labels), reference.contract(graph, labels)
    np.testing.assert_array_equal(merged.indptr, expected.indptr)
    np.testing.assert_array_equal(merged.sizes, expected.sizes)
    assert (adjacency_of(merged) != adjacency_of(expected)).nnz == 0


def test_partitions_do_not_depend_on_the_kernels(monkeypatch):
    A = planted_graph(6000, 40000)
    native = gs.clustered_svd(A, 2, random_state=0).row_labels
    monkeypatch.setattr(metis, "graph_kernels", lambda _: NumpyGraphKernels())
    np.testing.assert_array_equal(gs.clustered_svd(A, 2, random_state=0).row_labels, native)


def both_jobs(_=None):
    A = planted_graph(20000, 100000)
    approximation = gs.clustered_svd(A, 5, random_state=0, device="cpu")
    U = gs.randomized_svd(A, 5, random_state=0, device="cpu").U
    return np.hstack([U, approximation @ U])


def test_results_are_the_same_on_any_number_of_threads():
    with threadpool_limits(1):
        assert thread_count() == 1
        alone = both_jobs()
    with threadpool_limits(3):
        assert thread_count() == 3
        np.testing.assert_array_equal(both_jobs(), alone)


def test_concurrent_callers_get_right_answers_and_leave_blas_as_it_was():
    expected, before = both_jobs(), threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(both_jobs, range(3)):
            np.testing.assert_array_equal(result, expected)
    assert threadpool_info() == before


def blas_threads(_=None):
    return {pool["num_threads"] for pool in _blas().info()}


@pytest.fixture
def three_threads():
    """As a process starts: BLAS is threaded, and no thread is in control of it."""

    def set_for_good(limits):
        setter = threading.Thread(target=threadpool_limits, args=(limits,))
        setter.start()
        setter.join()

    before = _blas().info()
    set_for_good({"blas": 3})
    yield
    set_for_good(before)


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)])
def test_overlapping_jobs_share_one_limit(three_threads, leaving):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        jobs = [(pool, single_threaded_blas()) for pool in (first, second)]
        for pool, job in jobs:
            pool.submit(job.__enter__).result()
        for pool, job in (jobs[n] for n in leaving):
            assert (pool.submit(blas_threads).result(), thread_count()) == ({1}, 3)
            pool.submit(job.__exit__, None, None, None).result()
        assert blas_threads() == {3}
        with threadpool_limits(2):
            assert blas_threads() == {2}


def test_a_finished_call_leaves_limits_to_other_threads(three_threads):
    with ThreadPoolExecutor(1) as pool:
        gs.randomized_svd(np.eye(9), 2, device="cpu")
        pool.submit(gs.randomized_svd, np.eye(9), 2, device="cpu").result()
        with threadpool_limits(2):
            with single_threaded_blas():
                assert (blas_threads(), thread_count()) == ({1}, 2)
            assert blas_threads() == {2}
        assert blas_threads() == {3}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_job_has_its_threads(three_threads):
    with ThreadPoolExecutor(1) as other:
        job = single_threaded_blas()
        other.submit(job.__enter__).result()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            found = pool.apply_async(blas_threads).get(60)
        other.submit(job.__exit__, None, None, None).result()
    assert found == {3}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_compute():
    expected = both_jobs()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(both_jobs).get(60), expected)


def test_a_buffer_is_reused_only_after_its_last_view_dies():
    pool = BufferPool()
    view = pool.empty((1000, 100), np.float32).T[:5]
    address = view.ctypes.data
    other = pool.empty((1000, 100), np.float32)
    assert not np.shares_memory(view, other)
    del view
    assert pool.empty((1000, 100), np.float32).ctypes.data == address


def test_an_idle_buffer_outlives_a_new_one_only_if_it_is_small():
    for rows, kept in (1000, 1), (100_000, 0):
        pool = BufferPool()
        pool.empty((rows, 100), np.float32)
        other = pool.empty((3 * rows, 100), np.float32)
        assert (len(pool._idle), len(other)) == (kept, 3 * rows)


@pytest.mark.parametrize("storage", ["sparse", "dense"])
def test_offsets_past_two_to_the_31(storage, tmp_path):
    """The operand is a sparse file, so only the pages that are touched take up memory."""
    rows = 2**25 + 7
    big = np.memmap(tmp_path / "big", np.float32, "w+", shape=(rows, 64))
    big[-1] = np.arange(64)
    if storage == "sparse":
        last = sp.csr_array(([np.float32(2)], np.int32([rows - 1]), np.int32([0, 1])), (1, rows))
        product = CpuBackend().product(last, big)
    else:
        product = CpuBackend().product(big[:: rows - 1], 2 * np.eye(64, dtype=np.float32))
    np.testing.assert_array_equal(product[-1], 2 * np.arange(64))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_products_that_go_strip_by_strip(dtype, layout):
    """A short side of 5,000 rows fits in cache only some columns at a time."""
    A = sp.random_array((6000, 5000), density=0.01, format=layout, dtype=dtype, rng=0)
    panel = np.random.default_rng(0).standard_normal((5000, 100)).astype(dtype)
    assert_close(CpuBackend().product(A, panel, 0.5), 0.5 * (A @ panel), 1e-5)


def small_fit(_=None):
    return gs.PCA(2, device="cpu").fit(np.eye(9)).n_components_


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("stage", ["moments", "seed"])
def test_a_child_forked_in_the_midst_of_a_fit_can_fit(monkeypatch, stage):
    """Another thread pauses where it may hold a lock: in a cached property, or drawing a seed."""
    reached, forked, parent = threading.Event(), threading.Event(), os.getpid()
    owner, name = (CpuBackend, "column_moments") if stage == "moments" else (np.random, "bytes")
    original, lock = getattr(owner, name), threading.Lock()

    def pausing(*arguments):
        with lock if stage == "seed" else nullcontext():  # As NumPy's generator has one.
            if os.getpid() == parent:
                reached.set()
                forked.wait(0.5)
            return original(*arguments)

    small_fit()
    monkeypatch.setattr(owner, name, pausing)
    with ThreadPoolExecutor(1) as other:
        fitting = other.submit(small_fit)
        assert reached.wait(60)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            forked.set()
            assert pool.apply_async(small_fit).get(60) == fitting.result() == 2
