"""A validated matrix in a back end's memory, with its norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..backends.chunked import RowChunks, extremes_of
from ..backends.cuda import entries, runtime
from ..backends.fused import copied, fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Operand, stored
from ..core.concurrency import cached_property
from .convert import is_sparse

# Iterations square the matrix, and Gram matrices square it again. At this norm float32 holds
# those fourth powers with room for the rounding errors of the smallest singular values.
WORKING_NORM = 2.0**20


def working_scale(norm: float) -> float:
    """Return the power of two that brings `norm` near WORKING_NORM. Scaling by it is exact."""
    return math.ldexp(WORKING_NORM, -math.frexp(norm)[1])


def times_power_of_two(value: float, exponent: int) -> float:
    """Return value * 2**exponent, which overflows to infinity or underflows without a warning."""
    with np.errstate(over="ignore", under="ignore"):
        return float(np.ldexp(float(value), exponent))


class Matrix:
    """A matrix of finite entries that stands for `data * 2**exponent`.

    The exponent is zero, and `data` is the caller's own memory, unless the entries lie so near the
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
        """Load the matrix, and use its norm to refuse non-finite entries and rescale extreme ones.

        If `measure` is false, the caller must call `measure` or `rescale` later.
        """
        self.backend = backend
        self.data = backend.load(matrix)
        self.name = name
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype
        self.sparse = is_sparse(matrix)
        self.exponent = exponent
        self._original = (self.data, exponent)
        if measure:
            self.measure()

    def measure_by_columns(self) -> None:
        """Take the norm from the column moments, and rescale the matrix if it is extreme.

        This saves a pass over the data if the moments are needed anyway.
        """
        with np.errstate(all="ignore"):
            squares = _total_squares(*self.column_moments, self.shape[0])
        self.measure(float(self.backend.to_host(squares)))

    @property
    def is_measured(self) -> bool:
        """Whether the norm is known without a pass over the data."""
        return "norm" in vars(self)

    def measure(self, squares: float | None = None) -> None:
        """Rescale the matrix if its norm is too small, too large or not finite.

        A caller that has found the sum of the `squares` on its own way spares this a pass.
        """
        if squares is not None:
            self.norm = math.sqrt(squares)
        low, high = (1e-9, 1e15) if self.dtype == np.float32 else (1e-100, 1e100)
        if not low < self.norm < high and self.values.size:
            self.rescale()

    @cached_property
    def norm(self) -> float:
        """The Frobenius norm of `data`."""
        return math.sqrt(self.backend.sum_squares(self.values))

    def log_norm(self) -> float:
        """Return the base-2 logarithm of the norm of `data * 2**exponent`."""
        return math.log2(self.norm) + self.exponent if self.norm else -math.inf

    @property
    def values(self) -> Array:
        """The stored values: `data` itself, or its array of non-zeros if it is a sparse matrix."""
        return stored(self.data)

    @cached_property
    def entries(self) -> int:
        """The number of stored entries."""
        return self.data.count_stored() if isinstance(self.data, RowChunks) else self.values.size

    @cached_property
    def rows(self) -> Operand:
        """The data in a form that is read by row: CSR if it is sparse, and otherwise unchanged."""
        return self.data.tocsr() if self.sparse else self.data

    @cached_property
    def transposed(self) -> Operand:
        """The transpose, in the form that the back end multiplies fastest."""
        return self.backend.transpose(self.data)

    # These two views are cached because SciPy takes as long to make one as to do a small product.
    @cached_property
    def _transpose_as_csc(self) -> Operand:
        return self.rows.T

    @cached_property
    def _as_csc(self) -> Operand:
        return self.transposed.T

    @cached_property
    def column_moments(self) -> tuple[Array, Array]:
        """Each column's mean and its sum of squared deviations from that mean, in float64."""
        return self.backend.column_moments(self.rows)

    def form(self, panel: Array, *, transposed: bool = False) -> Operand:
        """Return the matrix or its transpose, in the best layout for a product with this panel.

        If the back end can scatter into the shorter side, both products keep that side in cache,
        and need only the CSR matrix whose rows are the longer side.
        """
        key = panel.shape[1], transposed
        if key not in self._forms:
            self._forms[key] = self._best_form(*key)
        return self._forms[key]

    @cached_property
    def _forms(self) -> dict[tuple[int, bool], Operand]:
        return {}

    def _best_form(self, width: int, transposed: bool) -> Operand:
        rows = self.shape[1] if transposed else self.shape[0]
        row_bytes = width * self.dtype.itemsize
        if self.sparse and self.backend.scatters(rows, row_bytes, self.entries):
            if transposed and rows <= self.shape[0] and self.data.format == "csr":
                return self._transpose_as_csc
            if not transposed and 2 * rows < self.shape[1]:
                return self._as_csc
        return self.transposed if transposed else self.rows

    def times(self, other: Array) -> Array:
        """Return data @ other, where `other` is dense and of any layout, dtype and location."""
        if isinstance(other, np.ndarray):  # Converting on the host saves a GPU a launch.
            other = copied(other, self.dtype)
        panel = copied(self.backend.load(other), self.dtype)
        return self.backend.product(self.rows, panel)

    def unscale(self, values: Operand, scale: float, what: str) -> Operand:
        """Return results that were computed from `scale * data` in the caller's units and dtype.

        `scale` is a power of two. `what` names the results in the error that is raised if they
        overflow.
        """
        shift = self.exponent - (math.frexp(scale)[1] - 1)
        if shift > 0 and stored(values).size:
            peak = np.abs(_extremes(values)).max()
            if peak and math.frexp(peak)[1] + shift > np.finfo(self.dtype).maxexp:
                raise ValueError(f"The {what} of {self.name} overflow {self.dtype}; scale it down.")
        if shift or values.dtype != self.dtype:
            return ldexp(values, shift, self.dtype)
        return values

    def unscale_entries(self, matrix: Operand) -> Operand:
        """Return a sample or sketch of the entries of `data` in the caller's units."""
        return self.unscale(matrix, 1.0, "scaled entries")

    def extremes(self) -> Array:
        """Return a host array that includes the least and the greatest stored entry."""
        return _extremes(self.data)

    def rescale(self) -> None:
        """Scale `data` so that its largest entry is near one, or raise if one is not finite."""
        extremes = self.extremes()
        if not np.isfinite(extremes).all():
            fault = "NaN" if np.isnan(extremes).any() else "infinity"
            raise ValueError(f"{self.name} contains {fault}; fill in or drop those entries.")
        self.rescale_to(self.exponent + math.frexp(np.abs(extremes).max())[1])

    def rescale_to(self, exponent: int) -> None:
        """Scale `data` to go with this exponent, and drop everything that was cached from it."""
        if exponent == self.exponent:
            return
        # Start from the original, because the last scaling may have pushed entries out of range.
        original, original_exponent = self._original
        shift = original_exponent - exponent
        self.data = ldexp(original, shift) if shift else original
        self.exponent = exponent
        for name, member in vars(Matrix).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)


def to_one_scale(*matrices: Matrix) -> None:
    """Give all the matrices the exponent of the largest, so that nothing overflows."""
    exponent = max(matrices, key=Matrix.log_norm).exponent
    for matrix in matrices:
        matrix.rescale_to(exponent)


@fused
def _total_squares(mean: Array, squared_deviations: Array, rows: int) -> Array:
    return (squared_deviations + rows * mean**2).sum()


def _extremes(matrix: Operand) -> Array:
    if isinstance(matrix, RowChunks):
        return matrix.extremes()
    return extremes_of(stored(matrix))


def ldexp(matrix: Operand, shift: int, dtype: DTypeLike | None = None) -> Operand:
    """Return matrix * 2**shift, then cast to `dtype`. Subnormal numbers survive on a GPU too."""
    if isinstance(matrix, RowChunks):
        return matrix.transformed(lambda _, __, chunk: ldexp(chunk, shift))
    values = stored(matrix)
    dtype = np.dtype(dtype or matrix.dtype)
    if runtime.gpu_of(values) is not None:
        return with_values(matrix, entries.rescaled(values, shift, dtype))
    wide = values.astype(np.result_type(values, dtype), copy=False)
    return with_values(matrix, np.ldexp(wide, shift).astype(dtype, copy=False))


def with_values(matrix: Operand, values: Array) -> Operand:
    """Return a matrix with the format and sparsity pattern of `matrix`, but these values."""
    if not is_sparse(matrix):
        return values
    if runtime.gpu_of(values) is not None:
        pattern = matrix.indices, matrix.indptr, matrix.shape
        return runtime.canonical_sparse(matrix.format, values, *pattern)
    changed = type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)
    changed.has_canonical_format = True
    return changed
