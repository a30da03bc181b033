"""The `cuda` back end, assembled from its groups of primitives."""

from __future__ import annotations

from ..composed import Composed
from ..dense_scores import DenseScores
from .centres import CentrePrimitives
from .seeds import SeedPrimitives
from .small import SmallPrimitives
from .sparse_blas import SparseBlasProducts
from .tiled import TiledPrimitives


class CudaBackend(
    SparseBlasProducts,
    TiledPrimitives,
    CentrePrimitives,
    SeedPrimitives,
    SmallPrimitives,
    Composed,
    DenseScores,
):
    """The back end for one GPU. It runs on that GPU's current stream."""
