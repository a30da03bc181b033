"""Moving rows and columns to the clusters that lower the error.

A partitioner cuts few edges, but the error also depends on which rows a cluster's few vectors can
describe together. This is Hartigan's method for k-means, with subspaces in place of centres.
"""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np

from ..backends import host_backend
from ..backends.costs import simd_width
from ..backends.partitions import partition_of
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts
from ..core.log import info
from ..data.convert import as_csr
from ..data.jobs import Job
from ..data.matrix import Matrix
from ..data.sources import Needs, Source
from .approximation import ClusteredApproximation
from .driver import BlockOptions, approximate, tiled
from .layout import requested_ranks
from .partition import Clustering
from .tuning import TUNING


def with_nodes_moved(
    job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions, rank: int
) -> Clustering:
    """Return the best clusters that a few rounds of moves find, which store no more floats.

    Each round takes a whole approximation, so this is for small matrices. The rounds run on the
    host's back end, so that every device gets the same clusters.
    """
    host, links = host_backend(), as_csr(job.backend.to_host(job.backend.collected(matrix.rows)))
    small = Matrix(host, links)
    options = options._replace(rank=rank, memory=None)

    def approximated(labels: tuple[Array, Array]) -> ClusteredApproximation:
        on_host = Job(Source(links, "A"), Needs.TILES, host, 0)
        on_host.streams = copy(job.streams)
        return approximate(on_host, small, _relabelled(host, clusters, labels), options)

    labels = job.backend.to_host(clusters.rows.labels), job.backend.to_host(clusters.columns.labels)
    unit_links = links.astype(np.float64) / small.norm
    with host.running():
        best = latest = first = approximated(labels)
        for _ in range(TUNING.most_rounds):
            labels = _best_labels(unit_links, latest, shared=clusters.rows is clusters.columns)
            if all(map(np.array_equal, labels, (latest.row_labels, latest.col_labels))):
                break
            latest = approximated(labels)
            fits = latest.n_floats <= first.n_floats
            if fits and latest.relative_error < best.relative_error - TUNING.least_improvement:
                best = latest
    errors = first.relative_error, best.relative_error
    info("clustered SVD: moving nodes takes the error from %.4f to %.4f", *errors)
    return _relabelled(job.backend, clusters, (best.row_labels, best.col_labels))


def rank_for_moves(job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions) -> int:
    """Return the rank at which to judge moves, or zero if they would not be cheap.

    Under a budget, it is the equal rank that fits.
    """
    count = max(len(clusters.rows.blocks), len(clusters.columns.blocks))
    nodes = sum(matrix.shape)

    def is_cheap(rank: int) -> bool:
        # The gains take a product with the whole core, and the solver about 16 with a panel.
        width = simd_width(rank + 1)
        work = nodes * (count * rank) ** 2 + 16 * width * (matrix.entries + nodes * width)
        return work <= TUNING.most_round_work

    if count == 1 or np.ndim(options.rank) or not (matrix.norm and is_cheap(1)):
        return 0
    if options.memory is None:
        rank = requested_ranks(options.rank, (1, 1)).item()
    else:
        rank = int(tiled(job, matrix, clusters, options).equal_ranks().max())
    return rank if is_cheap(rank) else 0


def _relabelled(backend: Backend, clusters: Clustering, labels: tuple[Array, Array]) -> Clustering:
    rows = partition_of(backend, labels[0], len(clusters.rows.blocks))
    if clusters.rows is clusters.columns:
        return clusters._replace(rows=rows, columns=rows)
    columns = partition_of(backend, labels[1], len(clusters.columns.blocks))
    return clusters._replace(rows=rows, columns=columns)


def _best_labels(links: Any, found: ClusteredApproximation, *, shared: bool) -> tuple[Array, Array]:
    """Return the cluster in which each row, and each column, would have most energy captured."""
    u, _, v = found.factors()
    rows = _gains((links @ v).toarray(), u, found.row_ranks, found.row_labels)
    columns = rows
    if not found.symmetric:
        columns = _gains((links.T @ u).toarray(), v, found.col_ranks, found.col_labels)
    if shared:
        labels = _moved(rows + columns, found.row_labels)
        return labels, labels
    return _moved(rows, found.row_labels), _moved(columns, found.col_labels)


def _gains(images: Array, u: Any, ranks: HostInts, labels: Array) -> Array:
    """Return how much energy each cluster would capture with each row, beyond that without it.

    The images are the rows of A V. A cluster captures their parts p along the right singular
    vectors of its block row of the core, which has singular values s. Those vectors turn towards a
    row that joins, and away from one that leaves. To second order that changes the gain by a share
    r^2 / s^2 of each p^2, where r is the rest of the row.
    """
    core = u.T @ images
    energies = np.square(images).sum(axis=1, keepdims=True)
    gains = np.zeros((len(labels), len(ranks)))
    for cluster, block in enumerate(Batch(ranks).slices()):
        _, values, vectors = np.linalg.svd(core[block], full_matrices=False)
        parts = np.square(images @ vectors.T)
        rest = np.maximum(energies - parts.sum(axis=1, keepdims=True), 0)
        turns = rest / np.maximum(np.maximum(values**2, rest), np.finfo(float).tiny)
        signs = np.where(labels == cluster, -1, 1)[:, None]
        gains[:, cluster] = (parts * (1 + signs * turns)).sum(axis=1)
    return gains


def _moved(gains: Array, labels: Array) -> Array:
    """Return the labels with the most gain. The members of a cluster that would empty all stay."""
    gained = gains.max(axis=1) - gains[np.arange(len(labels)), labels]
    moved = np.where(gained > TUNING.least_improvement, gains.argmax(axis=1), labels)
    while (emptied := ~np.isin(labels, moved)).any():
        moved[emptied] = labels[emptied]
    return moved.astype(np.int32)
