"""Spectral embedding, and k-means on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.structures import Array, Batch
from ..core.options import check_choice, check_int, check_rank, check_real, warn, warn_unconverged
from ..core.seeds import RandomState
from ..data.jobs import Job, run_job
from ..data.points import Points
from ..data.sources import Needs
from ..graph.affinity import AffinityGraph, given_graph
from ..graph.components import Components
from ..graph.neighbours.exhaustive import TILE_ENTRIES
from ..graph.walk import Walk
from ..kmeans.automatic import AutomaticSearch
from ..kmeans.lloyd import Stop, lloyd
from ..kmeans.seeding import seed_centres
from ..linalg.operators import Operator
from ..linalg.subspace import power_iteration
from .chebyshev import largest_eigenpairs

DEFAULT_TOL, _CUT_STEPS, _LEAST_CUT_GAIN = 1e-2, 4, 0.01
_MOST_TO_SEARCH = 30_000
NORMALIZATIONS = (None, "degree", "rows")
GRAPH_REMEDY = "Take the largest component on its own (--largest-component on the command line)"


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
    W : square, non-negative, dense or sparse
        If it is not symmetric, (W + W') / 2 is used, with a warning.
        Its diagonal is ignored. Isolated nodes lie at the origin. With more than k components,
        the vectors mark the largest and show nothing within them, which gives a warning.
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
        matrix = job.input()
        graph = given_graph(job.streams, matrix)
        warn_of_components(graph.components, check_rank("k", k, matrix.shape), GRAPH_REMEDY)
        return job.export_rows(embed(job, graph, k, tol, n_iter, normalize))

    return run_job(compute, W, device, random_state, Needs.ENTRIES | Needs.WHOLE_PANELS, "W")


def check_embedding_options(tol: float, n_iter: int | None, normalize: str | None) -> None:
    check_real("tol", tol, 0)
    check_choice("normalize", normalize, NORMALIZATIONS)
    if n_iter is not None:
        check_int("n_iter", n_iter, 0)


def warn_of_components(components: Components, k: int, remedy: str) -> None:
    if components.total > k > 1:
        share, alone = np.mean(components.labels == 0), components.total - components.linked
        outcome = (
            "The result only tells components apart"
            if components.linked >= k
            else "Those nodes are placed arbitrarily"
        )
        warn(
            f"The graph has {components.total:,} components, more than the {k} asked for; the "
            f"largest holds {share:.1%} of the nodes"
            + f", and {alone:,} have no edge" * bool(alone)
            + f". {outcome}. {remedy}, or ask for more."
        )


def leading_vectors(job: Job, graph: AffinityGraph, k: int, tol: float) -> Array:
    known = graph.components.eigenvectors(job.backend, graph.walk, k)
    if (count := known.shape[1]) == k:
        return known
    found = largest_eigenpairs(
        job.backend, job.streams, graph.walk, k - count, tol, known if count else None
    )
    if found.tied:
        warn(
            f"The graph all but falls into more than {k} components: the links between them are "
            "lost in rounding, so which are told apart is chance. Widen the kernel, or ask for "
            "more."
        )
    elif not found.converged:
        warn_unconverged(
            f"The embedding had not reached tol={tol} at the limit on its steps: its "
            "eigenvalues are nearly equal. A wider kernel or more neighbours separates them."
        )
    return job.backend.xp.concatenate([known, found.vectors], axis=1)


def embed(
    job: Job, graph: AffinityGraph, k: int, tol: float, n_iter: int | None, normalize: str | None
) -> Array:
    backend, xp, walk = job.backend, job.backend.xp, graph.walk
    job.check_floats("This embedding", 3 * len(walk.roots) * k, walk.roots.dtype)
    if n_iter is None:
        vectors = leading_vectors(job, graph, k, tol)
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


def cluster_rows(job: Job, embedding: Array, k: int, starts: int, verbose: bool = False) -> Array:
    xp = job.backend.xp
    peak = xp.abs(embedding).max()
    points = Points(job.backend, xp.ascontiguousarray(embedding / xp.where(peak > 0, peak, 1.0)))
    stop = Stop(300, gain=1e-4, verbose=verbose)
    if points.count > _MOST_TO_SEARCH:
        centres = (
            AutomaticSearch(job.streams, k, None, starts, stop, None, False).run(points).centres
        )
    else:
        centres = seed_centres(points, k, starts, job.streams.host_generator())
    return lloyd(points, centres, stop).assignment.labels[0]


def with_none_empty(job: Job, labels: Array, k: int) -> Array:
    """k-means leaves a cluster empty only if the embedding has too few distinct rows."""
    host = job.backend.to_host(labels).copy()
    empty = np.flatnonzero(np.bincount(host, minlength=k) == 0)
    if not len(empty):
        return labels
    warn(
        f"The embedding tells only {k - len(empty)} groups apart; the other clusters are arbitrary."
    )
    spare = np.delete(np.arange(len(host)), np.unique(host, return_index=True)[1])
    host[spare[: len(empty)]] = empty
    return job.backend.load(host)


def with_lower_cut(job: Job, walk: Walk, labels: Array, k: int) -> Array:
    """Moves nodes to the clusters that the normalised cut's gradient favours, if that helps.

    k-means only stands in for the cut, and settles nodes between clusters more or less by chance.
    But where the cut is nearly flat, its gradient is noise, and the k-means labels are truer.
    """
    backend, xp, each = job.backend, job.backend.xp, job.backend.xp.arange(len(labels))
    degrees = walk.roots[:, 0] ** 2

    def judged(labels: Array) -> tuple[float, Array]:
        """The association, which is k less the cut, and the labels after a step."""
        members = xp.zeros((len(labels), k), degrees.dtype)
        members[each, labels] = 1
        steps = walk.step(members, 1.0)
        within = steps[each, labels]
        both = Points(backend, xp.stack([degrees, degrees * within], axis=1))
        volumes, inside = both.sums(labels[None], k)[0][0].T
        if not backend.to_host((volumes > 0).all()):
            return -1.0, labels
        # Only nodes on a border can move, and only to clusters that they have a link to.
        staying, border = inside / volumes, xp.flatnonzero(within < 1 - 1e-4)
        moved = labels.copy()
        for top in range(0, len(border), step := TILE_ENTRIES // 16 // k + 1):
            rows = border[top : top + step]
            pulls = (2 * steps[rows] - staying) / volumes
            moved[rows] = xp.where(steps[rows] + members[rows] > 0, pulls, -np.inf).argmax(axis=1)
        return float(backend.to_host(staying.sum())), moved

    given, (start, moved) = labels, judged(labels)
    best = start
    for _ in range(_CUT_STEPS):
        association, following = judged(moved)
        if association <= best:
            break
        labels, best, moved = moved, association, following
    return labels if best - start > _LEAST_CUT_GAIN * (k - start) else given
