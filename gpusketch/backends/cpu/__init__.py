"""The `cpu` back end, which runs the threaded SIMD kernels of kernels/cpu.

What each primitive computes is documented in protocol.py.
"""

from __future__ import annotations

from .centres import CpuCentres
from .links import CpuLinks
from .panels import CpuPanels
from .passes import CpuPasses
from .points import CpuPoints
from .products import CpuProducts
from .sketches import CpuSketches
from .tiles import CpuTiles


class CpuBackend(
    CpuPasses, CpuProducts, CpuPanels, CpuTiles, CpuSketches, CpuPoints, CpuCentres, CpuLinks
):
    """Implements the Backend protocol with the C++ kernels."""
