"""One call of a public routine: choosing its back end, reading its input and exporting results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..backends import host_backend, requested_device
from ..backends.cuda import runtime
from ..backends.cuda.shortage import shortage_behind
from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.limits import check_fits
from ..core.options import warn
from ..core.seeds import RandomState, Streams
from ..doctor.first_use import run_checked
from .convert import as_floats, unwrap
from .matrix import Matrix
from .points import Points
from .sources import Needs, Source, source_of
from .sources.operator import UserOperator
from .sources.source import within_reach
from .work import Estimate, one_pass, svd_work

Result = TypeVar("Result")


class Job:
    """What a routine works with during one call: its input, back end and random streams."""

    def __init__(self, source: Source, needs: Needs, backend: Backend, seed: int) -> None:
        self.source = source
        self.backend = backend
        self.streams = Streams(seed)
        self.export = source.export
        self.export_rows = source.export_rows
        self._needs = needs

    def input(self, *, measure: bool = True) -> Matrix:
        """Read the main input into the back end. See `Matrix` for `measure`."""
        data = self.source.read(self.backend, self._needs)
        return Matrix(self.backend, data, self.source.name, measure=measure)

    def points(
        self, matrix: Matrix, weights: Array | None = None, *, spherical: bool = False
    ) -> Points:
        """Return the rows of the input, or of a matrix that lives where it does, as points."""
        return self.source.points(matrix.backend, matrix.rows, weights, spherical=spherical)

    def unwrap(self, A: Any, name: str) -> Any:
        """Return the array inside `A`, on the host unless it is already on this job's GPU."""
        return within_reach(self.backend, A, name)

    def matrix(self, A: Any, name: str, needs: Needs = Needs.WHOLE) -> Matrix:
        """Read a further operand, whole, into the back end's memory."""
        return Matrix(
            self.backend, source_of(A, name).read(self.backend, needs | Needs.WHOLE), name
        )

    def weights(self, weights: Any, count: int, name: str = "sample_weight") -> Array | None:
        """Return `count` float64 weights in the back end's memory, or None if none are given.

        They must be finite, non-negative and not all zero. A scalar applies to every item.
        """
        if weights is None:
            return None
        host = as_floats(np.asarray(unwrap(runtime.to_host(weights), name)), name)
        host = np.full(count, host, np.float64) if host.ndim == 0 else host.astype(np.float64)
        if host.shape != (count,):
            raise ValueError(f"{name} must have shape ({count},); got {host.shape}.")
        if not (np.isfinite(host).all() and host.min() >= 0):
            raise ValueError(f"{name} must be finite and not negative.")
        if not host.any():
            raise ValueError(f"{name} must not be all zero.")
        return self.backend.load(host)

    def check_floats(self, what: str, count: float, dtype: Any) -> None:
        """Raise MemoryError if a job on this host needs `count` numbers that cannot fit.

        A GPU reports a shortage itself, whereas the host may simply kill the process.
        """
        if self.backend.gpu is None and not self.source.distributed:
            size = count * np.dtype(dtype).itemsize
            check_fits(what, size, "Use a lower rank or fewer clusters.")


def run_job(
    compute: Callable[[Job], Result],
    A: Any,
    device: str,
    random_state: RandomState = 0,
    needs: Needs = Needs.WHOLE,
    name: str = "A",
    work: Estimate | None = None,
) -> Result:
    """Run `compute` on the back end that suits `device` and the main input `A`.

    "auto" weighs `work`, which by default is that of one pass or of an SVD, as `needs` suggests. If
    it chose a GPU for host input and that GPU is full or busy, warn and run on the CPU.
    """
    seed = Streams(random_state).seed
    source = source_of(A, name, needs)
    requested = requested_device(device)[0]
    work = work or (one_pass() if Needs.ONE_PASS in needs else svd_work())

    def run(backend: Backend) -> Result:
        with backend.running(calls_user_code=isinstance(source, UserOperator)):
            return compute(Job(source, needs, source.through(backend, requested, needs), seed))

    backend = None
    try:
        backend = source.backend(device, needs, work)
        return run_checked(run, backend, device)
    except (MemoryError, RuntimeError) as error:
        gpu = None if backend is None else backend.gpu
        # On Dask, this process works on the host, but the error may come from a worker's GPU.
        from_worker = source.distributed and isinstance(error, RuntimeError)
        on_host = backend is not None and gpu is None and not from_worker
        shortage = None if on_host else shortage_behind(error, gpu)
        if shortage is None:
            raise
    # Go on outside the handler, whose traceback would keep the failed attempt's arrays alive.
    del backend
    card = "A GPU" if gpu is None else f"cuda:{gpu}"
    message = f"{card} {shortage.state} on input of {source.describe()}: {shortage.detail}."
    if source.home is None and not source.distributed and requested == "auto":
        warn(f"{message} Running on the CPU instead.")
        return run(host_backend())
    if shortage.busy:
        raise ValueError(f"{message} See with nvidia-smi what holds it, or use device='cpu'.")
    raise MemoryError(
        f"{message} See with nvidia-smi whether another process has filled it, or use float32, a "
        "lower rank or device='cpu'."
    )
