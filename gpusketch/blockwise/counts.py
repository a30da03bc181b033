"""Approximating with a count of clusters, and choosing that count for the caller."""

from __future__ import annotations

import math
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..core.log import info, stage
from ..core.options import check_int
from ..core.seeds import Streams
from ..data.jobs import Job
from ..data.matrix import Matrix, working_scale
from .approximation import ClusteredApproximation
from .budget import TooLittleMemory
from .driver import USUAL_STEPS, BlockOptions, Draft, approximate, finished, quick_draft
from .moves import rank_for_moves, with_nodes_moved
from .partition import Clustering, find_clusters
from .tuning import TUNING

DEFAULT_CLUSTERS = 10


class Partitioned(NamedTuple):
    """A partitioner's clusters, and the streams as it left them.

    Every use goes on from those streams, so a count tried in full gives what it would alone.
    """

    clusters: Clustering
    streams: Streams
    moves_rank: int
    """The rank at which a full attempt moves nodes, or zero. No draft foresees their gain."""


class Attempts(NamedTuple):
    """A matrix to approximate, with any number of clusters."""

    job: Job
    matrix: Matrix
    partitioner: str
    options: BlockOptions

    def partition(self, count: Any) -> Partitioned:
        job, matrix, partitioner, options = self
        job.streams = Streams(job.streams.seed)
        with stage("clustered SVD: %s clusters of %s, by %s", count, matrix.shape, partitioner):
            clusters = find_clusters(job, matrix, count, partitioner, symmetric=options.symmetric)
        rank = rank_for_moves(job, matrix, clusters, options) if partitioner == "metis" else 0
        return Partitioned(clusters, job.streams, rank)

    def in_full(self, partitioned: Partitioned) -> ClusteredApproximation:
        job, matrix, _, options = self
        clusters, streams, rank = partitioned
        job.streams = copy(streams)
        if rank:
            clusters = with_nodes_moved(job, matrix, clusters, options, rank)
        return approximate(job, matrix, clusters, options)

    def quickly(self, partitioned: Partitioned) -> Draft:
        self.job.streams = copy(partitioned.streams)
        return quick_draft(self.job, self.matrix, partitioned.clusters, self.options)


def balanced_count(shape: tuple[int, int], rank: float) -> int:
    """Return the number of clusters at which the core is a quarter of the bases."""
    return int(np.clip(round(math.sqrt(sum(shape) / (4 * rank))), 1, min(shape)))


def with_best_count(attempts: Attempts) -> ClusteredApproximation:
    """Return the approximation with the number of clusters chosen for the caller.

    Only under a budget can errors be compared. There, quick drafts find the best count. The default
    count and one cluster, which is the truncated SVD, are also tried in full if their drafts are
    too near the best to rule them out.
    """
    job, matrix, _, options = attempts
    shape = matrix.shape
    if options.memory is None:
        rank = check_int("rank with n_clusters='auto'", options.rank, 1)
        return attempts.in_full(attempts.partition(balanced_count(shape, rank)))
    # The bases take most of the budget.
    rank_guess = max(0.8 * options.memory / (shape[0] if options.symmetric else sum(shape)), 1)
    first = min(round(TUNING.first_count * balanced_count(shape, rank_guess)), *shape)
    rivals = [min(DEFAULT_CLUSTERS, *shape), 1]
    search = _Search(attempts)
    search.run([first, *rivals])

    partitions, captured, best = search.partitions, search.captured, search.best
    near = (1 - TUNING.draft_loss) * captured[best]
    in_full = {
        count
        for count in (best, *rivals)
        if (count in rivals and captured[count] > near) or partitions[count].moves_rank
    }
    results = []
    is_usual = options.steps == USUAL_STEPS and options.oversampling is None
    if search.draft and is_usual and best not in in_full:
        results.append(finished(job, matrix, search.draft, options))
    else:
        in_full.add(best)
    search.draft = None
    results += (attempts.in_full(partitions[count]) for count in sorted(in_full))
    return min(results, key=lambda result: result.relative_error)


class _Search:
    """Quick drafts at several counts. It keeps every partition, but only the best draft."""

    def __init__(self, attempts: Attempts) -> None:
        self._attempts = attempts
        self.partitions: dict[int, Partitioned] = {}
        self.captured: dict[int, float] = {}
        """Each draft's share of the squared norm, or zero if the budget is too small for it."""
        self.best = 0
        self.draft: Draft | None = None

    def run(self, counts: list[int]) -> None:
        """Try these counts, and then double or halve the best for as long as that gains much."""
        for count in counts:
            self._try(count)
        for factor in (2, 0.5):
            gains = True
            while gains:
                before = self.captured[self.best]
                self._try(int(self.best * factor))
                gains = self.captured[self.best] > (1 + TUNING.least_gain) * before

    def _try(self, count: int) -> None:
        job, matrix, *_ = self._attempts
        if count in self.captured or not 1 <= count <= min(matrix.shape):
            return
        self.partitions[count] = self._attempts.partition(count)
        draft, share = None, 0.0
        with suppress(TooLittleMemory):
            draft = self._attempts.quickly(self.partitions[count])
            share = draft.energy(job.backend) / (matrix.norm * working_scale(matrix.norm) or 1) ** 2
        info("clustered SVD: a draft with %d clusters captures %.4f of the energy", count, share)
        if share > self.captured.get(self.best, -1):
            self.best, self.draft = count, draft
        self.captured[count] = share
