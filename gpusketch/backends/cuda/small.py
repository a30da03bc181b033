"""The CUDA primitives on stacks of small matrices. See protocol.py."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..fused import copied, fused
from ..structures import Array, transposed
from .base import OnGpu, ceil_div
from .kernels import PLAIN, THREADS, WARP, declare, launch, most_shared_bytes

declare("cholesky.cu", cholesky_panel=PLAIN, cholesky_update=PLAIN)
declare("eigen.cu", tridiagonalize=PLAIN, tridiagonal_eigenpairs=PLAIN)
declare("jacobi.cu", jacobi=PLAIN)

# Cholesky's elimination takes this many rows in a launch. It equals kPanel of cholesky.cu.
_PANEL = 64
# Our solvers take all matrices at once, but each on few blocks. cuSOLVER spreads one over the whole
# GPU, and must be waited for. By the model it is faster for a single matrix beyond these orders.
_MOST_EIGH_ORDER = 100
_MOST_SVD_ORDER = 64


class SmallPrimitives(OnGpu):
    _failed: Array | None = None
    """A flag that the solvers set. It stays on the GPU, so that a job waits for it only once."""

    @contextmanager
    def running(self, *, calls_user_code: bool = False) -> Iterator[None]:
        with super().running(calls_user_code=calls_user_code):
            yield
            flag, self._failed = self._failed, None
            if flag is not None and self.to_host(flag)[0]:
                raise np.linalg.LinAlgError(
                    "A small eigenproblem or SVD did not converge; please report this input."
                )

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        count, n, _ = grams.shape
        found = self.xp.empty(grams.shape), self.xp.empty(grams.shape)
        rest = copied(grams)
        scratch = self.xp.empty(grams.shape) if n > _PANEL else rest
        for top in range(0, n, _PANEL):
            launch("cholesky_panel", (), count * ceil_div(n, WARP) * THREADS, rest, n, top, found)
            below = count * max(n - top - _PANEL, 0) * n
            launch("cholesky_update", (), below, rest, count, n, top, found, scratch)
            rest = scratch
        return found[0], transposed(found[1])

    def eigh(self, matrices: Array, count: int | None = None) -> tuple[Array, Array]:
        blocks, n, _ = matrices.shape
        # Our time grows with the square of the order, and cuSOLVER's with the order and the blocks.
        if 0 < n <= _MOST_EIGH_ORDER * blocks and (2 + WARP) * n <= _shared_doubles():
            return self._tridiagonal_eigh(matrices)
        shifted, shifts = _without_zero_matrices(matrices)
        values, vectors = zip(*(self.xp.linalg.eigh(one.T) for one in shifted), strict=True)
        return _unshifted(values, shifts), _stacked(vectors)

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        count, n, _ = matrices.shape
        # Jacobi's time grows with the cube of the order.
        if n <= _MOST_SVD_ORDER * count**0.5 and 2 * n + 2 <= _shared_doubles():
            return self._jacobi_svd(matrices)
        u, s, vt = map(_stacked, zip(*map(self.xp.linalg.svd, matrices), strict=True))
        return u, s, transposed(vt)

    def _tridiagonal_eigh(self, matrices: Array) -> tuple[Array, Array]:
        xp = self.xp
        count, n, _ = matrices.shape
        reduced = xp.empty(matrices.shape), xp.empty((count, 2 * n))
        found = xp.empty((count, n)), xp.empty(matrices.shape)
        # Shared memory takes two vectors and, if there is room, the matrix.
        staged = (2 + n) * n <= _shared_doubles()
        given = copied(matrices), n, staged
        shared = 8 * (2 + staged * n) * n
        launch("tridiagonalize", (), count * THREADS, given, reduced, shared=shared)
        threads = count * ceil_div(n, WARP) * THREADS
        target = *found, self._failure_flag()
        launch("tridiagonal_eigenpairs", (), threads, reduced, n, target, shared=8 * (2 + WARP) * n)
        return found[0], transposed(found[1])

    def _jacobi_svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        xp = self.xp
        count, n, _ = matrices.shape
        values = xp.empty((count, n))
        left, right = xp.empty(matrices.shape), xp.empty(matrices.shape)
        # Shared memory takes the rotations, then the matrix, then the vectors, as far as they fit.
        needs = np.cumsum([4 * ((n + 1) // 2), n * n, 2 * n * n])
        staged = int((needs <= _shared_doubles()).sum())
        scratch = xp.empty(matrices.shape) if staged == 1 else None
        given = copied(matrices), n, scratch, staged == 3
        found = values, left, right, self._failure_flag()
        launch("jacobi", (), count * THREADS, given, found, shared=8 * int(needs[staged - 1]))
        return transposed(left), values, transposed(right)

    def _failure_flag(self) -> Array:
        if self._failed is None:
            self._failed = self.xp.zeros(1, np.int32)
        return self._failed


def _shared_doubles() -> int:
    return most_shared_bytes() // 8


@fused
def _without_zero_matrices(matrices: Array) -> tuple[Array, Array]:
    """Return the matrices with the identity added to any that is zero, and a mask of those.

    cuSOLVER has returned NaN for the zero matrix (CuPy issue 6539).
    """
    zero = np.abs(matrices).max(axis=2).max(axis=1, keepdims=True) == 0
    return matrices + zero[:, None] * np.eye(matrices.shape[1], like=matrices), zero


@fused
def _unshifted(values: Sequence[Array], shifts: Array) -> Array:
    return np.stack([own - shift for own, shift in zip(values, shifts, strict=True)])


def _stacked(parts: Sequence[Array]) -> Array:
    return parts[0][None] if len(parts) == 1 else fused(np.stack)(parts)
