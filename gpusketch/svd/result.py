"""A truncated SVD, with its signs and its error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..data.archive import Saveable
from ..data.jobs import Job


@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(Saveable):
    """A ~ U @ diag(s) @ Vt, with s descending. Unpacks as ``U, s, Vt``.

    Attributes
    ----------
    relative_error : float or None
        The error's Frobenius norm over the matrix's. It is taken from the captured energy, so a
        value under about 1e-3 in float32, or 1e-7 in float64, only means "at most about that".
        None where it is unknown, as for a LinearOperator.
    n_iter : int
        Iterations run, each a product with the matrix and one with its transpose.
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


def flipped(svd: SVDResult) -> SVDResult:
    """The SVD of the transpose."""
    return replace(
        svd, U=None if svd.Vt is None else svd.Vt.T, Vt=None if svd.U is None else svd.U.T
    )


def export_svd(job: Job, svd: SVDResult) -> SVDResult:
    return replace(svd, U=job.export(svd.U), s=job.export(svd.s), Vt=job.export(svd.Vt))


def relative_error(captured_energy: float, norm: float) -> float:
    """Of an orthogonal projection that keeps this much of the squared norm."""
    return math.sqrt(max(0.0, 1 - captured_energy / norm**2)) if norm else 0.0


def with_fixed_signs(
    backend: Backend, u: Array, v: Array, *, by_both: bool = True
) -> tuple[Array, Array]:
    """Makes the entry of largest magnitude in each pair (u_i, v_i) positive, in place.

    `by_both` treats u and v alike, so a matrix and its transpose get the same vectors.
    """
    xp = backend.xp
    ranges = xp.concatenate([backend.column_range(side) for side in (u, v)[: 1 + by_both]])
    signs = xp.where(ranges.max(axis=0) + ranges.min(axis=0) < 0, -1, 1).astype(u.dtype)
    u *= signs
    v *= signs
    return u, v
