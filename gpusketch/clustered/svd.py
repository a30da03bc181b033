"""The clustered approximation, from matrix to result."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.structures import Array
from ..inputs.matrix import Matrix, working_scale
from ..inputs.options import check_choice, check_int, check_real
from ..jobs import Job, run_job
from ..lowrank.result import relative_error
from ..lowrank.subspace import Schedule
from ..randomness import RandomState
from .approximation import ClusteredApproximation
from .bases import Basis, BlockSolver, diagonalize, refine_bases
from .factors import Factors, Side, stored_core_entries
from .layout import dense_tiles, diagonal_cores, requested_ranks, tile_ranks
from .partition import Clustering, find_clusters, given_clusters

_DEFAULT_CLUSTERS = 10
_EXACT = Schedule(power=1, least=1, most=500, tol=0.0)


def clustered_svd(
    A: Any,
    rank: Any,
    *,
    n_clusters: Any = None,
    labels: Any = None,
    partitioner: str = "metis",
    threshold: float | None = None,
    solver: str = "randomized",
    n_iter: int = 3,
    oversampling: int | None = None,
    refine: int = 0,
    random_state: RandomState = None,
    device: str = "auto",
) -> ClusteredApproximation:
    """A ~ diag(U_1, ..., U_r) S diag(V_1, ..., V_c)' over clusters of A's rows and columns.

    On a graph with communities this is more accurate than the truncated SVD in the same memory.

    Parameters
    ----------
    A : (m, n) sparse matrix, array, DataFrame or tensor
        Dense input is converted to CSR. Symmetry is detected, and halves the floats stored.
    rank : int, (r,) or (r, c) ints
        The rank of each dense block: one for all, one per block row, or one per block. It is
        clipped to the block's size.
    n_clusters : int or (int, int), default 10
        One count partitions a square matrix as a graph, giving rows and columns the same labels.
        A pair, or a rectangular matrix, partitions the bipartite graph of rows and columns.
    labels : (m,) ints or ((m,) ints, (n,) ints), optional
        The caller's clusters, numbered from 0, in place of `n_clusters`.
    partitioner : "metis"
    threshold : float, optional
        Factor every block that holds at least this share of the non-zeros, and the densest of
        each block row and column that has none. By default only the diagonal blocks, or, when
        row and column clusters are unrelated, only those densest.
    solver : "randomized" or "exact"
        "exact" iterates until the blocks' singular vectors are right to rounding.
    n_iter, oversampling : int
        The randomized solver's iterations, and the sketch's columns beyond the rank.
    refine : int
        Sweeps that fit each basis to its whole block row or column. They lower the error at no
        cost in memory; 0 gives the paper's result.
    random_state : int, Generator, RandomState or None
    device : str

    Notes
    -----
    Algorithms 2, 3 and 4 of Savas and Dhillon, "Clustered matrix approximation" (2016). Unlike
    there, every core block is computed as S_ij = U_i' A_ij V_j, and sketches are truncated to
    the rank. With rank k the cost is O(nnz k + (m + n) k^2) per iteration, and the result holds
    about (m + n) k + r c k^2 floats.
    """
    check_choice("partitioner", partitioner, ["metis"])
    schedule = _schedule(solver, n_iter)
    check_int("refine", refine, 0)
    if oversampling is not None:
        check_int("oversampling", oversampling, 0)
    if threshold is not None:
        check_real("threshold", threshold, 0, 1)
    if labels is not None and n_clusters is not None:
        raise ValueError("Give either labels or n_clusters, not both.")

    def compute(job: Job) -> ClusteredApproximation:
        backend, streams, matrix = job.backend, job.streams, job.matrix(A, csr=True)
        symmetric = matrix.shape[0] == matrix.shape[1] and backend.is_symmetric(matrix.data)
        if labels is None:
            count = min(_DEFAULT_CLUSTERS, *matrix.shape) if n_clusters is None else n_clusters
            clusters = find_clusters(backend, streams, matrix, count, symmetric=symmetric)
        else:
            clusters = given_clusters(backend, labels, matrix.shape)
        rows, columns, aligned = clusters
        requested = requested_ranks(rank, (len(rows.blocks), len(columns.blocks)))
        symmetric = symmetric and rows is columns

        scale = working_scale(matrix.norm)
        tiles = backend.tile(matrix.data, rows, columns, scale)
        dense = dense_tiles(tiles.counts, threshold, aligned=aligned)
        ranks = tile_ranks(tiles, dense | dense.T if symmetric else dense, requested)
        symmetric = symmetric and np.array_equal(ranks, ranks.T)
        blocks = BlockSolver(backend, streams, tiles, schedule, oversampling)
        if symmetric:
            u = v = blocks.symmetric_basis(ranks, rows)
        else:
            u, v = blocks.bases(ranks, rows, columns)
        u, v, core = refine_bases(backend, streams, tiles, u, v, refine)
        error = relative_error(backend.sum_squares(core.ravel()), matrix.norm * scale)

        diagonal = diagonal_cores(ranks, symmetric=symmetric)
        factors = _pack(
            matrix, scale, clusters, diagonal, *diagonalize(backend, u, v, core, diagonal)
        )
        share = float(tiles.counts[ranks > 0].sum() / max(tiles.counts.sum(), 1))
        stored = factors.moved(job.export)
        return ClusteredApproximation(stored, False, error, ranks > 0, share, backend.name)

    return run_job(compute, A, device, random_state)


def _schedule(solver: str, n_iter: int) -> Schedule:
    lanczos = min(check_int("n_iter", n_iter, 0), 1)
    if check_choice("solver", solver, ["randomized", "exact"]) == "exact":
        return _EXACT
    return Schedule(n_iter - lanczos, lanczos, lanczos)


def _pack(
    matrix: Matrix,
    scale: float,
    clusters: Clustering,
    diagonal: Array,
    u: Basis,
    v: Basis,
    core: Array,
) -> Factors:
    xp = matrix.backend.xp
    left = Side.pack(xp, clusters.rows, u.ranks, u.panel)
    right = left if u is v else Side.pack(xp, clusters.columns, v.ranks, v.panel)
    values = core[stored_core_entries(xp, left, right, diagonal)]
    return Factors(left, right, diagonal, matrix.unscale(values, scale, "singular values"))
