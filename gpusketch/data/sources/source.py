"""What a routine needs of its input, and the source for input that is already in memory."""

from __future__ import annotations

import math
from enum import Flag, auto
from typing import Any

import numpy as np

from ...backends import choose_backend
from ...backends.cuda import runtime
from ...backends.cuda.base import without_gaps
from ...backends.protocol import Backend
from ...backends.structures import Array, Operand
from ..convert import as_csr, as_matrix, comes_from, is_sparse, unwrap
from ..points import Points
from ..work import Estimate, Size, seconds

LEAST_ENTRIES_FOR_GPU = 100_000
"""A NumPy array with fewer entries is not considered for a GPU."""


class Needs(Flag):
    """The access that a routine needs to its input."""

    PRODUCTS = 0
    """It needs only products with panels."""
    ENTRIES = auto()
    """It needs the entries, but a chunk of rows at a time is enough."""
    WHOLE = auto()
    """It needs all entries in the memory of one device."""
    TILES = auto()
    """It needs CSR that can be regrouped by tile."""
    WHOLE_PANELS = auto()
    """It needs each tall panel in the memory of one device."""
    ONE_PASS = auto()
    """It reads the input about once."""
    PACKED = auto()
    """It would rather widen short entries on every pass than hold a copy of them all as floats."""


class Source:
    """Input in the memory of the host or a GPU. Other kinds of input override what differs."""

    distributed = False
    points: type[Points] = Points

    def __init__(self, given: Any, name: str) -> None:
        self.given = given
        self.name = name
        self.home = runtime.gpu_of(given)
        """The number of the GPU that holds the input, or None."""

    def backend(self, device: str, needs: Needs, work: Estimate | None) -> Backend:
        """Return the back end on which this process does its arithmetic.

        "auto" copies host input to a GPU only if `work` is given, and is faster there.
        """
        if self.home is not None:
            reason = runtime.unavailable()
            if reason:
                raise ValueError(f"The input is on a GPU, but {reason}")
        repays_copy = work is not None and self._is_faster_on_gpu(work)
        return choose_backend(device, self.home, repays_copy=repays_copy)

    def through(self, backend: Backend, device: str, needs: Needs) -> Backend:
        """Return `backend`, wrapped if necessary so that its primitives accept this input."""
        return backend

    def read(self, backend: Backend, needs: Needs) -> Operand:
        """Return the input as a matrix that meets `needs` and that the back end can load."""
        convert = as_csr if Needs.TILES in needs else as_matrix
        return convert(within_reach(backend, self.given, self.name), self.name)

    def export(self, array: Any) -> Any:
        """Return a result, moved to the device that the input came from."""
        array = without_gaps(array)
        if self.home is None or array is None:
            return runtime.to_host(array)
        with runtime.working_on(self.home):
            return runtime.to_device(array)

    def export_rows(self, array: Array) -> Any:
        """Export an array that is in this process's memory and has one row per row of the input."""
        return self.export(array)

    def describe(self) -> str:
        """Return the input's shape and size as a phrase for an error message."""
        shape = tuple(getattr(self.given, "shape", ()))
        return f"shape {shape} with {self._entries():,} stored entries"

    def _is_faster_on_gpu(self, work: Estimate) -> bool:
        """Return whether the work is estimated to repay copying the input to a GPU."""
        # Even an estimate would slow a job on so small an array noticeably.
        if type(self.given) is np.ndarray and self.given.size < LEAST_ENTRIES_FOR_GPU:
            return False
        size = self._size()
        if size is None:
            return False
        on_cpu, on_gpu = seconds(work(size), size)
        return on_gpu < on_cpu

    def _size(self) -> Size | None:
        """Return the input's size, or None if it does not have the shape of a matrix."""
        shape: Any = getattr(self.given, "shape", ())
        if len(shape) != 2:
            return None
        # Only an array's dtype is read. A table or a tensor is taken to hold float64.
        dtype = getattr(self.given, "dtype", None)
        narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize <= 4
        return Size(int(shape[0]), int(shape[1]), self._entries(), 4 if narrow else 8)

    def _entries(self) -> int:
        """Return the number of stored entries."""
        given = self.given
        sparse = is_sparse(given) or comes_from(given, "sparse")
        return int(given.nnz) if sparse else math.prod(getattr(given, "shape", ()))


def within_reach(backend: Backend, given: Any, name: str) -> Any:
    """Return the array inside `given`, on the host unless it is already on the back end's GPU."""
    return unwrap(given if runtime.gpu_of(given) == backend.gpu else runtime.to_host(given), name)
