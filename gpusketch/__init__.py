"""Low-rank approximations and clusterings of large matrices by sketching."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import bounds, metrics
from .blockwise.approximation import ClusteredApproximation
from .blockwise.matrix import ClusteredMatrix
from .blockwise.svd import clustered_svd
from .cluster.embedding import spectral_embedding
from .cluster.generalized import GeneralizedClusters, generalized_clusters
from .cluster.guarantees import ExactKMeansResult, exact_kmeans, kmeans_lower_bound
from .io.dataset import Dataset
from .io.read import read_dataset, read_matrix
from .io.saved import load, load_names
from .io.stream import stream_matrix
from .lowrank.randomized import randomized_svd, range_finder
from .lowrank.result import SVDResult
from .lowrank.sampled import sampled_svd
from .progress import show_progress
from .sketch.projection import random_projection
from .sketch.sampling import Sample, sample_columns, sample_rows
from .sketch.sparsify import sparsify

if TYPE_CHECKING:
    from .cluster.kmeans import KMeans
    from .cluster.spectral import SpectralClustering
    from .inputs.convergence import ConvergenceWarning
    from .lowrank.estimator import TruncatedSVD
    from .lowrank.pca import PCA

__version__ = "0.1.0.dev0"

__all__ = [
    "PCA",
    "ClusteredApproximation",
    "ClusteredMatrix",
    "ConvergenceWarning",
    "Dataset",
    "ExactKMeansResult",
    "GeneralizedClusters",
    "KMeans",
    "SVDResult",
    "Sample",
    "SpectralClustering",
    "TruncatedSVD",
    "bounds",
    "clustered_svd",
    "exact_kmeans",
    "generalized_clusters",
    "kmeans_lower_bound",
    "load",
    "load_names",
    "metrics",
    "random_projection",
    "randomized_svd",
    "range_finder",
    "read_dataset",
    "read_matrix",
    "sample_columns",
    "sample_rows",
    "sampled_svd",
    "show_progress",
    "sparsify",
    "spectral_embedding",
    "stream_matrix",
]

# Importing scikit-learn takes about a second, so what derives from it loads on first use.
_LAZY = {
    "ConvergenceWarning": ".inputs.convergence",
    "SpectralClustering": ".cluster.spectral",
    "KMeans": ".cluster.kmeans",
    "PCA": ".lowrank.pca",
    "TruncatedSVD": ".lowrank.estimator",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
