"""The back ends, and the functions that choose one."""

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
    """Return the requested device, and the name of the setting that requested it."""
    if device == "auto" and os.environ.get("GPUSKETCH_DEVICE"):
        return os.environ["GPUSKETCH_DEVICE"], "GPUSKETCH_DEVICE"
    return device, "device"


def choose_backend(device: str, home: int | None = None, *, repays_copy: bool = False) -> Backend:
    """Return the back end for `device`.

    A named device that is unavailable raises ValueError; there is no fallback. `home` is the GPU
    that holds the input, if one does. `repays_copy` says that the job is large enough for "auto" to
    copy host input to a GPU.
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
    gpu = home if named[1] is None else int(named[1])
    return _cuda_backend(gpu, f"{source}={device!r}")


def _cuda_backend(gpu: int | None, request: str) -> Backend:
    """Return the back end for this GPU, or for the current one if `gpu` is None."""
    from .cuda.backend import CudaBackend

    if reason := runtime.unavailable():
        raise ValueError(f"{request} is unavailable: {reason}")
    cuda = runtime.libraries().cupy.cuda
    if gpu is None:
        return CudaBackend(int(cuda.Device().id))
    count = cuda.runtime.getDeviceCount()
    if gpu >= count:
        raise ValueError(f"{request} is unavailable: the last GPU is cuda:{count - 1}.")
    return CudaBackend(gpu)


def host_backend() -> Backend:
    """Return the `cpu` back end if its C++ kernels can run here, and otherwise `numpy`."""
    return CpuBackend() if instruction_sets() else NumpyBackend()


def graph_kernels(graph: Graph) -> GraphKernels:
    """Return the fastest installed kernels for the graph's device. All give the same labels."""
    if runtime.gpu_of(graph.indices) is not None:
        return CudaGraphKernels()
    built = instruction_sets()
    return CpuGraphKernels(load_kernels(built[-1])) if built else NumpyGraphKernels()
