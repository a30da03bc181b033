"""What Drineas et al. can prove about k-means: a lower bound, and a 2-approximation."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..backends.means import cluster_means
from ..backends.structures import Array
from ..core.options import check_int
from ..core.seeds import RandomState
from ..data.archive import Saveable
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix, times_power_of_two
from ..data.points import Points
from ..data.work import svd_work
from ..linalg.operators import matrix_operator
from ..svd.driver import truncated_svd
from ..svd.plan import SVDOptions
from ..svd.randomized import warn_if_unconverged
from ..svd.result import SVDResult

# The SVD's tolerance. Its error is taken off the lower bound.
_TOL = 1e-6
# A set of points is a bit mask in one 64-bit word.
_MOST_POINTS = 64
# The most partitions that an enumeration may try.
_MOST_WORK = 10**8


@dataclass(frozen=True, eq=False)
class ExactKMeansResult(Saveable):
    """Clusters whose `inertia` is at most twice the optimum, which is at least `lower_bound`."""

    labels: Array
    centers: Array
    inertia: float
    lower_bound: float


def kmeans_lower_bound(
    A: Any, k: int, *, random_state: RandomState = None, device: str = "auto"
) -> float:
    """Return a number that the inertia of no k clusters of A's rows can go below.

    It is |A - A_k|^2, the residual of the best rank-k approximation, less a margin for the SVD's
    own error. Centring A first tightens it.
    """
    k = check_int("k", k, 1)

    def compute(job: Job) -> float:
        matrix = job.input()
        return _lower_bound(matrix, _leading(job, matrix, k))

    return run_job(compute, A, device, random_state, work=svd_work(k))


@dispatched_function
def exact_kmeans(
    A: Any, k: int, *, random_state: RandomState = None, device: str = "auto"
) -> ExactKMeansResult:
    """Return the optimal k clusters of A's rows in their top-k singular subspace, by enumeration.

    That is the optimum if A has at most k columns, and within a factor of two of it otherwise
    (Drineas et al. 2004, section 3.2). Only for tiny inputs: with d = min(k, columns), at most 64
    rows for k = 2, 30 for k = 3 and d = 2, 14 for k = d = 3, and 11 for any k. Larger ones are
    refused at once.
    """
    k = check_int("k", k, 1)

    def compute(job: Job) -> ExactKMeansResult:
        backend = job.backend
        matrix = job.input()
        m = matrix.shape[0]
        dims = min(k, *matrix.shape)
        if k > m:
            raise ValueError(f"k={k} is more than the {m} rows of A.")
        if m > _MOST_POINTS or min(_work(m, dims, k)) > _MOST_WORK:
            most = max(n for n in range(_MOST_POINTS + 1) if min(_work(n, dims, k)) <= _MOST_WORK)
            raise ValueError(
                f"Enumeration is feasible for at most {most} rows with k={k} in {dims} dimensions; "
                f"A has {m}. Use KMeans, and kmeans_lower_bound to judge its result."
            )
        svd = _leading(job, matrix, k)
        projected = backend.to_host(matrix.times(svd.Vt.T)).astype(np.float64)
        labels = backend.xp.asarray(_optimal_labels(projected, k, job.streams.host_generator()))
        points = Points(backend, matrix.rows)
        centres = cluster_means(
            *points.sums(labels[None], k), points.rows(backend.xp.zeros(1, np.int64)), False
        )
        found = points.assign(centres)
        return ExactKMeansResult(
            job.export(found.labels[0]),
            job.export(matrix.unscale(centres[0], 1.0, "centres")),
            times_power_of_two(points.inertia(found), 2 * matrix.exponent),
            _lower_bound(matrix, svd),
        )

    return run_job(compute, A, device, random_state, work=svd_work(k))


def _leading(job: Job, matrix: Matrix, k: int) -> SVDResult:
    """Return the leading k singular vectors, or all if there are fewer, with their error."""
    options = SVDOptions(tol=_TOL)
    rank = min(k, *matrix.shape)
    svd = truncated_svd(job.backend, job.streams, matrix_operator(matrix), rank, options)
    warn_if_unconverged(svd, options)
    return svd


def _lower_bound(matrix: Matrix, svd: SVDResult) -> float:
    assert svd.relative_error is not None
    margin = 16 * float(np.finfo(matrix.dtype).eps)
    if svd.n_iter:  # An SVD that did not iterate is exact.
        margin += 2 * _TOL
    share = max(svd.relative_error**2 - margin, 0.0)
    return times_power_of_two(share * matrix.norm**2, 2 * matrix.exponent)


def _work(m: int, dims: int, k: int) -> tuple[int, int]:
    """Return the number of partitions to try by way of hyperplanes, and by way of all subsets."""
    halves = sum(math.comb(max(m - 1, 0), d) for d in range(dims + 1))
    return halves ** min(k * (k - 1) // 2, 30), 20 * 4**m


def _optimal_labels(points: Array, k: int, rng: np.random.Generator) -> Array:
    """Return the labels of the k clusters with the least inertia.

    Optimal clusters are Voronoi cells, so each is cut out by k - 1 hyperplanes. Sets of points are
    bit masks.
    """
    m, dims = points.shape
    points = points - points.mean(axis=0)
    bits = np.uint64(1) << np.arange(m, dtype=np.uint64)
    squares = np.square(points).sum(axis=1)
    everything = int(bits.sum())
    by_planes, by_subsets = _work(m, dims, k)
    if by_subsets <= by_planes or m <= dims:
        cells = [np.arange(2**m, dtype=np.uint64)] * k
    else:
        cells = [np.array([everything], np.uint64)]
        halves = _halves(points, bits, rng) if k > 1 else cells[0]
        while len(cells) < k:
            cells.append(np.unique(cells[-1][:, None] & halves))

    def costs(sets: Array) -> Array:
        """Return each set's inertia about its own mean."""
        members = (sets[:, None] & bits) > 0
        return members @ squares - np.square(members @ points).sum(axis=1) / np.maximum(
            members.sum(axis=1), 1
        )

    @cache
    def best(left: int, clusters: int) -> tuple[float, tuple[int, ...]]:
        """Return the least inertia of the set `left` in so many clusters, and those clusters."""
        if clusters == 1 or not left:
            return costs(np.array([left], np.uint64))[0], (left,)
        firsts = cells[clusters - 1] & np.uint64(left)
        firsts = np.unique(firsts[firsts & np.uint64(left & -left) > 0])
        own = costs(firsts)
        if clusters == 2:
            totals = own + costs(firsts ^ np.uint64(left))
            first = int(firsts[totals.argmin()])
            return totals.min(), (first, left ^ first)
        found: tuple[float, tuple[int, ...]] = math.inf, ()
        for place in np.argsort(own):
            if own[place] >= found[0]:
                break
            cost, rest = best(left ^ int(firsts[place]), clusters - 1)
            found = min(found, (own[place] + cost, (int(firsts[place]), *rest)))
        return found

    chosen = np.array(best(everything, k)[1], np.uint64)
    return ((chosen[:, None] & bits) > 0).argmax(axis=0).astype(np.int32)


def _halves(points: Array, bits: Array, rng: np.random.Generator) -> Array:
    """Return every set cut off by a hyperplane through d points, with each on either side."""
    m, dims = points.shape
    # Optimal clusters are separated with room to spare, so jitter costs nothing and breaks ties.
    jittered = points / (np.abs(points).max() or 1) + 1e-9 * rng.standard_normal(points.shape)
    lifted = np.column_stack([jittered, np.ones(m)])
    through = np.array(list(itertools.combinations(range(m), dims)))
    normals = np.linalg.svd(lifted[through])[2][:, -1]
    above = ((normals @ lifted.T > 0) @ bits) & ~bits[through].sum(axis=1)
    sides = np.array(list(itertools.product([0, 1], repeat=dims)), np.uint64)
    sets = (above[:, None] | bits[through] @ sides.T).ravel()
    return np.unique(np.concatenate([sets, sets ^ bits.sum(), [bits.sum()]]))
