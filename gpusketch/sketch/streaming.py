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
    """A source whose every pass is validated, and checked against the first.

    Shape, dtype and norm are known once the first pass has ended.
    """

    def __init__(self, source: Source, shape: tuple[int, int] | None) -> None:
        self._source, self._declared = source, shape
        self._fingerprint: tuple[int, int] | None = None
        self.shape, self.dtype, self.norm = shape or (0, 0), np.dtype(np.float32), 0.0
        self.has_repeats = False
        """Whether a (row, column) pair was seen twice; only sampled entries are checked."""

    def __iter__(self) -> Iterator[Entries]:
        first, count, checksum = self._fingerprint is None, 0, 0
        for number, chunk in enumerate(tracked(self._source(), "streaming")):
            rows, columns, values = entries = _checked(chunk, number)
            if not len(values):
                continue
            reach = int(rows.max()) + 1, int(columns.max()) + 1
            if first and self._declared is None:
                self.shape = max(self.shape[0], reach[0]), max(self.shape[1], reach[1])
            elif reach[0] > self.shape[0] or reach[1] > self.shape[1]:
                raise ValueError(
                    f"Chunk {number} of the source reaches index {tuple(i - 1 for i in reach)}, "
                    f"outside the shape {self.shape}." + " It changed between passes." * (not first)
                )
            if first:
                self.dtype = np.result_type(self.dtype, values.dtype)
                self.norm = math.hypot(self.norm, _norm(values))
            count, checksum = count + len(values), (checksum + digest(entries)) % 2**64
            if values.all():
                yield entries
            elif values.any():
                yield rows[values != 0], columns[values != 0], values[values != 0]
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
        """Scaled rows or columns drawn by squared norm (Drineas et al., Lemmas 3 and 4).

        First pass: each of `draws` reservoirs holds one entry, and a chunk replaces it with the
        chunk's share of the squared norm so far. Second pass: collect the rows or columns that
        those entries lie in, which also gives their probabilities.
        """
        held, norm = np.zeros(draws, np.int64), 0.0
        for entries in self:
            if not (part := _norm(entries[2])):
                continue
            norm = math.hypot(norm, part)
            replaced = rng.random(draws) < (part / norm) ** 2
            running = np.cumsum(np.square(entries[2].astype(np.float64) / part))
            points = rng.random(replaced.sum()) * running[-1]
            held[replaced] = entries[axis][np.searchsorted(running, points, "right")]
        check_fits(f"A sample of a matrix of shape {self.shape}", 8 * self.shape[1 - axis])
        chosen, counts = np.unique(held, return_counts=True)
        parts: list[Entries] = [(held[:0], held[:0], np.empty(0, self.dtype))]
        for entries in self:
            kept = np.isin(entries[axis], chosen)
            parts.append(
                (
                    np.searchsorted(chosen, entries[axis][kept]),
                    entries[1 - axis][kept],
                    entries[2][kept],
                )
            )
        places, others, values = map(np.concatenate, zip(*parts, strict=True))
        chances = np.bincount(
            places, np.square(values.astype(np.float64) / (norm or 1)), len(chosen)
        )
        values *= np.sqrt(counts / (draws * np.where(chances > 0, chances, 1))).astype(self.dtype)[
            places
        ]
        sample = sp.csr_array((values, (places, others)), (len(chosen), self.shape[1 - axis]))
        self.has_repeats |= sample.nnz < len(values)
        return sample.T.tocsr() if axis else sample


def _checked(chunk: Any, number: int) -> Entries:
    where = f"Chunk {number} of the source"
    if not (isinstance(chunk, tuple | list) and len(chunk) == 3):
        raise TypeError(f"{where} must be (rows, columns, values); got {type(chunk).__name__}.")
    rows, columns, values = map(np.atleast_1d, chunk)
    if not (rows.ndim == 1 and rows.shape == columns.shape == values.shape):
        raise ValueError(
            f"{where} has arrays of shapes {rows.shape}, {columns.shape} and {values.shape}."
        )
    for indices in (rows, columns) if len(rows) else ():
        if indices.dtype.kind not in "iu":
            raise TypeError(f"{where} has {indices.dtype} indices; they must be integers.")
        if indices.min() < 0:
            raise ValueError(f"{where} has the negative index {indices.min()}.")
    values = as_floats(values, where)
    if not np.isfinite(values).all():
        raise ValueError(f"{where} contains {'NaN' if np.isnan(values).any() else 'infinity'}.")
    return rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False), values


def _norm(values: Array) -> float:
    peak = float(np.abs(values).max())
    return peak * math.sqrt(np.square(values.astype(np.float64) / peak).sum()) if peak else 0.0
