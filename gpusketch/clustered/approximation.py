"""The result of `clustered_svd`: a matrix that is used without being formed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..backends import choose_backend
from ..backends.protocol import Backend
from ..backends.reference import chunks
from ..backends.structures import Array, HostInts
from ..inputs.convert import as_floats, is_sparse, unwrap
from ..inputs.matrix import Matrix
from ..lowrank.small import transposed
from .factors import Factors, Side
from .partition import partition_of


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
        with self._unpacked() as (backend, u, core, v):
            x = unwrap(other, "The other operand")
            if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
                raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
            xp, (rows, columns) = backend.xp, (side.partition for side in self._sides)
            shape = self.shape[:1] + x.shape[1:]
            x = as_floats(x.toarray() if is_sparse(x) else x, "The other operand")
            dtype = np.result_type(x.dtype, self.dtype)
            if not x.size:
                return xp.zeros(shape, dtype)
            x = x.reshape(len(x), -1)
            Matrix(backend, x, "The other operand")
            x = xp.ascontiguousarray(backend.load(x)[columns.order], dtype)
            inner = backend.gram(columns.blocks, v.astype(dtype, copy=False), x)
            flat = core.swapaxes(1, 2).reshape(-1, inner.shape[0] * inner.shape[1])
            outer = (flat @ inner.reshape(flat.shape[1], -1)).reshape(len(core), u.shape[1], -1)
            product = backend.rotate(rows.blocks, [u.astype(dtype, copy=False)], [outer])
            return product[rows.position].reshape(shape)

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ unwrap(other, "The other operand").T).T

    def toarray(self) -> Array:
        """The whole m x n matrix."""
        with self._unpacked() as (backend, u, core, v):
            rows, columns = (side.partition for side in self._sides)
            # For each block row i, the matrix [S_i1 V_1' ... S_ic V_c'].
            weights = core.transpose(1, 3, 0, 2).reshape(core.shape[1], v.shape[1], -1)
            strips = backend.rotate(columns.blocks, [v], [weights])[columns.position]
            strips = strips.T.reshape(len(core), u.shape[1], -1)
            return backend.rotate(rows.blocks, [u], [strips])[rows.position]

    def entries(self, rows: Any, cols: Any) -> Array:
        """The entries at (rows[t], cols[t]), in O(k^2) each. Indices broadcast as NumPy's do."""
        with self._unpacked() as (backend, u, core, v):
            xp, (left, right) = backend.xp, (side.partition for side in self._sides)
            rows, cols = xp.broadcast_arrays(
                _indices(backend, rows, self.shape[0], "rows"),
                _indices(backend, cols, self.shape[1], "cols"),
            )
            shape, rows, cols = rows.shape, rows.ravel(), cols.ravel()
            blocks, out = core.reshape(-1, *core.shape[2:]), xp.empty(len(rows), self.dtype)
            for part in chunks(len(rows)):
                i, j = rows[part], cols[part]
                numbers = left.labels[i] * core.shape[1] + right.labels[j]
                by_tile = partition_of(backend, numbers, len(blocks))
                i, j = left.position[i[by_tile.order]], right.position[j[by_tile.order]]
                half = backend.rotate(by_tile.blocks, [u[i]], [blocks])
                out[part] = (half * v[j]).sum(axis=1)[by_tile.position]
            return out.reshape(shape)

    def aslinearoperator(self) -> Any:
        """A LinearOperator for SciPy's solvers."""
        from scipy.sparse.linalg import LinearOperator

        times, transposed_times = self.__matmul__, self.T.__matmul__
        return LinearOperator(self.shape, times, transposed_times, times, self.dtype, transposed_times)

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

    @contextmanager
    def _unpacked(self) -> Iterator[tuple[Backend, Array, Array, Array]]:
        backend = choose_backend(self.device)
        with backend.running():
            xp, (left, right) = backend.xp, self._sides
            core, u = self._factors.core(xp), left.panel(xp)
            core = transposed(core.swapaxes(0, 1)) if self._transposed else core
            yield backend, u, core, u if right is left else right.panel(xp)


def _indices(backend: Backend, indices: Any, size: int, name: str) -> Array:
    xp = backend.xp
    indices = xp.asarray(indices)
    if indices.size:
        if indices.dtype.kind not in "iu":
            raise TypeError(f"{name} must hold integers; got {indices.dtype} values.")
        for index in backend.to_host(xp.stack([indices.min(), indices.max()])).tolist():
            if not -size <= index < size:
                raise IndexError(f"{name} holds {index}, out of range for an axis of length {size}.")
    return indices.astype(np.int64)
