"""Measures of clusterings, subspaces and rankings. They run on the host, wherever the input is."""

from .clusterings import clustering_rate, kmeans_objective, normalized_cut
from .rankings import ndcg_at_n, recall_at_n
from .subspaces import principal_cosines, procrustes_distance

__all__ = [
    "clustering_rate",
    "kmeans_objective",
    "ndcg_at_n",
    "normalized_cut",
    "principal_cosines",
    "procrustes_distance",
    "recall_at_n",
]
