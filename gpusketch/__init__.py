"""Low-rank approximations and clusterings of large matrices by sketching."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.old_imports import OldModuleFinder

if TYPE_CHECKING:
    from . import bounds, metrics
    from .blockwise.approximation import ClusteredApproximation
    from .blockwise.matrix import ClusteredMatrix
    from .blockwise.svd import clustered_svd
    from .core.convergence import ConvergenceWarning
    from .core.progress import show_progress
    from .graph.neighbours.estimator import KNeighborsTransformer
    from .io.dataset import Dataset
    from .io.read import read_dataset, read_matrix
    from .io.saved import load, load_names
    from .io.stream import stream_matrix
    from .kmeans.estimator import KMeans
    from .kmeans.guarantees import ExactKMeansResult, exact_kmeans, kmeans_lower_bound
    from .links.estimator import LinkPredictor
    from .sketch.projection import random_projection
    from .sketch.sampling import Sample, sample_columns, sample_rows
    from .sketch.sparsify import sparsify
    from .spectral.embedding import spectral_embedding
    from .spectral.estimator import SpectralClustering
    from .svd.generalized import GeneralizedClusters, generalized_clusters
    from .svd.pca import PCA
    from .svd.randomized import randomized_svd, range_finder
    from .svd.result import SVDResult
    from .svd.sampled import sampled_svd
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
    "KNeighborsTransformer",
    "LinkPredictor",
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

# Each name loads on first use, so a program waits only for the subjects that it needs. The
# estimators derive from scikit-learn, which takes about a second to import.
_MODULE_OF = {
    "ClusteredApproximation": ".blockwise.approximation",
    "ClusteredMatrix": ".blockwise.matrix",
    "ConvergenceWarning": ".core.convergence",
    "Dataset": ".io.dataset",
    "ExactKMeansResult": ".kmeans.guarantees",
    "GeneralizedClusters": ".svd.generalized",
    "KMeans": ".kmeans.estimator",
    "KNeighborsTransformer": ".graph.neighbours.estimator",
    "LinkPredictor": ".links.estimator",
    "PCA": ".svd.pca",
    "SVDResult": ".svd.result",
    "Sample": ".sketch.sampling",
    "SpectralClustering": ".spectral.estimator",
    "TruncatedSVD": ".svd.truncated",
    "clustered_svd": ".blockwise.svd",
    "exact_kmeans": ".kmeans.guarantees",
    "generalized_clusters": ".svd.generalized",
    "kmeans_lower_bound": ".kmeans.guarantees",
    "load": ".io.saved",
    "load_names": ".io.saved",
    "random_projection": ".sketch.projection",
    "randomized_svd": ".svd.randomized",
    "range_finder": ".svd.randomized",
    "read_dataset": ".io.read",
    "read_matrix": ".io.read",
    "sample_columns": ".sketch.sampling",
    "sample_rows": ".sketch.sampling",
    "sampled_svd": ".svd.sampled",
    "show_progress": ".core.progress",
    "sparsify": ".sketch.sparsify",
    "spectral_embedding": ".spectral.embedding",
    "stream_matrix": ".io.stream",
}
_PUBLIC_MODULES = "bounds", "metrics", "plot"

sys.meta_path.append(OldModuleFinder())


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return import_module(f".{name}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = member = getattr(import_module(_MODULE_OF[name], __name__), name)
    return member


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
