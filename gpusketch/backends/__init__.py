"""The back ends, and choosing one."""

from __future__ import annotations

import os

from .cpu import CpuBackend, instruction_sets, load_kernels
from .graphs import CpuGraphKernels, NumpyGraphKernels
from .protocol import Backend, GraphKernels
from .reference import NumpyBackend


def choose_backend(device: str) -> Backend:
    """The back end for `device`. A named one that is unavailable is an error, never a fallback."""
    source = "device"
    if device == "auto":
        source, device = "GPUSKETCH_DEVICE", os.environ.get("GPUSKETCH_DEVICE") or "auto"
    if device == "auto":
        return host_backend()
    if device == "numpy":
        return NumpyBackend()
    if device != "cpu":
        raise ValueError(f"{source}={device!r} is not a device; use 'auto', 'cpu' or 'numpy'.")
    if not instruction_sets():
        raise ValueError(
            f"{source}='cpu' needs the C++ kernels, which this installation lacks. Install GCC or "
            "Clang and reinstall gpusketch with pip's --no-cache-dir, or use 'numpy'."
        )
    return CpuBackend()


def host_backend() -> Backend:
    return CpuBackend() if instruction_sets() else NumpyBackend()


def graph_kernels() -> GraphKernels:
    """The fastest installed form. All give the same labels, so the device has no say."""
    built = instruction_sets()
    return CpuGraphKernels(load_kernels(built[-1])) if built else NumpyGraphKernels()
