"""The result of a truncated SVD, its sign convention and its error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array
from ..data.archive import Saveable
from ..data.jobs import Job


@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(Saveable):
    """A truncated SVD, A ~ U @ diag(s) @ Vt, with s descending. It unpacks as ``U, s, Vt``.

    Attributes
    ----------
    relative_error : float or None
        The Frobenius norm of the error divided by that of the matrix. It is computed from the
        captured energy, so a value under about 1e-3 in float32, or 1e-7 in float64, only means
        "at most about that". It is None if it is unknown, as for a LinearOperator.
    n_iter : int
        The number of iterations. Each is a product with the matrix and one with its transpose.
    converged : bool
        Whether the tolerance was seen to be met.
    device : str
        The back end that did the work.
    """

    U: Any
    s: Array
    Vt: Any
    relative_error: float | None
    n_iter: int
    converged: bool
    device: str

    @property
    def n_floats(self) -> int:
        """The number of floats that the factors store."""
        return sum(math.prod(part.shape) for part in self if part is not None)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.s, self.Vt))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: int) -> Array:
        return (self.U, self.s, self.Vt)[index]

    def __repr__(self) -> str:
        shape = (
            None if self.U is None else len(self.U),
            None if self.Vt is None else self.Vt.shape[1],
        )
        return (
            f"SVDResult(shape={shape}, rank={len(self.s)}, "
            f"relative_error={self.relative_error}, n_iter={self.n_iter}, "
            f"converged={self.converged}, device={self.device!r})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CentredSVD(SVDResult):
    """The SVD of a matrix less its columns' `mean`, as `gpusketch svd --center` saves it."""

    mean: Array


def flipped(svd: SVDResult) -> SVDResult:
    """Return the SVD of the transposed matrix."""
    return replace(
        svd, U=None if svd.Vt is None else svd.Vt.T, Vt=None if svd.U is None else svd.U.T
    )


def export_svd(job: Job, svd: SVDResult) -> SVDResult:
    """Return the SVD with its factors moved to where the job's input came from."""
    return replace(svd, U=job.export(svd.U), s=job.export(svd.s), Vt=job.export(svd.Vt))


def relative_error(captured_energy: float, norm: float) -> float:
    """Return the relative error of an orthogonal projection that keeps this much of norm^2."""
    return math.sqrt(max(0.0, 1 - captured_energy / norm**2)) if norm else 0.0


def with_fixed_signs(
    backend: Backend, u: Array, v: Array, *, by_both: bool = True
) -> tuple[Array, Array]:
    """Flip each pair (u_i, v_i) in place so that its entry of largest magnitude is positive.

    If `by_both`, the entries of u_i and v_i count alike, so a matrix and its transpose get the same
    vectors. Otherwise u_i alone decides.
    """
    ranges = [backend.column_range(side) for side in ([u, v] if by_both else [u])]
    u, v = backend.adjust_columns([u, v], peak_signs(ranges))
    return u, v


@fused
def peak_signs(ranges: list[Array]) -> Array:
    """Return the sign of each column's entry of largest magnitude, given its ranges in panels."""
    ends = np.concatenate(ranges)
    return np.where(ends.max(axis=0) + ends.min(axis=0) < 0, -1, 1).astype(ends.dtype)
