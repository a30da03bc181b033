"""Spectral embedding, and k-means on it."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..backends.structures import Array, Batch
from ..inputs.options import (
    check_choice,
    check_int,
    check_rank,
    check_real,
    warn_unconverged,
)
from ..jobs import Job, run_job
from ..lowrank.chebyshev import Walk, largest_eigenpairs
from ..lowrank.operators import Operator
from ..lowrank.subspace import power_iteration
from ..randomness import RandomState
from .affinity import checked_affinity, matrix_walk
from .lloyd import Stop, lloyd, seed_centres
from .points import Points

DEFAULT_TOL, _CUT_STEPS = 1e-2, 4
NORMALIZATIONS = (None, "degree", "rows")


def spectral_embedding(
    W: Any,
    k: int,
    *,
    tol: float = DEFAULT_TOL,
    n_iter: int | None = None,
    normalize: str | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Array:
    """The eigenvectors of N = D^-1/2 W D^-1/2 with the k largest eigenvalues, as (n, k).

    Parameters
    ----------
    W : symmetric, non-negative, dense or sparse
        Its diagonal is ignored. Isolated nodes lie at the origin.
    tol : float
        About how much of each vector may lie outside the leading eigenvectors. Warns if that is
        not reached.
    n_iter : int, optional
        Use instead the iteration of Gittens, Kambadur and Boutsidis: an orthonormal basis of
        (N N')^n_iter N G for a Gaussian G with k columns. That finds the largest eigenvalues by
        magnitude, and slowly where gaps are small.
    normalize : None, "degree" or "rows"
        Leave the columns orthonormal; divide each row by the root of its degree, as Shi and Malik
        and scikit-learn do; or give each row length one, as Ng, Jordan and Weiss do.
    """
    check_embedding_options(tol, n_iter, normalize)

    def compute(job: Job) -> Array:
        matrix = job.matrix(W, "W", streamable=True, spreads_sketches=False)
        walk = matrix_walk(job.backend, checked_affinity(job.streams, matrix))
        return export_tall(
            job, embed(job, walk, check_rank("k", k, matrix.shape), tol, n_iter, normalize)
        )

    return run_job(compute, W, device, random_state)


def export_tall(job: Job, array: Array) -> Array:
    return cast(Any, job.backend).spread(array) if job.distributed else job.export(array)


def check_embedding_options(tol: float, n_iter: int | None, normalize: str | None) -> None:
    check_real("tol", tol, 0)
    check_choice("normalize", normalize, NORMALIZATIONS)
    if n_iter is not None:
        check_int("n_iter", n_iter, 0)


def embed(
    job: Job, walk: Walk, k: int, tol: float, n_iter: int | None, normalize: str | None
) -> Array:
    backend, xp = job.backend, job.backend.xp
    job.check_floats("This embedding", 3 * len(walk.roots) * k, walk.roots.dtype)
    if n_iter is None:
        found = largest_eigenpairs(backend, job.streams, walk, k, tol)
        if not found.converged:
            warn_unconverged(
                f"The embedding had not reached tol={tol} after {found.products} products: its "
                "eigenvalues are nearly equal. A wider kernel or more neighbours separates them."
            )
        vectors = found.vectors
    else:
        nodes = Batch([len(walk.roots)])
        N = Operator(nodes, nodes, walk.roots.dtype, walk.symmetric_step, walk.symmetric_step)
        vectors = power_iteration(backend, job.streams, N, k, n_iter)
    low, high = backend.column_range(vectors)
    vectors = xp.where(low + high < 0, -vectors, vectors)
    if normalize is None:
        return vectors
    return vectors / walk.roots if normalize == "degree" else unit_rows(xp, vectors)


def unit_rows(xp: Any, vectors: Array) -> Array:
    lengths = xp.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    return vectors / xp.where(lengths > 0, lengths, 1.0)


def cluster_rows(job: Job, embedding: Array, k: int, starts: int) -> Array:
    xp = job.backend.xp
    peak = xp.abs(embedding).max()
    points = Points(job.backend, xp.ascontiguousarray(embedding / xp.where(peak > 0, peak, 1.0)))
    centres = seed_centres(points, k, starts, job.streams.host_generator())
    return lloyd(points, centres, Stop(300, gain=1e-5)).assignment.labels[0]


def with_lower_cut(job: Job, walk: Walk, labels: Array, k: int) -> Array:
    """Moves nodes to the clusters that the normalised cut's gradient favours, if that helps.

    k-means only stands in for the cut, and settles nodes between clusters more or less by chance.
    """
    backend, xp, nodes = job.backend, job.backend.xp, Batch([len(labels)])

    def judged(labels: Array) -> tuple[Array, Array]:
        members = (labels[:, None] == xp.arange(k)).astype(walk.roots.dtype)
        weighted, steps = members * walk.roots**2, walk.step(members, 1.0)
        volumes = backend.gram(nodes, weighted, members)[0].diagonal()
        volumes = xp.where(volumes > 0, volumes, np.inf)
        staying = backend.gram(nodes, weighted, steps)[0].diagonal() / volumes
        # Only to clusters that the node has a link to.
        return staying.sum(), xp.where(
            steps + members > 0, (2 * steps - staying) / volumes, -np.inf
        )

    best, pulls = judged(labels)
    for _ in range(_CUT_STEPS):
        moved = pulls.argmax(axis=1).astype(np.int32)
        association, pulls = judged(moved)
        labels, best = xp.where(association > best, moved, labels), xp.maximum(association, best)
    return labels
