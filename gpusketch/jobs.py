"""One call of a public routine: where it runs, and where its results go."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .backends import choose_backend, host_backend, requested_device
from .backends.chunked import ChunkedBackend
from .backends.cuda import runtime
from .backends.protocol import Backend
from .backends.structures import Array, Sparse
from .doctor import first_use
from .inputs.convert import as_csr, as_floats, as_matrix, is_dask, is_operator, is_sparse, unwrap
from .inputs.limits import check_fits
from .inputs.mapped import MappedRows
from .inputs.matrix import Matrix
from .inputs.options import warn
from .randomness import RandomState, Streams

Result = TypeVar("Result")

# Stored entries from which "auto" copies host input to a GPU. Estimated, not measured.
SPARSE_ENTRIES_FOR_GPU, DENSE_ENTRIES_FOR_GPU = 1_000_000, 8_000_000


class Job:
    def __init__(self, backend: Backend, seed: int, home: int | None, device: str) -> None:
        self._device = device
        self.backend, self.streams = backend, Streams(seed)
        self.distributed = False
        self.home = home
        """The GPU that the input came from, or None for the host."""

    def unwrap(self, A: Any, name: str) -> Array | Sparse:
        """The array inside the caller's object, on the host unless it is on this job's GPU."""
        return unwrap(A if runtime.gpu_of(A) == self.backend.gpu else runtime.to_host(A), name)

    def matrix(
        self,
        A: Any,
        name: str = "A",
        *,
        csr: bool = False,
        measure: bool = True,
        streamable: bool = False,
        spreads_sketches: bool = True,
    ) -> Matrix:
        """A `streamable` job takes Dask arrays, and reads memory-mapped ones in chunks. Either
        changes `self.backend`."""
        if is_operator(A):
            raise TypeError(
                f"{name} is a LinearOperator, but this routine needs the matrix's entries."
            )
        if is_dask(A) and streamable:
            from .distributed.backend import DaskBackend
            from .distributed.rows import DaskRows

            A = DaskRows.of(A, name, self._device)
            self.backend = cast(
                Backend, DaskBackend(self.backend, A, spreads_sketches=spreads_sketches and not csr)
            )
            self.distributed = True
        elif is_dask(A):
            raise TypeError(f"This routine does not run on Dask; pass {name}.compute().")
        elif isinstance(A, np.memmap) and streamable and not csr:
            A = MappedRows(self.backend, A, name)
            self.backend = cast(Backend, ChunkedBackend(self.backend))
        else:
            A = (as_csr if csr else as_matrix)(self.unwrap(A, name), name)
        return Matrix(self.backend, A, name, measure=measure)

    def weights(self, weights: Any, count: int, name: str = "sample_weight") -> Array | None:
        """One finite, non-negative float64 per item, not all zero; None stays None."""
        if weights is None:
            return None
        host = as_floats(np.asarray(unwrap(runtime.to_host(weights), name)), name).astype(
            np.float64
        )
        host = np.full(count, host) if host.ndim == 0 else host
        if host.shape != (count,):
            raise ValueError(f"{name} must have shape ({count},); got {host.shape}.")
        if not (np.isfinite(host).all() and host.min() >= 0):
            raise ValueError(f"{name} must be finite and not negative.")
        if not host.any():
            raise ValueError(f"{name} must not be all zero.")
        return self.backend.load(host)

    def check_floats(self, what: str, count: float, dtype: Any) -> None:
        """Refuses a job that cannot fit. A GPU says so itself, where the host may just kill us."""
        if self.backend.gpu is None and not self.distributed:
            check_fits(
                what, count * np.dtype(dtype).itemsize, "Use a lower rank or fewer clusters."
            )

    def export(self, array: Array | Sparse) -> Array | Sparse:
        """The array where the input came from."""
        if self.distributed:
            return cast(Any, self.backend).export(array)
        if self.home is None or array is None:
            return runtime.to_host(array)
        with runtime.libraries().cupy.cuda.Device(self.home):
            return runtime.to_device(array)


def run_job(
    compute: Callable[[Job], Result],
    A: Any,
    device: str,
    random_state: RandomState = 0,
    *,
    iterative: bool = True,
) -> Result:
    """Runs `compute` on the back end that suits `device` and the main input `A`.

    A job that is not `iterative` reads its input about once, so a copy to the GPU cannot pay.
    """
    seed, home = Streams(random_state).seed, runtime.gpu_of(A)
    if home is not None and (reason := runtime.unavailable()):
        raise ValueError(f"The input is on a GPU, but {reason}")

    def run(backend: Backend) -> Result:
        with backend.running(calls_user_code=is_operator(A)):
            return compute(Job(backend, seed, home, requested_device(device)[0]))

    if is_dask(A):
        # The device is the workers'. The client's share is small, and it may have no GPU.
        return run(choose_backend("numpy") if device == "numpy" else host_backend())
    backend = choose_backend(device, home, repays_copy=iterative and _is_large(A))
    if backend.gpu is None:
        return run(backend)
    try:
        return run(checked(backend, device))
    except MemoryError as error:  # A sort raises this, and not CuPy's own subclass.
        shortage = str(error).rstrip(".")
    # Outside the handler, whose traceback would keep the failed attempt's arrays alive.
    message = f"{backend.name} ran out of memory on input of {_describe(A)}: {shortage}."
    if home is not None or requested_device(device)[0] != "auto":
        raise MemoryError(f"{message} Use float32, a lower rank or device='cpu'.")
    warn(f"{message} Running on the CPU instead.")
    return run(host_backend())


def checked(backend: Backend, device: str) -> Backend:
    """The back end, unless it is a GPU that cannot be trusted: then "auto" takes the CPU."""
    if backend.gpu is None or not (reason := first_use.objection(backend.gpu)):
        return backend
    if requested_device(device)[0] != "auto":
        raise ValueError(f"{backend.name} is unavailable: {reason}")
    warn(f"{backend.name} is unavailable: {reason} Running on the CPU instead.")
    return host_backend()


def _entries(A: Any) -> int:
    return int(A.nnz) if is_sparse(A) else math.prod(getattr(A, "shape", ()))


def _is_large(A: Any) -> bool:
    least = SPARSE_ENTRIES_FOR_GPU if is_sparse(A) else DENSE_ENTRIES_FOR_GPU
    # A memory-mapped array would cross to the GPU again on every pass.
    return not (is_operator(A) or isinstance(A, np.memmap)) and _entries(A) >= least


def _describe(A: Any) -> str:
    return f"shape {tuple(getattr(A, 'shape', ()))} with {_entries(A):,} stored entries"
