"""The clustered terms: powers of N'N, from the clustered SVD of the degree-normalised links N."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.reference import NumpyBackend
from ..backends.structures import Array
from ..blockwise.counts import balanced_count
from ..blockwise.svd import clustered_svd
from ..blockwise.unpacked import Unpacked
from ..data.convert import rows_of
from ..data.jobs import Job
from ..data.matrix import with_values
from .graph import UNDIRECTED, LinkGraph
from .terms import CLUSTERED
from .tuning import TUNING


class Smoother(NamedTuple):
    """The column side of N ~ U S V', on the host. Term p is (x * scales) V (S'S)^p V' / scales."""

    labels: Array
    """Each column's cluster."""
    basis: Array
    """Each column's row of its cluster's basis, padded with zeros."""
    gram: Array
    """S'S, with a row and a column for each cluster and each padded column of its basis."""
    scales: Array

    def core(self, terms: dict[str, float]) -> Array:
        """Return the weighted sum of the powers of S'S."""
        powers = (
            terms[name] * np.linalg.matrix_power(self.gram, power)
            for name, power in CLUSTERED.items()
            if terms.get(name)
        )
        return sum(powers, np.zeros_like(self.gram))

    def check(self, columns: int) -> None:
        """Raise unless the arrays fit together. Those of a saved file go to trusting kernels."""
        size, width = len(self.gram), self.basis.shape[-1]
        shapes = (columns,), (columns, width), (size, size), (columns,)
        fits = [part.shape for part in self] == list(shapes) and width and not size % width
        if not (fits and 0 <= self.labels.min() <= self.labels.max() < size // width):
            raise ValueError("The model is damaged: its clustered terms do not fit its links.")


def fit_smoother(job: Job, graph: LinkGraph, rank: int, n_clusters: int | None) -> Smoother:
    """Return the clustered terms of the graph. Without `n_clusters`, a count is chosen."""
    links = graph.links
    row_scales, scales = (
        (degrees + TUNING.regularization * degrees.mean()) ** -0.5
        for degrees in (graph.out_degrees, graph.in_degrees)
    )
    # The scales are multiplied first, which keeps a symmetric matrix exactly so.
    normalized = with_values(
        links, links.data * (row_scales[rows_of(links)] * scales[links.indices])
    )
    if n_clusters is None:
        n_clusters = min(balanced_count(graph.shape, rank), max(TUNING.most_coordinates // rank, 1))
    approximation = clustered_svd(
        normalized,
        rank,
        n_clusters=n_clusters if graph.kind == UNDIRECTED else (n_clusters, n_clusters),
        random_state=job.streams.seed,
        device=job.backend.name,
    )
    factors = Unpacked.of(NumpyBackend(), approximation._factors)
    core = factors.flat_core
    basis = factors.v[factors.columns.position]
    return Smoother(factors.columns.labels, basis, core.T @ core, scales)
