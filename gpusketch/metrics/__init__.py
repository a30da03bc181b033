"""Measures of clusterings and subspaces. They run on the host, whichever device the input is on."""

from .clusterings import clustering_rate, kmeans_objective, normalized_cut
from .subspaces import principal_cosines, procrustes_distance

__all__ = [
    "clustering_rate",
    "kmeans_objective",
    "normalized_cut",
    "principal_cosines",
    "procrustes_distance",
]
