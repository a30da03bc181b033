"""The `cuda` back end, assembled from its groups of primitives."""

from __future__ import annotations

from .centres import CentrePrimitives
from .small import SmallPrimitives
from .tiled import TiledPrimitives


class CudaBackend(TiledPrimitives, CentrePrimitives, SmallPrimitives):
    """Runs on one GPU, on that GPU's current stream."""
