"""The `cuda` back end, assembled from its groups of primitives."""

from __future__ import annotations

from .points import PointPrimitives
from .sketches import SketchPrimitives
from .tiled import TiledPrimitives


class CudaBackend(TiledPrimitives, SketchPrimitives, PointPrimitives):
    """Runs on one GPU, on that GPU's current stream."""
