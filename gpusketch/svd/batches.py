"""What `PCA.partial_fit` keeps of its batches, on the host.

Rows are held as they came until they outweigh their scatter matrix, and are then folded into it. So
few or sparse wide rows never need that matrix, and small batches share the work of an update.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, chunks, stored
from ..core.limits import check_fits
from ..core.log import stage
from ..data.convert import densified, is_sparse
from ..data.matrix import Matrix

# Rows are held until they take this many bytes in any case, as an update has a fixed cost.
_LEAST_HELD_BYTES = 1 << 20
# They are centred in float64 in chunks of this many entries.
_CHUNK_ENTRIES = 1 << 22
_REMEDY = "fit needs no covariance, and takes a memory-mapped file or a Dask array."


class Scatter(NamedTuple):
    """The moments of rows that were divided by 2**exponent, in float64."""

    rows: int
    mean: Array
    matrix: Array
    """The sum of the outer products of the centred rows."""
    exponent: int

    def at(self, exponent: int) -> Scatter:
        """Return the same moments at a larger exponent."""
        if not (shift := self.exponent - exponent):
            return self
        with np.errstate(under="ignore"):
            moved = np.ldexp(self.mean, shift), np.ldexp(self.matrix, 2 * shift)
        return Scatter(self.rows, *moved, exponent)

    def root(self, deviations: Array | None) -> Array:
        """Return a square R with R'R = `matrix`, whose SVD is that of the centred rows.

        With `deviations`, the columns are standardized, and those with none are dropped. R comes
        from the correlations, so that small columns keep their digits beside large ones.
        """
        from scipy.linalg.lapack import dpstrf

        lengths = np.sqrt(self.matrix.diagonal())
        inverses = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        correlations = self.matrix * inverses
        correlations *= inverses[:, None]
        triangle, pivots, rank, _ = dpstrf(correlations.T, overwrite_a=True)
        root = np.zeros_like(self.matrix)
        root[:rank, pivots - 1] = np.triu(triangle[:rank])
        root *= lengths if deviations is None else math.sqrt(self.rows) * (deviations > 0)
        return root


class Batches(NamedTuple):
    """All rows so far. An update makes a new record, so a failed one loses nothing."""

    dtype: str
    held: list[Any]
    scatter: Scatter | None = None

    @classmethod
    def from_state(cls, state: Any) -> Batches:
        """Return the record, which a saved file holds as nested lists."""
        return cls(state[0], state[1], state[2] and Scatter(*state[2]))

    @property
    def rows(self) -> int:
        return sum(part.shape[0] for part in self.held) + (self.scatter.rows if self.scatter else 0)

    def with_batch(self, backend: Backend, batch: Any) -> Batches:
        """Return the record with a host matrix added, of which it keeps no reference."""
        added = self._replace(dtype=np.result_type(self.dtype, batch.dtype).name)
        size = sum(map(_bytes, (*self.held, batch)))
        if size > max(8 * batch.shape[1] ** 2, _LEAST_HELD_BYTES):
            return added._replace(held=[*self.held, batch]).folded(backend)
        check_fits("Keeping these rows for partial_fit", 3 * size, _REMEDY)
        return added._replace(held=[*self.held, batch.copy()])

    def joined(self) -> Any:
        """Return the held rows as one matrix."""
        if any(map(is_sparse, self.held)):
            return sp.vstack(list(map(sp.csr_array, self.held)), format="csr", dtype=self.dtype)
        return self.held[0] if len(self.held) == 1 else np.concatenate(self.held, dtype=self.dtype)

    def folded(self, backend: Backend) -> Batches:
        """Return the record with no rows held, by the update of Chan, Golub and LeVeque (1979)."""
        if not self.held:
            return self
        rows = self.joined()
        check_covariance_fits(rows.shape[1])
        with stage("PCA: the scatter of %d x %d", *rows.shape):
            new = _scatter_of(backend, rows)
        if self.scatter is not None:
            exponent = max(new.exponent, self.scatter.exponent)
            old, new = self.scatter.at(exponent), new.at(exponent)
            count, step = old.rows + new.rows, new.mean - old.mean
            matrix = np.outer(step, step * (old.rows * new.rows / count))
            matrix += old.matrix
            matrix += new.matrix
            new = Scatter(count, old.mean + step * (new.rows / count), matrix, exponent)
        return Batches(self.dtype, [], new)


def check_covariance_fits(columns: int) -> None:
    check_fits(f"partial_fit's covariance of {columns} columns", 5 * 8 * columns**2, _REMEDY)


def _bytes(rows: Any) -> int:
    return stored(rows).nbytes + (
        rows.indices.nbytes + rows.indptr.nbytes if is_sparse(rows) else 0
    )


def _scatter_of(backend: Backend, rows: Any) -> Scatter:
    matrix = Matrix(backend, rows, "X")
    # Rows of zeros suit any scale, and must not set one.
    exponent = matrix.exponent if matrix.norm else np.finfo(np.float64).minexp
    mean = backend.to_host(matrix.column_moments[0])
    m, n = rows.shape
    total = np.zeros((n, n))
    for part in chunks(m, n, max(_CHUNK_ENTRIES, n * n)):
        centred = np.array(densified(rows[part]), np.float64, order="C")
        if matrix.exponent:
            np.ldexp(centred, -matrix.exponent, out=centred)
        centred -= mean
        panel = backend.load(centred)
        total += backend.to_host(backend.gram(Batch([len(panel)]), panel, panel))[0]
    return Scatter(m, mean, total, int(exponent))
