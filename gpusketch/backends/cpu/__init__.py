"""The `cpu` back end: the threaded SIMD kernels of kernels/cpu. See protocol.py for meanings."""

from __future__ import annotations

from .linear import CpuLinear
from .points import CpuPoints
from .sketches import CpuSketches


class CpuBackend(CpuLinear, CpuSketches, CpuPoints):
    pass
