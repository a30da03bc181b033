"""Loading the C++ kernels, and what all groups of CPU primitives share."""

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
from .buffers import BufferPool
from .threads import single_threaded_blas, thread_count


@cache
def instruction_sets() -> tuple[str, ...]:
    """Those that are built and that this machine can run, best last; none without the kernels."""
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
    return importlib.import_module(_module_name(instruction_set))


class Native(NumpyBackend):
    """What NumPy and SciPy already do at full speed is inherited from the reference."""

    name = "cpu"

    def __init__(self, instruction_set: str | None = None) -> None:
        self._kernels = load_kernels(instruction_set or instruction_sets()[-1])
        self._threads = thread_count()
        self._empty = BufferPool().empty

    def running(self, *, calls_user_code: bool = False) -> AbstractContextManager[None]:
        return nullcontext() if calls_user_code else single_threaded_blas()


def csr_arrays(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def in_memory_order(values: Array) -> Array:
    """A two-dimensional view whose rows run along memory, for sums whose order is free."""
    matrix = values.reshape(1, -1, order="A") if values.flags.forc else np.atleast_2d(values)
    return (
        matrix.T if len(matrix) > 1 and abs(matrix.strides[0]) < abs(matrix.strides[1]) else matrix
    )


def aligned(small: Array, dtype: np.dtype[Any]) -> Array:
    """A C-ordered copy on a cache-line boundary: the kernels load it over and over."""
    if small.shape[-1] <= 16:  # One vector wide: finding the address costs more than it saves.
        return np.ascontiguousarray(small, dtype)
    buffer = np.empty(small.size + 16, dtype)
    start = -buffer.ctypes.data % 64 // dtype.itemsize
    copy = buffer[start : start + small.size].reshape(small.shape)
    copy[...] = small
    return copy
