"""A matrix in clustered form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np

from ..backends import host_backend
from ..backends.cuda.runtime import gpu_of, to_host
from ..backends.dense_scores import score_chunks
from ..backends.fused import copied, fused
from ..backends.selection import smallest
from ..backends.structures import Array, HostInts, Sparse
from ..core.limits import check_fits
from ..core.options import check_int
from ..data.archive import Saveable
from ..data.convert import densified, rows_of, unwrap
from ..data.indices import checked_indices
from ..data.jobs import Job, run_job
from ..data.matrix import ldexp
from ..data.sources import Needs
from .factors import Factors, Side
from .unpacked import Unpacked

_OPERAND = "The other operand"


@dataclass(frozen=True, eq=False, repr=False)
class ClusteredMatrix(Saveable):
    """The matrix U S V' with block-diagonal U and V, plus a multiple of the identity.

    Only the factors are stored.

    Attributes
    ----------
    device : str
        The back end that did the work.
    """

    _factors: Factors
    _transposed: bool
    _identity: float
    device: str

    # This makes `array @ approximation` reach __rmatmul__.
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
    def T(self) -> Self:
        return replace(self, _transposed=not self._transposed)

    def factors(self) -> tuple[Sparse, Array, Sparse]:
        """Return U, S and V on the host, with the bases as CSR.

        They leave out the term f(0) I that `expm` and `function` add to U S V'.
        """
        left, right = (side.moved(to_host) for side in self._sides)
        core = self._run(lambda job, factors: job.backend.to_host(factors.flat_core))
        return left.as_sparse(), core[np.ix_(left.live(), right.live())], right.as_sparse()

    def __matmul__(self, other: Any) -> Array:
        """Return the product with a vector or a matrix, in O((m + n) k) time per column."""

        def compute(job: Job, factors: Unpacked) -> Array:
            x = job.unwrap(other, _OPERAND)
            if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
                raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
            shape = self.shape[:1] + x.shape[1:]
            if 0 in shape:
                return job.backend.xp.zeros(shape, self.dtype)
            matrix = job.matrix(x.reshape(-1, 1) if x.ndim == 1 else x, _OPERAND)
            x = densified(matrix.data)
            product = factors.times(x)
            if self._identity:
                product = _plus_multiple(product, self._identity, x)
            return ldexp(product, matrix.exponent).reshape(shape)

        return self._run(compute)

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ unwrap(other, _OPERAND).T).T

    def toarray(self) -> Array:
        """Return the whole m x n matrix."""

        def compute(job: Job, factors: Unpacked) -> Array:
            check_fits("The whole matrix", self.shape[0] * self.shape[1] * self.dtype.itemsize)
            formed = factors.toarray()
            if self._identity:
                _add_to_diagonal(formed, self._identity)
            return formed

        return self._run(compute)

    def diagonal(self) -> Array:
        each = np.arange(min(self.shape))
        return self.entries(each, each)

    def top_links(
        self, n: int = 10, *, rows: Any = None, exclude: Any = None
    ) -> tuple[Array, Array]:
        """Return the columns of each row's n largest entries, and those entries, largest first.

        The non-zeros of `exclude`, usually the known links, are passed over, and so is the
        diagonal of a square matrix. Places left empty have column -1 and score -inf.
        """
        n = min(check_int("n", n, 1), self.shape[1])

        def compute(job: Job, factors: Unpacked) -> tuple[Array, Array]:
            backend = job.backend
            xp = backend.xp
            chosen = (
                xp.asarray(np.arange(self.shape[0]))
                if rows is None
                else checked_indices(job.backend, rows, self.shape[0], "rows").ravel()
            )
            known = None if exclude is None else job.matrix(exclude, "exclude", Needs.TILES).data
            if known is not None and known.shape != self.shape:
                raise ValueError(f"exclude must have shape {self.shape}; got {known.shape}.")
            columns = xp.empty((len(chosen), n), np.int64)
            scores = xp.empty((len(chosen), n), self.dtype)
            for part in score_chunks(
                backend, len(chosen), max(self.shape[1], factors.core[0].size)
            ):
                these = chosen[part]
                costs = _costs(factors.some_rows(these), these, self.shape[0] == self.shape[1])
                if known is not None:
                    links = backend.gather(
                        known, 0, these, xp.asarray(np.ones(len(these), known.dtype))
                    )
                    _pass_over(costs, rows_of(links), links.indices)
                _write_links(columns[part], scores[part], *smallest(costs, n))
            return columns, scores

        return self._run(compute)

    def entries(self, rows: Any, cols: Any) -> Array:
        """Return the entries at (rows[t], cols[t]), in O(k^2) time each. Indices broadcast."""

        def compute(job: Job, factors: Unpacked) -> Array:
            both = (
                checked_indices(job.backend, rows, self.shape[0], "rows"),
                checked_indices(job.backend, cols, self.shape[1], "cols"),
            )
            i, j = map(copied, job.backend.xp.broadcast_arrays(*both))
            found = factors.entries(i.ravel(), j.ravel()).reshape(i.shape)
            return _plus_identity(found, self._identity, i, j)

        return self._run(compute)

    def aslinearoperator(self) -> Any:
        """Return a LinearOperator for SciPy's solvers, or for cupyx's if this lives on a GPU."""
        library = "scipy" if gpu_of(self._factors.core_values) is None else "cupyx.scipy"
        LinearOperator = import_module(f"{library}.sparse.linalg").LinearOperator
        times, transposed_times = self.__matmul__, self.T.__matmul__
        return LinearOperator(
            self.shape, times, transposed_times, times, self.dtype, transposed_times
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.shape}, "
            f"clusters={len(self.row_ranks), len(self.col_ranks)}, "
            f"n_floats={self.n_floats}, device={self.device!r})"
        )

    def _state(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in vars(self).items()} | {
            "factors": self._factors.state()
        }

    @property
    def _sides(self) -> tuple[Side, Side]:
        left, right = self._factors.left, self._factors.right
        return (right, left) if self._transposed else (left, right)

    def _run(self, compute: Callable[[Job, Unpacked], Any]) -> Any:
        """Run `compute` where the factors are stored, and leave its result there."""
        stored = self._factors.core_values
        on_host = "numpy" if self.device == "numpy" else host_backend().name

        def unpack_and_compute(job: Job) -> Array:
            factors = Unpacked.of(job.backend, self._factors)
            return compute(job, factors.T if self._transposed else factors)

        return run_job(unpack_and_compute, stored, on_host if gpu_of(stored) is None else "cuda")


@fused
def _plus_multiple(product: Array, factor: float, x: Array) -> Array:
    return product + factor * x


@fused
def _plus_identity(entries: Array, factor: float, rows: Array, columns: Array) -> Array:
    """Return the entries at these places, plus those of factor * I."""
    return entries + (rows == columns).astype(entries.dtype) * factor


@fused
def _add_to_diagonal(matrix: Array, value: float) -> None:
    each = np.arange(len(matrix), like=matrix)
    matrix[each, each] = matrix.diagonal() + value


@fused
def _costs(scores: Array, rows: Array, skip_own: bool) -> Array:
    """Return the negated scores of these rows. With `skip_own`, a row's own column is infinite."""
    costs = scores.copy()
    costs *= -1
    if skip_own:
        costs[np.arange(len(rows), like=rows), rows] = np.inf
    return costs


@fused
def _pass_over(costs: Array, rows: Array, columns: Array) -> None:
    costs[rows, columns] = np.inf


@fused
def _write_links(columns: Array, scores: Array, places: Array, costs: Array) -> None:
    """Write the columns and scores of the cheapest places, with column -1 for an infinite cost."""
    columns[...] = np.where(costs < np.inf, places, -1)
    scores[...] = -costs
