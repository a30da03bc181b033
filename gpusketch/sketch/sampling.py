"""Sampling rows or columns by their squared norms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.fused import fused
from ..backends.structures import Array, HostInts, Operand, stored
from ..core.options import check_int
from ..core.seeds import RandomState
from ..data.archive import Saveable
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.matrix import Matrix
from ..data.sources import Needs

# The norm is guessed from this many rows, or from one in so many if that is fewer.
_ROWS_TO_GUESS = 256
_ROWS_PER_GUESSED_ROW = 16
# The guess takes about as long as issuing this many operations.
_GUESS_OPERATIONS = 50


@dataclass(frozen=True, eq=False)
class Sample(Saveable):
    """Distinct rows or columns of A, scaled so that the sample's Gram matrix is unbiased.

    Attributes
    ----------
    indices : array of int
        The rows or columns that were drawn, in ascending order.
    counts : array of int
        How often each was drawn.
    scales : array of float
        The factor for each, sqrt(count / (draws * probability)).
    matrix : array or sparse matrix
        Those rows or columns times their scales. It is CSR if A is sparse.
    """

    indices: Array
    counts: Array
    scales: Array
    matrix: Operand


@dispatched_function
def sample_columns(
    A: Any,
    c: int,
    *,
    probabilities: Any = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Sample:
    """Return a sample C of A's columns, from c draws with replacement, with E[C C'] = A A'.

    By default a column's probability is its share of A's squared norm, which minimises the
    variance (Drineas et al. 2004, Lemma 6). `probabilities` need not sum to one. Repeated draws
    are merged, and one seed gives the same indices on every back end.
    """
    return _sample(A, 1, check_int("c", c, 1), probabilities, random_state, device)


@dispatched_function
def sample_rows(
    A: Any,
    r: int,
    *,
    probabilities: Any = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Sample:
    """Return a sample R of A's rows, from r draws, with E[R'R] = A'A. See `sample_columns`."""
    return _sample(A, 0, check_int("r", r, 1), probabilities, random_state, device)


def _sample(
    A: Any, axis: int, draws: int, probabilities: Any, random_state: RandomState, device: str
) -> Sample:
    def compute(job: Job) -> Sample:
        matrix = job.input(measure=False)
        sampler = Sampler(job, matrix, axis, probabilities)
        indices, counts, scales = sampler.draw(draws)
        sampled = matrix.unscale_entries(sampler.take(indices, scales))
        return Sample(*map(job.export, (indices, counts, scales, sampled)))

    return run_job(compute, A, device, random_state, Needs.ENTRIES | Needs.ONE_PASS)


@fused
def _with_weights(drawn: Array, weights: Array) -> Array:
    """Return the drawn indices, their weights and the sum of all weights, in one vector."""
    return np.concatenate([drawn, weights[drawn], weights.sum(axis=0, keepdims=True)])


def _squared_norms(matrix: Matrix, axis: int) -> Array:
    """Return the squared norms as integers, or ones for a matrix of zeros, and measure the matrix.

    Their unit depends on the whole norm. If a guess at that gives the same unit, one pass does.
    """
    backend = matrix.backend
    guess = None
    if not matrix.is_measured and _repays_guess(matrix):
        guess = _guessed_unit(matrix), matrix.exponent
        weights, squares = backend.squared_norms_and_sum(matrix.rows, axis, guess[0])
        matrix.measure(squares)
    else:
        matrix.measure()
    if not matrix.norm:
        return backend.load(np.ones(matrix.shape[axis], np.int64))
    unit = _unit_for(matrix.norm**2)
    if guess == (unit, matrix.exponent):
        return weights
    return backend.squared_norms(matrix.rows, axis, unit)


def _unit_for(squares: float) -> float:
    """Return the power of 16 in which this sum of squares comes to just under 2^51.

    Without the arbitrary factor, rounding errors would decide it whenever the sum is a power of 16.
    """
    exponent = min(max(math.frexp(squares * 1.2345678)[1], -900), 900)
    return 2.0 ** (51 - 4 * math.ceil(exponent / 4))


def _repays_guess(matrix: Matrix) -> bool:
    """Return whether a pass over the matrix takes far longer than guessing its norm."""
    if matrix.shape[0] < _ROWS_PER_GUESSED_ROW:
        return False
    if isinstance(matrix.data, RowChunks):
        return True
    costs = matrix.backend.costs
    if matrix.sparse or costs.launches_dominate:  # The two sums are then separate passes anyway.
        return False
    return matrix.entries * matrix.dtype.itemsize * costs.byte > _GUESS_OPERATIONS * costs.operation


def _guessed_unit(matrix: Matrix) -> float:
    """Return the unit that a few rows suggest. Of chunks they are the first, which are one read."""
    backend = matrix.backend
    m = matrix.shape[0]
    count = min(_ROWS_TO_GUESS, m // _ROWS_PER_GUESSED_ROW)
    step = 1 if isinstance(matrix.data, RowChunks) else m // count
    chosen, ones = step * np.arange(count), np.ones(count)
    rows = backend.gather(matrix.rows, 0, backend.load(chosen), backend.load(ones))
    with np.errstate(all="ignore"):
        return _unit_for(backend.sum_squares(stored(rows)) * m / count)


class Sampler:
    """A sampler of a matrix's rows (axis 0) or columns (axis 1).

    Its weights are integers, so their cumulative sums are exact however many there are. The matrix
    need not have been measured.
    """

    def __init__(self, job: Job, matrix: Matrix, axis: int, probabilities: Any) -> None:
        self.matrix = matrix
        self.axis = axis
        backend = matrix.backend
        self._key = job.streams.seed, job.streams.next_stream()
        if probabilities is not None:
            matrix.measure()
            given = backend.to_host(job.weights(probabilities, matrix.shape[axis], "probabilities"))
            given = given / given.max()
            self._weights = backend.load(np.ceil(given * (2.0**62 / given.sum())).astype(np.int64))
        else:
            self._weights = _squared_norms(matrix, axis)

    def draw(self, draws: int) -> tuple[HostInts, HostInts, Array]:
        """Draw with replacement, and return the distinct indices, their counts and their scales.

        All three are on the host.
        """
        backend = self.matrix.backend
        drawn = backend.weighted_draws(self._weights, draws, *self._key)
        found = backend.to_host(_with_weights(drawn, self._weights))
        drawn, probabilities = found[:draws], found[draws:-1] / found[-1]
        indices, first, counts = np.unique(drawn, return_index=True, return_counts=True)
        return indices, counts, np.sqrt(counts / (draws * probabilities[first]))

    def take(self, indices: HostInts, scales: Array) -> Operand:
        """Return the rows or columns at these indices, each multiplied by its scale."""
        backend = self.matrix.backend
        return backend.gather(
            self.matrix.rows, self.axis, backend.load(indices), backend.load(scales)
        )
