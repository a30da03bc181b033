"""`clustered_svd`: its arguments, and the choice between given, counted and chosen clusters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.options import check_choice, check_int, check_real
from ..core.seeds import RandomState
from ..data.jobs import Job, run_job
from ..data.sources import Needs
from ..data.work import clustered_svd_work
from .approximation import ClusteredApproximation
from .bases import BlockSteps
from .counts import DEFAULT_CLUSTERS, Attempts, with_best_count
from .driver import BlockOptions, approximate
from .partition import PARTITIONERS, given_clusters

_EXACT = BlockSteps(power=1, lanczos=500, tol=0.0)


def clustered_svd(
    A: Any,
    rank: Any = None,
    *,
    memory: int | None = None,
    n_clusters: Any = None,
    labels: Any = None,
    partitioner: str = "metis",
    threshold: float | None = None,
    solver: str = "randomized",
    n_iter: int = 3,
    oversampling: int | None = None,
    refine: int = 0,
    drop: float | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> ClusteredApproximation:
    """Return A ~ diag(U_1, ..., U_r) S diag(V_1, ..., V_c)', by clusters of rows and columns.

    On a graph with communities this is more accurate than the truncated SVD in the same memory.

    Parameters
    ----------
    A : (m, n) sparse matrix, array, DataFrame or tensor
        Dense input is converted to CSR. Symmetry is detected, and halves the floats stored.
    rank : int, (r,) or (r, c) ints
        The rank of each dense block: one for all, one per block row, or one per block. It is
        clipped to the block's size.
    memory : int, optional
        In place of `rank`: the most floats to store, core included. They go to the blocks where
        they lower the error most.
    n_clusters : int, (int, int) or "auto", default 10
        One count partitions a square matrix as a graph, giving rows and columns the same labels.
        A pair, or a rectangular matrix, partitions the bipartite graph of rows and columns.
        With `memory`, "auto" searches for the count with the lowest error, and is the best choice
        for most graphs. With `rank`, it makes the core a quarter of the bases.
    labels : (m,) ints or ((m,) ints, (n,) ints), optional
        The caller's clusters, numbered from 0, in place of `n_clusters`.
    partitioner : "metis", "spectral" or "coclustering"
        METIS, which gets only a coarsened graph, gives the lowest errors. In a small matrix,
        rows and columns then move to the clusters that lower the error.
        "spectral" turns to Dhillon's co-clustering where the graph is bipartite.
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
    drop : float, optional
        Leave out core blocks that capture at most this share of A's squared norm.
    random_state : int, Generator, RandomState or None
    device : str

    Notes
    -----
    Algorithms 2, 3 and 4 of Savas and Dhillon, "Clustered matrix approximation" (2016). Unlike
    there, every core block is computed as S_ij = U_i' A_ij V_j, and sketches are truncated to
    the rank. With rank k the cost is O(nnz k + (m + n) k^2) per iteration, and the result holds
    about (m + n) k + r c k^2 floats.
    """
    if (rank is None) == (memory is None):
        raise ValueError("Give either rank or memory.")
    if labels is not None and n_clusters is not None:
        raise ValueError("Give either labels or n_clusters, not both.")
    check_choice("partitioner", partitioner, PARTITIONERS)
    options = BlockOptions(
        rank,
        None if memory is None else check_int("memory", memory, 1),
        None if threshold is None else check_real("threshold", threshold, 0, 1),
        _steps(solver, n_iter),
        None if oversampling is None else check_int("oversampling", oversampling, 0),
        check_int("refine", refine, 0),
        None if drop is None else check_real("drop", drop, 0, 1),
    )

    def compute(job: Job) -> ClusteredApproximation:
        matrix = job.input()
        job.check_floats("Partitioning", 4 * sum(matrix.shape), np.int64)
        symmetric = matrix.shape[0] == matrix.shape[1] and job.backend.is_symmetric(matrix.data)
        checked = options._replace(symmetric=symmetric)
        if labels is not None:
            clusters = given_clusters(job.backend, labels, matrix.shape)
            return approximate(job, matrix, clusters, checked)
        attempts = Attempts(job, matrix, partitioner, checked)
        if isinstance(n_clusters, str):
            check_choice("n_clusters", n_clusters, ["auto"])
            return with_best_count(attempts)
        count = min(DEFAULT_CLUSTERS, *matrix.shape) if n_clusters is None else n_clusters
        return attempts.in_full(attempts.partition(count))

    return run_job(compute, A, device, random_state, Needs.TILES, work=clustered_svd_work(rank))


def _steps(solver: str, n_iter: int) -> BlockSteps:
    """Return the solver's steps. The last of `n_iter` iterations is a Lanczos step."""
    iterations = check_int("n_iter", n_iter, 0)
    if check_choice("solver", solver, ["randomized", "exact"]) == "exact":
        return _EXACT
    lanczos = min(iterations, 1)
    return BlockSteps(iterations - lanczos, lanczos, tol=None)
