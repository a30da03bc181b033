"""What all groups of CUDA primitives share: the GPU, its memory and its layouts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..costs import GPU_COSTS
from ..structures import Array, Operand, Sparse
from . import runtime


def flat(values: Array) -> Array:
    """In memory order."""
    return (values.T if values.flags.f_contiguous else values).ravel()


def strides(matrix: Array) -> tuple[int, int]:
    """In entries, within `flat(matrix)`."""
    return (1, matrix.shape[0]) if matrix.flags.f_contiguous else (matrix.shape[1], 1)


def csr_arrays(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def ceil_div(size: int, step: int) -> int:
    return -(-size // step)


def power_of_two_from(count: int) -> int:
    return 1 << max(int(count) - 1, 0).bit_length()


class OnGpu:
    def __init__(self, gpu: int) -> None:
        self.name = f"cuda:{gpu}"
        self.gpu: int | None = gpu
        self.costs = GPU_COSTS
        self.xp, self._cupyx, _ = runtime.libraries()
        self._latest: tuple[Any, dict[Any, Any]] = None, {}

    @contextmanager
    def running(self, *, calls_user_code: bool = False) -> Iterator[None]:
        # The stream is left alone, so everything runs on the caller's. cuSOLVER fails silently
        # unless told otherwise.
        with self.xp.cuda.Device(self.gpu), self._cupyx.errstate(linalg="raise"):
            yield

    def _derived(self, matrix: Operand, derive: Callable[[Any], Any]) -> Any:
        """Another layout of the matrix, kept until a different matrix needs one."""
        if self._latest[0] is not matrix:
            self._latest = matrix, {}
        # By name: a bound method as the key would tie this object into a cycle with its memory.
        if derive.__name__ not in self._latest[1]:
            self._latest[1][derive.__name__] = derive(matrix)
        return self._latest[1][derive.__name__]

    def free_bytes(self) -> int:
        cached = self.xp.get_default_memory_pool()
        free = int(self.xp.cuda.runtime.memGetInfo()[0] + cached.free_bytes())
        return min(free, cached.get_limit() - cached.used_bytes()) if cached.get_limit() else free

    def load(self, matrix: Any) -> Operand:
        return runtime.to_device(matrix)

    def to_host(self, array: Operand) -> Any:
        return runtime.to_host(array)

    def collected(self, panel: Operand) -> Operand:
        return panel
