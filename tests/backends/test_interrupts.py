"""Ctrl-C stops the C++ kernels, and they work afterwards.

Nothing here is timed. Most tests make every checkpoint check for signals, and keep a signal
pending, so that a handler sees a kernel's outputs at each of its checkpoints.
"""

import _thread
import operator
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.cpu.native import csr_arrays, instruction_sets, load_kernels
from gpusketch.backends.partitions import partition_of

from .test_bindings import ARGUMENTS, calls_of, leaves

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")
each_thread_count = pytest.mark.parametrize("threads", [1, 3])
NO_WEIGHTS = np.empty(0, np.int64)


@pytest.fixture
def kernels():
    """Return the kernels, set to check for signals at every checkpoint."""
    module = load_kernels(instruction_sets()[-1])
    interval = module._set_signal_interval(0)
    yield module
    module._set_signal_interval(interval)


class SignalOnDeletion:
    """Makes SIGINT pending again once a handler that returns it has left Python's bytecode."""

    __del__ = staticmethod(_thread.interrupt_main)


@contextmanager
def handling_sigint(handler):
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def run_watched(call, at_checkpoint):
    """Run a kernel, and call at_checkpoint() from a signal handler at each of its checkpoints.

    `map` makes its calls without running bytecode between them, so until the kernel has returned,
    nothing but the kernel can run the handler.
    """
    returned = []

    def handler(*_):
        if returned:
            return None
        at_checkpoint()
        return SignalOnDeletion()

    with handling_sigint(handler):
        steps = _thread.interrupt_main, call, partial(returned.append, True)
        list(map(operator.call, steps))


def interrupt():
    raise KeyboardInterrupt


def assert_same(actual, expected):
    for ours, theirs in zip(leaves(actual), leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs)


# philox_words takes constant time. The serial kernels have tests of their own, with longer inputs.
SERIAL = {"weighted_draws", "auction", "number_names", "parse_cells"}


@pytest.mark.parametrize("kernel", sorted(set(ARGUMENTS) - {"philox_words", *SERIAL}))
@each_thread_count
def test_every_kernel_can_be_interrupted_and_run_again(kernels, kernel, threads):
    call = calls_of(kernel)[0]
    expected, stopped, again = (call.copied_arguments()[:-1] for _ in range(3))
    result = call.function(*expected, threads)
    with pytest.raises(KeyboardInterrupt):
        run_watched(partial(call.function, *stopped, threads), interrupt)
    assert call.function(*again, threads) == result
    if kernel == "nearest_among":  # Its workspace has padding, which may hold anything.
        again, expected = again[:-1], expected[:-1]
    assert_same(again, expected)


def test_the_kernels_that_read_text_can_be_interrupted(kernels):
    rows = 3 << 20
    text = np.frombuffer(b"7\n" * rows, np.uint8)
    numbers, codes = blank(rows, 1), np.full(rows, -1, np.int32)
    syntax = 1, ord(","), True, False, 9, np.arange(1), blank(1, dtype=bool)
    others = blank(0, rows, dtype=np.int64), blank(1, dtype=np.int32), text.copy()
    table = blank(rows + 1, dtype=np.int64), text.copy(), blank(1 << 22, dtype=np.uint64)
    for call in (
        partial(kernels.parse_cells, text, *syntax, numbers, *others),
        partial(kernels.number_names, 2 * np.arange(rows + 1), text, 0, *table, codes),
    ):
        with pytest.raises(KeyboardInterrupt):
            run_watched(call, interrupt)
    assert (numbers[[0, -1], 0].tolist(), codes[[0, -1]].tolist()) == ([7, 0], [0, -1])


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def blank(*shape, dtype=np.float64):
    return np.zeros(shape, dtype)


def full_csr(rows, columns):
    return sp.csr_array(normal(rows, columns))


def one_tile(rows, columns):
    backend = CpuBackend()
    sides = (partition_of(backend, np.zeros(size, int), 1) for size in (rows, columns))
    tiles = backend.tile(full_csr(rows, columns), *sides, 1.0)
    offsets = (batch.offsets for batch in (tiles.segments, tiles.row_blocks, tiles.column_blocks))
    return tiles.indptr, tiles.indices, tiles.values, tiles.rows, *offsets


def dense_graph(nodes, repeats):
    """Return a complete graph in which every edge is listed `repeats` times."""
    indices = np.tile(np.arange(nodes), nodes * repeats)
    return np.arange(nodes + 1) * nodes * repeats, indices, NO_WEIGHTS


def single_task_arguments(kernel):
    """Return arguments that put several checkpoints' work into each of very few tasks."""
    match kernel:
        case "cholesky":
            return np.eye(400)[None] + 1, blank(1, 400, 400), blank(1, 400, 400)
        case "column_range":
            return normal(2000, 3000), blank(2, 3000)
        case "column_sums":
            return normal(250, 20000), blank(20000), blank(2, 20000)
        case "column_weights":
            return normal(250, 20000), 1.0, blank(20000, dtype=int)
        case "contract":
            graph = dense_graph(500, 24)
            out = blank(251, dtype=int), np.zeros_like(graph[1]), np.zeros_like(graph[1])
            return *graph, np.arange(500) // 2, *out
        case "core":
            return one_tile(1000, 200), normal(1000, 1), normal(200, 50), blank(1, 1, 1, 50)
        case "count_tiles":
            layout = np.arange(500), np.array([0, 500]), blank(500, dtype=np.int32)
            return *dense_graph(500, 24)[:2], *layout, blank(1, 1, 2, dtype=int)
        case "dense_centre_sums":
            labels = blank(1, 8000, dtype=np.int32)
            return (
                normal(8000, 1000),
                blank(0),
                labels,
                labels[:0],
                blank(1, 1, 1000),
                blank(1, 1, 2),
            )
        case "dense_nearest_centres":
            out = blank(1, 30, dtype=np.int32), blank(1, 30)
            return normal(30, 100) + 1, normal(5000, 100), *out
        case "dense_product":
            return normal(200, 4000), normal(4000, 64), 1.0, blank(200, 64)
        case "gram":
            return np.array([0, 4000]), normal(4000, 50), normal(4000, 50), blank(1, 50, 50)
        case "nearest_among":
            lists = np.arange(6000, dtype=np.int32)[None], blank(100, dtype=np.int32)
            out = blank(100, dtype=np.int32), blank(100), blank(100), blank(4, 100, dtype=int)
            return normal(100, 50) + 1, normal(6000, 50), *lists, np.arange(100), *out
        case "nearest_neighbours":
            points = normal(30, 10000)
            return points, points, blank(30, 3, dtype=int), blank(30, 3)
        case "propagate_labels":
            ones = np.ones(500, int)
            return *dense_graph(500, 24), ones, np.arange(500), ones.copy(), 9, 1, 1, 0
        case "rotate":
            panels = [normal(1500, 80)]
            return np.array([0, 1500]), panels, [normal(1, 80, 80)], False, blank(1500, 80)
        case "shortlist":
            found = blank(30, 3, dtype=int), np.full((30, 3), np.inf)
            numbers = np.arange(30), np.arange(4000)
            return normal(30, 5), normal(4000, 5), *numbers, False, *found
        case "squared_distances":
            return normal(30, 5), normal(1000, 5), blank(1000, 30)
        case "tile_product":
            offsets = np.array([0, 1000])
            chosen = blank(1, dtype=int)
            x = normal(1000, 100)
            return one_tile(1000, 1000), True, chosen, offsets, x, offsets, blank(1000, 100)
        case "transpose":
            indptr, indices, _ = dense_graph(500, 12)
            out = np.zeros_like(indptr), np.zeros_like(indices), blank(len(indices))
            return indptr, indices, normal(len(indices)), *out
        case "transposed_product":
            out = blank(500, 100), blank(1, 500, 100)
            return *csr_arrays(full_csr(2000, 500)), normal(2000, 100), 1.0, *out
        case "weighted_tile_sum":
            weights = normal(1, 1, 50, 50)
            return one_tile(1000, 200), True, normal(1000, 50), weights, blank(200, 50)


@pytest.mark.parametrize(
    "kernel",
    """cholesky column_range column_sums column_weights contract core count_tiles dense_centre_sums
    dense_nearest_centres dense_product gram nearest_among nearest_neighbours propagate_labels
    rotate shortlist squared_distances tile_product transpose transposed_product
    weighted_tile_sum""".split(),  # noqa: SIM905
)
def test_a_long_task_has_checkpoints_of_its_own(kernels, kernel):
    # Every parallel loop and every task has one checkpoint, which makes at most this many here.
    between_tasks = 6 if kernel == "transpose" else 5
    checkpoints = []
    call = partial(getattr(kernels, kernel), *single_task_arguments(kernel), 1)
    run_watched(call, partial(checkpoints.append, None))
    assert len(checkpoints) > between_tasks


def test_an_auction_stops_part_way(kernels):
    lists, choices = blank(200_000, 1, dtype=np.int32), np.full(200_000, 7, np.int32)
    given = lists, np.float32(lists), np.ones(200_000), np.array([10**6]), 0.1, 9, choices
    with pytest.raises(KeyboardInterrupt):
        run_watched(partial(kernels.auction, *given), interrupt)
    assert (choices[0], choices[-1]) == (0, 7)


def test_a_serial_kernel_stops_part_way(kernels):
    out = np.full(1_000_000, -1)
    with pytest.raises(KeyboardInterrupt):
        run_watched(partial(kernels.weighted_draws, np.arange(1, 99), 0, 0, out), interrupt)
    assert out[0] >= 0
    assert out[-1] == -1


def large_gram(size):
    return np.eye(size) + 1


@each_thread_count
def test_running_tasks_stop_part_way_and_give_the_right_answer_afterwards(kernels, threads):
    grams = np.stack([large_gram(700)] * 4)
    factors, inverses = np.zeros((2, *grams.shape))
    call = partial(kernels.cholesky, grams, factors, inverses, threads)

    def interrupt_once_begun():
        if factors[:, 0, 0].any():
            interrupt()

    with pytest.raises(KeyboardInterrupt):
        run_watched(call, interrupt_once_begun)
    assert factors[:, 0, 0].any()
    assert not inverses[:, 0, 0].all()  # This entry of each block is written last.
    call()
    np.testing.assert_allclose(factors[-1].T @ factors[-1], grams[-1], atol=1e-12)
    np.testing.assert_allclose(factors[-1] @ inverses[-1], np.eye(700), atol=1e-12)


def test_a_caller_that_waits_for_a_worker_notices_the_signal(kernels):
    """The caller's matrix fails at its first pivot, while the worker's takes about a second."""
    grams = np.stack([-large_gram(2000), large_gram(2000)])
    factors, inverses = np.zeros((2, *grams.shape))

    def interrupt_once_the_first_has_failed():
        # Hold the caller until the worker has taken a matrix. The limit keeps a fault from hanging.
        for _ in range(300):
            if factors[:, 0, 0].any():
                break
            time.sleep(0.001)
        if np.isnan(inverses[0, -1, -1]):
            interrupt()

    with pytest.raises(KeyboardInterrupt):
        run_watched(
            partial(kernels.cholesky, grams, factors, inverses, 2),
            interrupt_once_the_first_has_failed,
        )
    assert inverses[1, 0, 0] == 0


def test_tasks_that_wait_for_their_turn_are_released(kernels):
    """Each task of sparsify waits for the one before it, which the interrupt abandons."""
    A = np.broadcast_to(np.ones(1 << 18), (4000, 1 << 18))
    out = np.full(4001, -1), blank(0, dtype=int), blank(0)
    call = partial(kernels.sparsify_dense, A, np.float32([0.01, 0, 0]), 0, 0, 0, *out, 3)

    def interrupt_when_others_wait():
        time.sleep(0.05)
        interrupt()

    with pytest.raises(KeyboardInterrupt):
        run_watched(call, interrupt_when_others_wait)
    assert out[0][-1] == -1


@each_thread_count
def test_a_handler_may_call_the_library_and_let_the_kernel_go_on(kernels, threads):
    expected, watched = blank(2, 100_000, 16)
    kernels.gaussian(0, 0, 0, 0, expected, threads)
    nested = []

    def draw_some():
        if len(nested) < 3:
            nested.append(blank(10_000, 16))
            kernels.gaussian(0, 0, 0, 0, nested[-1], threads)

    run_watched(partial(kernels.gaussian, 0, 0, 0, 0, watched, threads), draw_some)
    assert nested
    np.testing.assert_array_equal(watched, expected)
    for part in nested:
        np.testing.assert_array_equal(part, expected[:10_000])


@each_thread_count
def test_a_handlers_own_exception_propagates(kernels, threads):
    error = TimeoutError("raised by the handler")

    def fail():
        raise error

    with pytest.raises(TimeoutError) as caught:
        run_watched(partial(kernels.gaussian, 0, 0, 0, 0, blank(10**6, 16), threads), fail)
    assert caught.value is error


def test_a_kernel_on_another_thread_is_left_alone(kernels):
    expected, out = blank(2, 200_000, 16)
    kernels.gaussian(0, 0, 0, 0, expected, 2)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(kernels.gaussian, 0, 0, 0, 0, out, 2)
        with pytest.raises(KeyboardInterrupt):
            run_watched(partial(kernels.gaussian, 0, 0, 0, 0, blank(10**6, 16), 2), interrupt)
        other.result()
    np.testing.assert_array_equal(out, expected)


# These scripts load only the extension module, which is quicker than importing the package. They
# keep the usual interval between checks. Their long kernels would run for hours.
PRELUDE = """
import importlib.util, os, signal, sys, threading, time
import numpy as np
spec = importlib.util.spec_from_file_location(*sys.argv[1:])
kernels = importlib.util.module_from_spec(spec)
spec.loader.exec_module(kernels)

def propagate(rounds, threads=3, n=2000):
    ring = np.arange(n + 1), np.roll(np.arange(n), 1), np.empty(0, int)
    state = np.ones(n, int), np.arange(n), np.ones(n, int)
    kernels.propagate_labels(*ring, *state, 1, rounds, 1, 0, threads)

def stops_at_ctrl_c():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        propagate(10**12)
    except KeyboardInterrupt:
        propagate(1)
        return True
"""
SCRIPTS = {
    "a real signal": "assert stops_at_ctrl_c()",
    "a child forked by another thread": """
def fork():
    if not (child := os.fork()):
        signal.alarm(50)
        os._exit(0 if stops_at_ctrl_c() else 1)
    statuses.append(os.waitpid(child, 0)[1])

statuses = []
propagate(1)
thread = threading.Thread(target=fork)
thread.start()
thread.join()
assert statuses == [0]
""",
    "a handler that forks": """
def fork(*_):
    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(50)
        return
    sys.exit(os.waitpid(child, 0)[1] != 0)

A = np.broadcast_to(np.ones(1 << 20), (1 << 24, 1 << 20))
out = np.zeros((2, 2048), int)
signal.signal(signal.SIGALRM, fork)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    kernels.magnitude_histogram(A, out, 3)
except RuntimeError as error:
    assert "forked during a kernel" in str(error)
    propagate(1)
""",
    "daemon threads at exit": """
def repeat():
    while True:
        propagate(20)

class SlowShutdown:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)  # The first daemon's kernel returns meanwhile.

sys.modules["slow_shutdown"] = SlowShutdown()
threading.Thread(target=repeat, daemon=True).start()
threading.Thread(target=propagate, args=(10**12,), daemon=True).start()
time.sleep(0.05)
""",
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX")
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_process_ends_cleanly_after(script):
    module = load_kernels(instruction_sets()[-1])
    command = [sys.executable, "-c", PRELUDE + SCRIPTS[script], module.__name__, module.__file__]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert finished.returncode == 0, finished.stderr
