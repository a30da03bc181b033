"""Sampling from a stream of unordered (row, column, value) chunks, in two passes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array, HostInts, Sparse
from ..core.limits import check_fits
from ..core.progress import tracked
from ..data.convert import as_floats
from ..data.digest import digest

Entries = tuple[HostInts, HostInts, Array]
Source = Callable[[], Iterable[Any]]


class Stream:
    """A source of entries, every pass over which is validated and compared with the first.

    Its shape, dtype and norm are known once the first pass has ended.
    """

    def __init__(self, source: Source, shape: tuple[int, int] | None) -> None:
        self._source = source
        self._declared_shape = shape
        self._fingerprint: tuple[int, int] | None = None
        self.shape = shape or (0, 0)
        self.dtype = np.dtype(np.float32)
        self.norm = 0.0
        self.has_repeats = False
        """Whether a (row, column) pair was seen twice; only sampled entries are checked."""

    def __iter__(self) -> Iterator[Entries]:
        """Make one pass over the source, and yield the non-zero entries of each chunk."""
        first_pass = self._fingerprint is None
        count = 0
        checksum = 0
        for number, chunk in enumerate(tracked(self._source(), "streaming")):
            rows, columns, values = entries = _checked(chunk, number)
            if not len(values):
                continue
            extent = int(rows.max()) + 1, int(columns.max()) + 1
            if first_pass and self._declared_shape is None:
                self.shape = max(self.shape[0], extent[0]), max(self.shape[1], extent[1])
            elif extent[0] > self.shape[0] or extent[1] > self.shape[1]:
                message = (
                    f"Chunk {number} of the source reaches index {tuple(i - 1 for i in extent)}, "
                    f"outside the shape {self.shape}."
                )
                if not first_pass:
                    message += " It changed between passes."
                raise ValueError(message)
            if first_pass:
                self.dtype = np.result_type(self.dtype, values.dtype)
                self.norm = math.hypot(self.norm, _norm(values))
            count += len(values)
            checksum = (checksum + digest(entries)) % 2**64
            if values.all():
                yield entries
            elif values.any():
                yield rows[values != 0], columns[values != 0], values[values != 0]
        self._finish_pass(count, checksum)

    def _finish_pass(self, count: int, checksum: int) -> None:
        """Record the fingerprint of the first pass, or raise if a later pass differs from it."""
        if self._fingerprint is None:
            if 0 in self.shape:
                raise ValueError("The source gave no entries.")
            self._fingerprint = count, checksum
        elif self._fingerprint != (count, checksum):
            if not count:
                raise ValueError(
                    "The source cannot be read twice: each call must start a fresh pass."
                )
            raise ValueError(
                f"The source changed between passes: first {self._fingerprint[0]:,} entries, "
                f"then {count:,} that are not the same."
            )

    def sample(self, axis: int, draws: int, rng: np.random.Generator) -> Sparse:
        """Return scaled rows or columns, drawn by squared norm (Drineas et al., Lemmas 3 and 4).

        In the first pass, each of `draws` reservoirs holds one entry. A chunk replaces that entry
        with a probability equal to the chunk's share of the squared norm so far. The second pass
        collects the rows or columns that those entries lie in, and so finds their probabilities.
        """
        reservoirs = np.zeros(draws, np.int64)
        norm = 0.0
        for entries in self:
            chunk_norm = _norm(entries[2])
            if not chunk_norm:
                continue
            norm = math.hypot(norm, chunk_norm)
            replaced = rng.random(draws) < (chunk_norm / norm) ** 2
            cumulative = np.cumsum(np.square(entries[2].astype(np.float64) / chunk_norm))
            points = rng.random(replaced.sum()) * cumulative[-1]
            reservoirs[replaced] = entries[axis][np.searchsorted(cumulative, points, "right")]

        check_fits(f"A sample of a matrix of shape {self.shape}", 8 * self.shape[1 - axis])
        chosen, counts = np.unique(reservoirs, return_counts=True)
        parts: list[Entries] = [(reservoirs[:0], reservoirs[:0], np.empty(0, self.dtype))]
        for entries in self:
            kept = np.isin(entries[axis], chosen)
            places = np.searchsorted(chosen, entries[axis][kept])
            parts.append((places, entries[1 - axis][kept], entries[2][kept]))
        places, others, values = map(np.concatenate, zip(*parts, strict=True))

        probabilities = np.bincount(
            places, np.square(values.astype(np.float64) / (norm or 1)), len(chosen)
        )
        scales = np.sqrt(counts / (draws * np.where(probabilities > 0, probabilities, 1)))
        values *= scales.astype(self.dtype)[places]
        sample = sp.csr_array((values, (places, others)), (len(chosen), self.shape[1 - axis]))
        if sample.nnz < len(values):
            self.has_repeats = True
        return sample.T.tocsr() if axis else sample


def _checked(chunk: Any, number: int) -> Entries:
    """Return a chunk as int64 rows, int64 columns and finite float values, or raise."""
    where = f"Chunk {number} of the source"
    if not (isinstance(chunk, tuple | list) and len(chunk) == 3):
        raise TypeError(f"{where} must be (rows, columns, values); got {type(chunk).__name__}.")
    rows, columns, values = map(np.atleast_1d, chunk)
    if not (rows.ndim == 1 and rows.shape == columns.shape == values.shape):
        raise ValueError(
            f"{where} has arrays of shapes {rows.shape}, {columns.shape} and {values.shape}."
        )
    if len(rows):
        for indices in (rows, columns):
            if indices.dtype.kind not in "iu":
                raise TypeError(f"{where} has {indices.dtype} indices; they must be integers.")
            if indices.min() < 0:
                raise ValueError(f"{where} has the negative index {indices.min()}.")
    values = as_floats(values, where)
    if not np.isfinite(values).all():
        raise ValueError(f"{where} contains {'NaN' if np.isnan(values).any() else 'infinity'}.")
    return rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False), values


def _norm(values: Array) -> float:
    """Return the Euclidean norm, dividing by the largest value so that no square overflows."""
    peak = float(np.abs(values).max())
    return peak * math.sqrt(np.square(values.astype(np.float64) / peak).sum()) if peak else 0.0
