"""Chooses the CPU kernels' number of threads, and keeps BLAS's threads from competing with them."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any

from ...core.concurrency import fork_safe_lock

# This lock is held during every change of the limits. threadpoolctl takes a lock of its own for
# such a change, and a forked child must not inherit that one while it is held.
_lock = fork_safe_lock()
_jobs = 0
_before: list[dict[str, Any]] = []
"""The BLAS libraries' settings as they were before the first of the running jobs began."""
_shared_limit = ExitStack()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _counts(libraries: list[dict[str, Any]]) -> list[int]:
    return [library["num_threads"] for library in libraries]


def thread_count() -> int:
    """Return the number of threads for the kernels.

    It is the number that BLAS may use, so that threadpoolctl and OMP_NUM_THREADS govern both.
    """
    with _lock:
        limits = _counts(_before if _jobs else _blas().info())
    if limits:
        return max(1, min(limits))
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return max(1, int(setting)) if setting.isdigit() else os.cpu_count() or 1


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread for the length of a job.

    After even a tiny product, BLAS's workers spin for milliseconds on cores that the kernels need.

    OpenBLAS's limit is process-wide, and only the thread that set it may lift it. Jobs end in any
    order, so they share one limit, which a dedicated thread holds. Each caller also sets a limit of
    its own. That covers libraries whose limit is per thread, and a caller who is already inside
    `threadpool_limits`.
    """
    global _jobs, _before
    with _lock:
        if not _jobs:
            _before = _blas().info()
            if threading.active_count() > 1 and max(_counts(_before), default=1) > 1:
                _shared_limit.enter_context(_limit_on_another_thread())
        _jobs += 1
    own_limit = ExitStack()
    try:
        with _lock:
            own_limit.enter_context(_limit())
        yield
    finally:
        with _lock:
            own_limit.close()
            _jobs = max(_jobs - 1, 0)  # A child that was forked mid-job counts from zero.
            if not _jobs:
                _shared_limit.close()


@contextmanager
def _limit() -> Iterator[None]:
    """Limit BLAS to one thread from the current thread, unless another thread controls it."""
    with ExitStack() as stack:
        if max(before := _counts(_blas().info()), default=1) > 1:
            stack.enter_context(_blas().limit(limits=1))
            # If nothing changed, another thread controls the limit. Leave at once, because
            # restoring our setting later would undo whatever that thread has restored by then.
            if _counts(_blas().info()) == before:
                stack.close()
        yield


@contextmanager
def _limit_on_another_thread() -> Iterator[None]:
    """Limit BLAS to one thread from a dedicated thread, so that any caller can end the limit."""
    # Unlike an Event's `set`, a `put` never waits for a lock that a forked child has inherited.
    held: SimpleQueue[None] = SimpleQueue()
    released: SimpleQueue[None] = SimpleQueue()

    def hold() -> None:
        try:
            with _limit():
                held.put(None)
                released.get()
        finally:
            held.put(None)

    holder = threading.Thread(target=hold, name="gpusketch BLAS limit", daemon=True)
    holder.start()
    try:
        held.get()
        yield
    finally:
        released.put(None)
        holder.join()


def _reset_in_child() -> None:
    """Restore BLAS's settings in a forked child.

    The parent's jobs, and the thread that holds their limit, do not exist in the child.
    """
    global _jobs
    if _jobs:
        _jobs = 0
        _shared_limit.close()
        _blas().limit(limits=_before)
        with _blas().limit():  # Leaving a block hands control back to all threads.
            pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)
