"""The `cuda` back end, assembled from its groups of primitives."""

from __future__ import annotations

from .tiled import TiledPrimitives


class CudaBackend(TiledPrimitives):
    """Runs on one GPU, on that GPU's current stream."""
