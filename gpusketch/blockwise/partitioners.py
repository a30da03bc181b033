"""Spectral partitioners, which never leave the device.

Both add the mean degree to every degree and give the embedding's rows length one. Without that,
a real graph's leading vectors sit on small dangling parts, and one cluster gets all the rest.
A connected graph without hubs, such as a mesh, has no such parts, and is embedded as it is.
"""

from __future__ import annotations

import numpy as np

from ..backends.structures import Array, Batch, Sparse
from ..data.jobs import Job
from ..data.matrix import Matrix, with_values
from ..graph.affinity import affinity_graph, symmetrized, walk_of
from ..linalg.operators import Operator
from ..spectral.chebyshev import largest_eigenpairs
from ..spectral.embedding import cluster_rows, unit_rows
from ..svd.randomized import svd_schedule, truncated_svd

_TOL, _ITERATIONS, _STARTS = 0.1, 12, 3
# A mesh has many nodes of few links, and none with many times the mean.
_MESH_NODES, _MESH_LINKS, _MESH_SPREAD = 2000, 50, 3


def spectral_labels(job: Job, matrix: Matrix, count: int, *, symmetric: bool) -> Array:
    """Of the graph |A| + |A|'."""
    backend, links = job.backend, _magnitudes(matrix)
    degrees = links.indptr[1:] - links.indptr[:-1]
    mean = links.nnz / len(degrees)
    if (
        len(degrees) > max(_MESH_NODES, 20 * count)
        and count > 1
        and 0 < mean <= _MESH_LINKS
        and backend.to_host(degrees.max()) <= _MESH_SPREAD * mean
    ):
        graph = affinity_graph(backend, links if symmetric else symmetrized(links))
        if graph.components.total == 1:
            known = graph.components.eigenvectors(backend, graph.walk, 1)
            found = largest_eigenpairs(backend, job.streams, graph.walk, count - 1, _TOL, known)
            return cluster_rows(job, found.vectors / graph.walk.roots, count, _STARTS)
    mirror = None if symmetric else backend.transpose(links)

    def times(panel: Array, scale: float) -> Array:
        product = backend.product(links, panel, scale)
        return product if mirror is None else product + backend.product(mirror, panel, scale)

    walk = walk_of(backend, times, matrix.shape[0], matrix.dtype, regularized=True)
    vectors = largest_eigenpairs(backend, job.streams, walk, count, _TOL).vectors
    return cluster_rows(job, unit_rows(backend.xp, vectors), count, _STARTS)


def cocluster_labels(job: Job, matrix: Matrix, r: int, c: int) -> tuple[Array, Array]:
    """Dhillon's co-clustering (2001): k-means on the singular vectors of D_r^-1/2 |A| D_c^-1/2.

    Rows and columns are clustered together if r == c, and otherwise apart.
    """
    backend, xp, (m, n), links = job.backend, job.backend.xp, matrix.shape, _magnitudes(matrix)
    mirror = backend.transpose(links)

    def scales(side: Sparse) -> Array:
        degrees = backend.product(side, xp.ones((side.shape[1], 1), matrix.dtype))
        return xp.where(degrees > 0, degrees + degrees.mean(), 1.0) ** -0.5

    left, right = scales(links), scales(mirror)
    normalized = Operator(
        Batch([m]),
        Batch([n]),
        matrix.dtype,
        lambda panel: left * backend.product(links, right * panel),
        lambda panel: right * backend.product(mirror, left * panel),
    )
    u, _, vt = truncated_svd(
        backend,
        job.streams,
        normalized,
        lambda values, *_: values,
        min(max(r, c), m, n),
        None,
        svd_schedule(None, _ITERATIONS),
    )
    rows, columns = unit_rows(xp, u), unit_rows(xp, vt.T)
    if r != c:
        return cluster_rows(job, rows, r, _STARTS), cluster_rows(job, columns, c, _STARTS)
    labels = cluster_rows(job, xp.concatenate([rows, columns]), r, _STARTS).astype(np.int32)
    return labels[:m], labels[m:]


def _magnitudes(matrix: Matrix) -> Sparse:
    return with_values(matrix.rows, matrix.backend.xp.abs(matrix.rows.data))
