"""One call of a public routine: from its source to a back end and a matrix, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..backends import host_backend, requested_device
from ..backends.cuda import runtime
from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.limits import check_fits
from ..core.options import warn
from ..core.seeds import RandomState, Streams
from ..doctor.first_use import checked
from .convert import as_floats, unwrap
from .matrix import Matrix
from .points import Points
from .sources import Needs, Source, source_of
from .sources.operator import UserOperator
from .sources.source import within_reach

Result = TypeVar("Result")


class Job:
    def __init__(self, source: Source, needs: Needs, backend: Backend, seed: int) -> None:
        self.source, self.backend, self.streams = source, backend, Streams(seed)
        self.export, self.export_rows, self._needs = source.export, source.export_rows, needs

    def input(self, *, measure: bool = True) -> Matrix:
        data = self.source.read(self.backend, self._needs)
        return Matrix(self.backend, data, self.source.name, measure=measure)

    def points(
        self, matrix: Matrix, weights: Array | None = None, *, spherical: bool = False
    ) -> Points:
        """The rows of the input, or of a matrix that lives where it does."""
        return self.source.points(matrix.backend, matrix.rows, weights, spherical=spherical)

    def unwrap(self, A: Any, name: str) -> Any:
        return within_reach(self.backend, A, name)

    def matrix(self, A: Any, name: str, needs: Needs = Needs.WHOLE) -> Matrix:
        """A further operand, in memory."""
        return Matrix(
            self.backend, source_of(A, name).read(self.backend, needs | Needs.WHOLE), name
        )

    def weights(self, weights: Any, count: int, name: str = "sample_weight") -> Array | None:
        """One finite, non-negative float64 per item, not all zero; None stays None."""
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
        """Refuses a job that cannot fit. A GPU says so itself, where the host may just kill us."""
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
) -> Result:
    """Runs `compute` on the back end that suits `device` and the main input `A`."""
    seed, source = Streams(random_state).seed, source_of(A, name)
    requested = requested_device(device)[0]

    def run(backend: Backend) -> Result:
        with backend.running(calls_user_code=isinstance(source, UserOperator)):
            return compute(Job(source, needs, source.through(backend, requested, needs), seed))

    backend = source.backend(device, needs)
    if backend.gpu is None:
        return run(backend)
    try:
        return run(checked(backend, device))
    except MemoryError as error:  # A sort raises this, and not CuPy's own subclass.
        shortage = str(error).rstrip(".")
    # Outside the handler, whose traceback would keep the failed attempt's arrays alive.
    message = f"{backend.name} ran out of memory on input of {source.describe()}: {shortage}."
    if source.home is not None or requested != "auto":
        raise MemoryError(f"{message} Use float32, a lower rank or device='cpu'.")
    warn(f"{message} Running on the CPU instead.")
    return run(host_backend())
