"""A validated matrix in a back end's memory, with its norm."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Sparse
from .convert import is_sparse

# Iterations square the matrix, and Gram matrices square it again. At this norm float32 holds
# those fourth powers with room for the rounding errors of the smallest singular values.
WORKING_NORM = 2.0**20


def working_scale(norm: float) -> float:
    """The power of two, which scales exactly, that brings `norm` near WORKING_NORM."""
    return math.ldexp(WORKING_NORM, -math.frexp(norm)[1])


class Matrix:
    """Finite by construction. It stands for `data * 2**exponent`, and `norm` is that of `data`.

    The exponent is zero, and `data` the caller's own memory, unless the entries lie so near the
    ends of their dtype's range that plain products would overflow or underflow.
    """

    def __init__(self, backend: Backend, matrix: Array | Sparse, name: str = "A") -> None:
        self.backend, self.data, self.name = backend, backend.load(matrix), name
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype
        self.sparse = is_sparse(matrix)
        self.exponent = 0
        self.norm = math.sqrt(backend.sum_squares(self.values))
        limit = 1e20 if self.dtype == np.float32 else 1e130
        if not 1 / limit < self.norm < limit and self.values.size:
            self._rescale()

    @property
    def values(self) -> Array:
        return self.data.data if self.sparse else self.data

    @cached_property
    def rows(self) -> Array | Sparse:
        """Dense or CSR."""
        return self.data.tocsr() if self.sparse else self.data

    @cached_property
    def transposed(self) -> Array | Sparse:
        return self.backend.transpose(self.data)

    @cached_property
    def column_moments(self) -> tuple[Array, Array]:
        return self.backend.column_moments(self.rows)

    def times(self, other: Array) -> Array:
        """data @ other, for a dense matrix of any layout, dtype and location."""
        panel = self.backend.xp.ascontiguousarray(self.backend.load(other), self.dtype)
        return self.backend.product(self.rows, panel)

    def unscale(self, values: Array, scale: float, what: str) -> Array:
        """Results computed from `scale * data`, in the caller's units and dtype."""
        xp, shift = self.backend.xp, self.exponent - (math.frexp(scale)[1] - 1)
        if self.exponent > 0 and values.size:
            peak = float(self.backend.to_host(xp.abs(values).max()))
            if peak and math.frexp(peak)[1] + shift > np.finfo(self.dtype).maxexp:
                raise ValueError(f"The {what} of {self.name} overflow {self.dtype}; scale it down.")
        return (xp.ldexp(values, shift) if shift else values).astype(self.dtype, copy=False)

    def _rescale(self) -> None:
        backend, values = self.backend, self.values
        extremes = backend.to_host(backend.xp.stack([values.min(), values.max()]))
        if not np.isfinite(extremes).all():
            fault = "NaN" if np.isnan(extremes).any() else "infinity"
            raise ValueError(f"{self.name} contains {fault}; fill in or drop those entries.")
        self.exponent = math.frexp(np.abs(extremes).max())[1]
        if not self.exponent:
            return
        values = backend.xp.ldexp(values, -self.exponent)
        if self.sparse:
            values = type(self.data)((values, self.data.indices, self.data.indptr), self.shape)
            values.has_canonical_format = True
        self.data = values
        self.norm = math.sqrt(backend.sum_squares(self.values))
