"""How many threads the CPU kernels use, and keeping BLAS out of their way."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders = 0
_held: list[int] = []


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_count() -> int:
    """As many as BLAS may use, so that threadpoolctl and OMP_NUM_THREADS govern both."""
    with _lock:
        limits = _held if _holders else [blas.num_threads for blas in _blas_libraries()]
    if limits:
        return max(1, min(limits))
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return max(1, int(setting)) if setting.isdigit() else os.cpu_count() or 1


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Holds BLAS to one thread: after even a tiny product its workers spin for milliseconds.

    The limit is process-wide, so the first caller in sets it and the last one out lifts it.
    """
    global _holders, _held
    with _lock:
        if not _holders:
            _held = [blas.num_threads for blas in _blas_libraries()]
            _limit([1] * len(_held))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit(_held)


def _limit(counts: list[int]) -> None:
    for blas, count in zip(_blas_libraries(), counts, strict=True):
        blas.set_num_threads(count)


def _reset_in_child() -> None:
    global _lock, _holders
    _lock = threading.Lock()
    if _holders:
        _holders = 0
        _limit(_held)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)
