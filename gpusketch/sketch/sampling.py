"""Sampling rows or columns by their squared norms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.structures import Array, HostInts, Operand
from ..core.options import check_int
from ..core.seeds import RandomState
from ..data.archive import Saveable
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs


@dataclass(frozen=True, eq=False)
class Sample(Saveable):
    """Distinct rows or columns of A, scaled so that the sample's Gram matrix is unbiased.

    Attributes
    ----------
    indices : ascending ints
    counts : how often each was drawn
    scales : sqrt(count / (draws * probability))
    matrix : those rows or columns times their scales; CSR if A is sparse
    """

    indices: Array
    counts: Array
    scales: Array
    matrix: Operand


def sample_columns(
    A: Any,
    c: int,
    *,
    probabilities: Any = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Sample:
    """C, from c draws with replacement of A's columns, with E[C C'] = A A'.

    By default a column's probability is its share of A's squared norm, which minimises the
    variance (Drineas et al. 2004, Lemma 6). `probabilities` need not sum to one. Repeated draws
    are merged, and one seed gives the same indices on every back end.
    """
    return _sample(A, 1, check_int("c", c, 1), probabilities, random_state, device)


def sample_rows(
    A: Any,
    r: int,
    *,
    probabilities: Any = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Sample:
    """R, from r draws of A's rows, with E[R'R] = A'A. See `sample_columns`."""
    return _sample(A, 0, check_int("r", r, 1), probabilities, random_state, device)


def _sample(
    A: Any, axis: int, draws: int, probabilities: Any, random_state: RandomState, device: str
) -> Sample:
    def compute(job: Job) -> Sample:
        matrix = job.input()
        sampler = Sampler(job, matrix, axis, probabilities)
        indices, counts, scales = sampler.draw(draws)
        taken = matrix.unscale_entries(sampler.take(indices, scales))
        return Sample(*map(job.export, (indices, counts, scales, taken)))

    return run_job(compute, A, device, random_state, Needs.ENTRIES | Needs.ONE_PASS)


class Sampler:
    """Draws from integer weights, whose running sums are exact however long they grow."""

    def __init__(self, job: Job, matrix: Matrix, axis: int, probabilities: Any) -> None:
        self.matrix, self.axis, backend = matrix, axis, matrix.backend
        self._key = job.streams.seed, job.streams.next_stream()
        if probabilities is not None:
            given = backend.to_host(job.weights(probabilities, matrix.shape[axis], "probabilities"))
            given = given / given.max()
            self._weights = backend.load(np.ceil(given * (2.0**62 / given.sum())).astype(np.int64))
        elif matrix.norm:
            # The squares add up to just under 2^50. The odd factor keeps a norm that is a power
            # of two, give or take a rounding, away from the step between two units.
            unit = 2.0 ** (50 - math.frexp(matrix.norm**2 * 1.2345678)[1])
            self._weights = backend.squared_norms(matrix.rows, axis, unit)
        else:
            self._weights = backend.xp.ones(matrix.shape[axis], np.int64)

    def draw(self, draws: int) -> tuple[HostInts, HostInts, Array]:
        """Distinct indices, their counts and their scales, on the host."""
        backend = self.matrix.backend
        drawn = backend.weighted_draws(self._weights, draws, *self._key)
        drawn, chances = map(backend.to_host, (drawn, self._weights[drawn] / self._weights.sum()))
        indices, first, counts = np.unique(drawn, return_index=True, return_counts=True)
        return indices, counts, np.sqrt(counts / (draws * chances[first]))

    def take(self, indices: HostInts, scales: Array) -> Operand:
        backend = self.matrix.backend
        return backend.gather(
            self.matrix.rows, self.axis, backend.load(indices), backend.load(scales)
        )
