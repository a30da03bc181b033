"""Loads the C++ kernels, and holds the base class and helpers that all CPU primitives share."""

from __future__ import annotations

import importlib
import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

from ..reference import NumpyBackend
from ..structures import Array, Sparse
from .buffers import CACHE_LINE, BufferPool
from .threads import single_threaded_blas, thread_count

# Rows of at most this many entries are about one vector wide. Aligning them costs more, in looking
# up the address, than it saves.
_MAX_UNALIGNED_WIDTH = 16


@cache
def instruction_sets() -> tuple[str, ...]:
    """Return the instruction sets that are built and that this machine can run, best last.

    The result is empty if the kernels are not installed.
    """
    try:
        runnable = importlib.import_module("gpusketch.backends._processor").instruction_sets()
    except ImportError:
        return ()
    usable = tuple(name for name in runnable if find_spec(_module_name(name)))
    if not usable:
        warnings.warn(
            "gpusketch's C++ kernels were built for a newer processor, so it runs on NumPy. "
            "Reinstall it on this machine, or with -Ccmake.define.GPUSKETCH_INSTRUCTIONS=all.",
            stacklevel=2,
        )
    return usable


def _module_name(instruction_set: str) -> str:
    return f"gpusketch.backends._kernels_{instruction_set}"


@cache
def load_kernels(instruction_set: str) -> ModuleType:
    """Return the extension module that was compiled for this instruction set."""
    return importlib.import_module(_module_name(instruction_set))


class Native(NumpyBackend):
    """Holds the kernels, the thread count and the buffer pool for the CPU primitives.

    Primitives that NumPy and SciPy already run at full speed are inherited from the reference.
    """

    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self._kernels = load_kernels(instruction_set or instruction_sets()[-1])
        self._threads = thread_count()
        self._cached_bytes: int = self._kernels._cached_bytes()
        self._empty = BufferPool().empty

    def running(self, *, calls_user_code: bool = False) -> AbstractContextManager[None]:
        return nullcontext() if calls_user_code else single_threaded_blas()


def csr_arrays(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def in_memory_order(values: Array) -> Array:
    """Return a two-dimensional view whose rows run along memory, for sums in any order."""
    matrix = values.reshape(1, -1, order="A") if values.flags.forc else np.atleast_2d(values)
    if len(matrix) > 1 and abs(matrix.strides[0]) < abs(matrix.strides[1]):
        return matrix.T
    return matrix


def aligned(small: Array, dtype: np.dtype[Any]) -> Array:
    """Return a small matrix in C order and, unless it is narrow, on a cache-line boundary.

    The kernels load such a matrix many times, so the copy pays for itself.
    """
    if small.shape[-1] <= _MAX_UNALIGNED_WIDTH:
        return np.ascontiguousarray(small, dtype)
    buffer = np.empty(small.size + CACHE_LINE // dtype.itemsize, dtype)
    start = -buffer.ctypes.data % CACHE_LINE // dtype.itemsize
    copy = buffer[start : start + small.size].reshape(small.shape)
    copy[...] = small
    return copy
