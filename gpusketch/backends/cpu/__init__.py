"""The `cpu` back end, which runs the threaded SIMD kernels of kernels/cpu.

What each primitive computes is documented in protocol.py.
"""

from __future__ import annotations

from .linear import CpuLinear
from .points import CpuPoints
from .sketches import CpuSketches


class CpuBackend(CpuLinear, CpuSketches, CpuPoints):
    """Implements the Backend protocol with the C++ kernels."""
