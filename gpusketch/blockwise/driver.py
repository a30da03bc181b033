"""The steps of the clustered approximation once its clusters are known, in order."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.costs import simd_width
from ..backends.fused import fused
from ..backends.indexing import compressed
from ..backends.protocol import Backend
from ..backends.structures import Array, HostInts, Tiles
from ..core.log import stage
from ..data.jobs import Job
from ..data.matrix import Matrix, working_scale
from ..svd.result import relative_error
from .approximation import ClusteredApproximation
from .bases import Basis, BlockSolver, BlockSteps, diagonalize, refine_bases
from .budget import Budget
from .factors import Factors, Side, stored_core_entries
from .layout import dense_tiles, diagonal_cores, requested_ranks, tile_ranks
from .partition import Clustering

USUAL_STEPS = BlockSteps(power=2, lanczos=1, tol=None)
"""The steps that the default options come to."""


class BlockOptions(NamedTuple):
    """The checked arguments of `clustered_svd`."""

    rank: Any
    memory: int | None
    threshold: float | None
    steps: BlockSteps
    oversampling: int | None
    refine: int
    drop: float | None
    symmetric: bool = False
    """Whether the matrix was found to be so."""


class Draft(NamedTuple):
    """The factors before they are refined and packed. The matrix is at its working scale."""

    clusters: Clustering
    tiles: Tiles
    ranks: HostInts
    u: Basis
    v: Basis
    core: Array

    def energy(self, backend: Backend) -> float:
        return backend.sum_squares(self.core.ravel())


def approximate(
    job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions
) -> ClusteredApproximation:
    """Return the approximation over these clusters."""
    return finished(job, matrix, _draft(job, matrix, clusters, options), options)


def _draft(job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions) -> Draft:
    budget = tiled(job, matrix, clusters, options)
    tiles = budget.tiles
    if options.memory is None:
        ranks = tile_ranks(tiles, budget.dense, requested_ranks(options.rank, tiles.counts.shape))
    else:
        ranks = budget.at_rank(2 * int(budget.equal_ranks().max()) + 6)
    with stage("clustered SVD: the bases of %d blocks, and the core", budget.dense.sum()):
        solver = _solver(job, budget, ranks, options)
        if options.memory is None or not ranks.any():
            return _at_ranks(solver, clusters, ranks)
        # Singular values cannot foresee what other tiles gain, so equal ranks get a chance too.
        rivals = budget.best_ranks(solver.energies(), ranks), budget.equal_ranks()
        drafts = (_at_ranks(solver, clusters, rival) for rival in rivals)
        return max(drafts, key=lambda draft: draft.energy(job.backend))


def quick_draft(job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions) -> Draft:
    """Return factors within the budget, from a panel that is little wider than equal ranks need.

    That is about three times as fast as `approximate`, and captures nearly as much.
    """
    budget = tiled(job, matrix, clusters, options)
    ranks = budget.at_rank(simd_width(budget.equal_ranks().max() + 1))
    solver = _solver(job, budget, ranks, options._replace(steps=USUAL_STEPS, oversampling=0))
    if ranks.any():
        ranks = budget.best_ranks(solver.energies(), ranks)
    return _at_ranks(solver, clusters, ranks)


def finished(
    job: Job, matrix: Matrix, draft: Draft, options: BlockOptions
) -> ClusteredApproximation:
    """Return the draft refined, with its diagonal blocks made so, and packed."""
    backend = job.backend
    scale = working_scale(matrix.norm)
    (rows, columns, _), tiles, ranks, u, v, core = draft
    del draft  # Refining replaces its panels.
    u, v, core = refine_bases(backend, job.streams, tiles, u, v, core, options.refine)
    diagonal = diagonal_cores(ranks, symmetric=u is v)
    u, v, core = diagonalize(backend, tiles, u, v, core, diagonal)

    energies, captured = backend.to_host(_with_core_energies(backend.tile_energies(tiles), core))
    kept = (
        np.ones(ranks.shape, bool)
        if options.drop is None
        else captured > options.drop * energies.sum()
    )
    kept = kept & kept.T if u is v else kept
    captured = captured * kept
    left = Side.pack(rows, u.ranks, u.panel)
    right = left if u is v else Side.pack(columns, v.ranks, v.panel)
    values = compressed(core, stored_core_entries(backend.xp, left, right, diagonal, kept))
    factors = Factors(left, right, diagonal, kept, matrix.unscale(values, scale, "singular values"))
    return ClusteredApproximation(
        factors.moved(job.export),
        False,
        0.0,
        backend.name,
        relative_error=relative_error(captured.sum(), matrix.norm * scale),
        dense_blocks=ranks > 0,
        block_shares=tiles.counts / max(tiles.counts.sum(), 1),
        block_errors=np.sqrt(
            np.maximum(energies - captured, 0) / np.where(energies > 0, energies, 1)
        ),
    )


def tiled(job: Job, matrix: Matrix, clusters: Clustering, options: BlockOptions) -> Budget:
    """Return the matrix in tiles, with those to factor and the floats to spend on them."""
    rows, columns = clusters.rows, clusters.columns
    job.check_floats("The table of blocks", 8 * len(rows.blocks) * len(columns.blocks), np.int64)
    tiles = job.backend.tile(matrix.data, rows, columns, working_scale(matrix.norm))
    dense = dense_tiles(tiles.counts, options.threshold, aligned=clusters.aligned)
    symmetric = options.symmetric and rows is columns
    return Budget(options.memory or 0, tiles, dense | dense.T if symmetric else dense, symmetric)


@fused
def _with_core_energies(energies: Array, core: Array) -> Array:
    """Return the tiles' sums of squares stacked on those of the core's blocks."""
    return np.stack([energies, (core * core).reshape(*energies.shape, -1).sum(axis=2)])


def _solver(job: Job, budget: Budget, ranks: HostInts, options: BlockOptions) -> BlockSolver:
    """Return the tiles' singular vectors up to these ranks."""
    tiles = budget.tiles
    job.check_floats("The bases", 2 * tiles.row_blocks.rows * int(ranks.max()), tiles.values.dtype)
    job.check_floats(
        "The core",
        float(ranks.size) * int(ranks.sum(axis=0).max()) * int(ranks.sum(axis=1).max()),
        np.float64,
    )
    return BlockSolver(
        job.backend,
        job.streams,
        tiles,
        ranks,
        options.steps,
        options.oversampling,
        symmetric=budget.symmetric and np.array_equal(ranks, ranks.T),
    )


def _at_ranks(solver: BlockSolver, clusters: Clustering, ranks: HostInts) -> Draft:
    u, v = solver.bases(ranks, clusters.rows, clusters.columns)
    core = solver.backend.core(solver.tiles, u.panel, v.panel)
    return Draft(clusters, solver.tiles, ranks, u, v, core)
