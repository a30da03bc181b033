"""A validated matrix in a back end's memory, with its norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..backends.chunked import RowChunks, extremes_of, stored
from ..backends.cuda import entries, runtime
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand
from ..core.concurrency import cached_property
from .convert import is_sparse

# Iterations square the matrix, and Gram matrices square it again. At this norm float32 holds
# those fourth powers with room for the rounding errors of the smallest singular values.
WORKING_NORM = 2.0**20


def working_scale(norm: float) -> float:
    """The power of two, which scales exactly, that brings `norm` near WORKING_NORM."""
    return math.ldexp(WORKING_NORM, -math.frexp(norm)[1])


def times_power_of_two(value: float, exponent: int) -> float:
    with np.errstate(over="ignore", under="ignore"):
        return float(np.ldexp(float(value), exponent))


class Matrix:
    """Finite by construction. It stands for `data * 2**exponent`, and `norm` is that of `data`.

    The exponent is zero, and `data` the caller's own memory, unless the entries lie so near the
    ends of their dtype's range that plain products would overflow or underflow.
    """

    def __init__(
        self,
        backend: Backend,
        matrix: Operand,
        name: str = "A",
        *,
        measure: bool = True,
        exponent: int = 0,
    ) -> None:
        """Without `measure`, the caller must notice extreme entries itself, and call `rescale`."""
        self.backend, self.data, self.name = backend, backend.load(matrix), name
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype
        self.sparse = is_sparse(matrix)
        self.exponent, self._given = exponent, (self.data, exponent)
        if measure:
            self._bring_into_range()

    def measure_by_columns(self) -> None:
        """Takes the norm from the columns' moments, which spares a pass where they are needed."""
        with np.errstate(all="ignore"):
            mean, squares = self.column_moments
            self.norm = math.sqrt(self.backend.to_host((squares + self.shape[0] * mean**2).sum()))
        self._bring_into_range()

    def _bring_into_range(self) -> None:
        low, high = (1e-9, 1e15) if self.dtype == np.float32 else (1e-100, 1e100)
        if not low < self.norm < high and self.values.size:
            self.rescale()

    @cached_property
    def norm(self) -> float:
        return math.sqrt(self.backend.sum_squares(self.values))

    def log_norm(self) -> float:
        """Of the matrix that this stands for, in base 2."""
        return math.log2(self.norm) + self.exponent if self.norm else -math.inf

    @property
    def values(self) -> Array:
        return stored(self.data)

    @cached_property
    def entries(self) -> int:
        """How many are stored."""
        return self.data.count_stored() if isinstance(self.data, RowChunks) else self.values.size

    @cached_property
    def rows(self) -> Operand:
        """Dense or CSR."""
        return self.data.tocsr() if self.sparse else self.data

    @cached_property
    def transposed(self) -> Operand:
        return self.backend.transpose(self.data)

    # SciPy takes as long to make these views as a small product does.
    @cached_property
    def _by_columns(self) -> Operand:
        return self.rows.T

    @cached_property
    def _transposed_back(self) -> Operand:
        return self.transposed.T

    @cached_property
    def column_moments(self) -> tuple[Array, Array]:
        return self.backend.column_moments(self.rows)

    def form(self, panel: Array, *, transposed: bool = False) -> Operand:
        """The matrix or its transpose, laid out for a product with this panel.

        Where a back end can scatter into the shorter side, both products keep that side in cache,
        and need only the CSR whose rows are the longer.
        """
        rows, size = self.shape[transposed], panel.shape[1] * self.dtype.itemsize
        if self.sparse and self.backend.scatters(rows, size):
            narrow = size < 64  # A transposed copy would cost as much as several products.
            if transposed and (rows <= self.shape[0] or narrow) and self.data.format == "csr":
                return self._by_columns
            if not transposed and 2 * rows < self.shape[1] and not narrow:
                return self._transposed_back
        return self.transposed if transposed else self.rows

    def times(self, other: Array) -> Array:
        """data @ other, for a dense matrix of any layout, dtype and location."""
        panel = self.backend.xp.ascontiguousarray(self.backend.load(other), self.dtype)
        return self.backend.product(self.rows, panel)

    def unscale(self, values: Operand, scale: float, what: str) -> Operand:
        """Results computed from `scale * data`, in the caller's units and dtype."""
        shift = self.exponent - (math.frexp(scale)[1] - 1)
        if shift > 0 and stored(values).size:
            peak = np.abs(_extremes(values)).max()
            if peak and math.frexp(peak)[1] + shift > np.finfo(self.dtype).maxexp:
                raise ValueError(f"The {what} of {self.name} overflow {self.dtype}; scale it down.")
        return ldexp(values, shift, self.dtype) if shift or values.dtype != self.dtype else values

    def unscale_entries(self, matrix: Operand) -> Operand:
        return self.unscale(matrix, 1.0, "scaled entries")

    def extremes(self) -> Array:
        """Host values among which are the least and the greatest stored entry."""
        return _extremes(self.data)

    def rescale(self) -> None:
        """Brings the largest entry near one, or refuses it if it is not finite."""
        extremes = self.extremes()
        if not np.isfinite(extremes).all():
            fault = "NaN" if np.isnan(extremes).any() else "infinity"
            raise ValueError(f"{self.name} contains {fault}; fill in or drop those entries.")
        self.rescale_to(self.exponent + math.frexp(np.abs(extremes).max())[1])

    def rescale_to(self, exponent: int) -> None:
        if exponent != self.exponent:
            # From the start each time: the last scale may have pushed entries out of range.
            given, shift = self._given[0], self._given[1] - exponent
            self.data, self.exponent = ldexp(given, shift) if shift else given, exponent
            for name, member in vars(Matrix).items():
                if isinstance(member, cached_property):
                    vars(self).pop(name, None)


def to_one_scale(*matrices: Matrix) -> None:
    """The largest sets it, so that nothing overflows."""
    exponent = max(matrices, key=Matrix.log_norm).exponent
    for matrix in matrices:
        matrix.rescale_to(exponent)


def _extremes(matrix: Operand) -> Array:
    if isinstance(matrix, RowChunks):
        return matrix.extremes()
    return extremes_of(stored(matrix))


def ldexp(matrix: Operand, shift: int, dtype: DTypeLike | None = None) -> Operand:
    """matrix * 2**shift, and then in `dtype`. Subnormal numbers survive on a GPU too."""
    if isinstance(matrix, RowChunks):
        return matrix.transformed(lambda _, __, chunk: ldexp(chunk, shift))
    values, dtype = stored(matrix), np.dtype(dtype or matrix.dtype)
    if runtime.gpu_of(values) is not None:
        return with_values(matrix, entries.rescaled(values, shift, dtype))
    wide = values.astype(np.result_type(values, dtype), copy=False)
    return with_values(matrix, np.ldexp(wide, shift).astype(dtype, copy=False))


def with_values(matrix: Operand, values: Array) -> Operand:
    """A matrix of the same storage and pattern."""
    if not is_sparse(matrix):
        return values
    if runtime.gpu_of(values) is not None:
        pattern = matrix.indices, matrix.indptr, matrix.shape
        return runtime.canonical_sparse(matrix.format, values, *pattern)
    changed = type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)
    changed.has_canonical_format = True
    return changed
