"""The result of `clustered_svd`: a matrix that is used without being formed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from ..backends import host_backend
from ..backends.cuda.runtime import gpu_of
from ..backends.structures import Array, HostInts
from ..inputs.convert import unwrap
from ..jobs import Job, run_job
from .factors import Factors, Side
from .unpacked import Unpacked

_OPERAND = "The other operand"


@dataclass(frozen=True, eq=False, repr=False)
class ClusteredApproximation:
    """A ~ diag(U_1, ..., U_r) S diag(V_1, ..., V_c)', in the caller's row and column order.

    Attributes
    ----------
    relative_error : float
        The error's Frobenius norm over the matrix's, with the resolution of `SVDResult`'s.
    dense_blocks : (r, c) bool array
        The blocks that were factored.
    dense_share : float
        The share of the non-zeros that lie in those blocks.
    device : str
        The back end that did the work.
    """

    _factors: Factors
    _transposed: bool
    relative_error: float
    dense_blocks: Array
    dense_share: float
    device: str

    # Makes `array @ approximation` reach __rmatmul__.
    __array_ufunc__: ClassVar[None] = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._factors.core_values.dtype

    @property
    def n_floats(self) -> int:
        """How many floats the bases and the core hold."""
        return self._factors.n_floats

    @property
    def symmetric(self) -> bool:
        """Whether U is V, so that one basis and half the core are stored."""
        return self._factors.symmetric

    @property
    def row_labels(self) -> Array:
        return self._sides[0].partition.labels

    @property
    def col_labels(self) -> Array:
        return self._sides[1].partition.labels

    @property
    def row_ranks(self) -> HostInts:
        """The number of columns of each U_i."""
        return self._sides[0].ranks.copy()

    @property
    def col_ranks(self) -> HostInts:
        """The number of columns of each V_j."""
        return self._sides[1].ranks.copy()

    @property
    def T(self) -> ClusteredApproximation:
        return replace(self, _transposed=not self._transposed, dense_blocks=self.dense_blocks.T)

    def __matmul__(self, other: Any) -> Array:
        """The product with a vector or a dense or sparse matrix, in O((m + n) k) per column."""

        def compute(job: Job, factors: Unpacked) -> Array:
            x = job.unwrap(other, _OPERAND)
            if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
                raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
            shape = self.shape[:1] + x.shape[1:]
            if 0 in shape:
                return job.backend.xp.zeros(shape, self.dtype)
            matrix = job.matrix(x.reshape(-1, 1) if x.ndim == 1 else x, _OPERAND)
            product = factors.times(matrix.data.toarray() if matrix.sparse else matrix.data)
            return (
                job.backend.xp.ldexp(product, matrix.exponent) if matrix.exponent else product
            ).reshape(shape)

        return self._run(compute)

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ unwrap(other, _OPERAND).T).T

    def toarray(self) -> Array:
        """The whole m x n matrix."""
        return self._run(lambda _, factors: factors.toarray())

    def entries(self, rows: Any, cols: Any) -> Array:
        """The entries at (rows[t], cols[t]), in O(k^2) each. Indices broadcast as NumPy's do."""

        def compute(job: Job, factors: Unpacked) -> Array:
            i, j = job.backend.xp.broadcast_arrays(
                _indices(job, rows, self.shape[0], "rows"),
                _indices(job, cols, self.shape[1], "cols"),
            )
            return factors.entries(i.ravel(), j.ravel()).reshape(i.shape)

        return self._run(compute)

    def aslinearoperator(self) -> Any:
        """A LinearOperator for SciPy's solvers, or for cupyx's if this lives on a GPU."""
        library = "scipy" if gpu_of(self._factors.core_values) is None else "cupyx.scipy"
        LinearOperator = import_module(f"{library}.sparse.linalg").LinearOperator
        times, transposed_times = self.__matmul__, self.T.__matmul__
        return LinearOperator(
            self.shape, times, transposed_times, times, self.dtype, transposed_times
        )

    def __repr__(self) -> str:
        return (
            f"ClusteredApproximation(shape={self.shape}, clusters={self.dense_blocks.shape}, "
            f"n_floats={self.n_floats}, relative_error={self.relative_error:.4g}, "
            f"device={self.device!r})"
        )

    @property
    def _sides(self) -> tuple[Side, Side]:
        left, right = self._factors.left, self._factors.right
        return (right, left) if self._transposed else (left, right)

    def _run(self, compute: Callable[[Job, Unpacked], Array]) -> Array:
        """Computes where the factors are stored, and leaves the result there."""
        stored = self._factors.core_values
        on_host = "numpy" if self.device == "numpy" else host_backend().name

        def unpack_and_compute(job: Job) -> Array:
            factors = Unpacked.of(job.backend, self._factors)
            return compute(job, factors.T if self._transposed else factors)

        return run_job(unpack_and_compute, stored, on_host if gpu_of(stored) is None else "cuda")


def _indices(job: Job, indices: Any, size: int, name: str) -> Array:
    backend = job.backend
    indices = backend.load(job.unwrap(indices, name))
    if indices.size:
        if indices.dtype.kind not in "iu":
            raise TypeError(f"{name} must hold integers; got {indices.dtype} values.")
        for index in backend.to_host(backend.xp.stack([indices.min(), indices.max()])).tolist():
            if not -size <= index < size:
                raise IndexError(
                    f"{name} holds {index}, out of range for an axis of length {size}."
                )
    return indices.astype(np.int64)
