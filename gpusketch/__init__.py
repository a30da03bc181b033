"""Low-rank approximations and clusterings of large matrices by sketching."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import bounds, metrics
from .blockwise.approximation import ClusteredApproximation
from .blockwise.matrix import ClusteredMatrix
from .blockwise.svd import clustered_svd
from .core.old_imports import OldModuleFinder
from .core.progress import show_progress
from .io.dataset import Dataset
from .io.read import read_dataset, read_matrix
from .io.saved import load, load_names
from .io.stream import stream_matrix
from .kmeans.guarantees import ExactKMeansResult, exact_kmeans, kmeans_lower_bound
from .sketch.projection import random_projection
from .sketch.sampling import Sample, sample_columns, sample_rows
from .sketch.sparsify import sparsify
from .spectral.embedding import spectral_embedding
from .svd.generalized import GeneralizedClusters, generalized_clusters
from .svd.randomized import randomized_svd, range_finder
from .svd.result import SVDResult
from .svd.sampled import sampled_svd

if TYPE_CHECKING:
    from .core.convergence import ConvergenceWarning
    from .kmeans.estimator import KMeans
    from .spectral.estimator import SpectralClustering
    from .svd.pca import PCA
    from .svd.truncated import TruncatedSVD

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
    "ConvergenceWarning": ".core.convergence",
    "SpectralClustering": ".spectral.estimator",
    "KMeans": ".kmeans.estimator",
    "PCA": ".svd.pca",
    "TruncatedSVD": ".svd.truncated",
}

sys.meta_path.append(OldModuleFinder())


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
