"""The back ends, and choosing one."""

from __future__ import annotations

import os
import re

from .cpu import CpuBackend
from .cpu.native import instruction_sets, load_kernels
from .cuda import runtime
from .cuda.graphs import CudaGraphKernels
from .graphs import CpuGraphKernels, NumpyGraphKernels
from .protocol import Backend, GraphKernels
from .reference import NumpyBackend
from .structures import Graph

NO_KERNELS = (
    "needs the C++ kernels, which this installation lacks. Install GCC or Clang and reinstall "
    "gpusketch with pip's --no-cache-dir, or use 'numpy'."
)


def requested_device(device: str) -> tuple[str, str]:
    """The device asked for, and the name of the setting that asked."""
    if device == "auto" and os.environ.get("GPUSKETCH_DEVICE"):
        return os.environ["GPUSKETCH_DEVICE"], "GPUSKETCH_DEVICE"
    return device, "device"


def choose_backend(device: str, home: int | None = None, *, repays_copy: bool = False) -> Backend:
    """The back end for `device`. A named one that is unavailable is an error, never a fallback.

    `home` is the GPU that holds the input, if one does.
    """
    device, source = requested_device(device)
    if device == "auto":
        if home is None and not (repays_copy and runtime.unavailable() is None):
            return host_backend()
        device = "cuda"
    if device == "numpy":
        return NumpyBackend()
    if device == "cpu":
        if not instruction_sets():
            raise ValueError(f"{source}='cpu' {NO_KERNELS}")
        return CpuBackend()
    named = re.fullmatch(r"cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if not named:
        raise ValueError(
            f"{source}={device!r} is not a device; use 'auto', 'cuda', 'cuda:N', 'cpu' or 'numpy'."
        )
    return _cuda_backend(home if named[1] is None else int(named[1]), f"{source}={device!r}")


def _cuda_backend(gpu: int | None, request: str) -> Backend:
    from .cuda.backend import CudaBackend

    if reason := runtime.unavailable():
        raise ValueError(f"{request} is unavailable: {reason}")
    cuda = runtime.libraries().cupy.cuda
    if gpu is not None and gpu >= (count := cuda.runtime.getDeviceCount()):
        raise ValueError(f"{request} is unavailable: the last GPU is cuda:{count - 1}.")
    return CudaBackend(int(cuda.Device().id) if gpu is None else gpu)


def host_backend() -> Backend:
    return CpuBackend() if instruction_sets() else NumpyBackend()


def graph_kernels(graph: Graph) -> GraphKernels:
    """The fastest installed form for where the graph lives. All give the same labels."""
    if runtime.gpu_of(graph.indices) is not None:
        return CudaGraphKernels()
    built = instruction_sets()
    return CpuGraphKernels(load_kernels(built[-1])) if built else NumpyGraphKernels()
