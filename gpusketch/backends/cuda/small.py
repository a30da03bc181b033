"""The CUDA primitives on stacks of small matrices. See protocol.py."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..structures import Array
from .base import OnGpu
from .kernels import THREADS, launch, most_shared_bytes


class SmallPrimitives(OnGpu):
    _unconverged: Array | bool = False
    """On the device, so that a job waits for it only once."""

    @contextmanager
    def running(self, *, calls_user_code: bool = False) -> Iterator[None]:
        with super().running():
            yield
            if self._unconverged:
                raise np.linalg.LinAlgError(
                    "The Jacobi sweeps did not converge; please report this input."
                )

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        count, n, _ = grams.shape
        found = self.xp.empty(grams.shape), self.xp.empty(grams.shape)
        staged = 8 * n * n <= most_shared_bytes()
        given = self.xp.ascontiguousarray(grams), n, staged
        launch("cholesky", (), count * THREADS, given, found, shared=8 * n * n * staged)
        return found

    # One matrix would keep a single thread block busy, so cuSOLVER takes that case.
    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if len(matrices) > 1:
            return self._jacobi(matrices, symmetric=True)[1:]
        # cuSOLVER has answered the zero matrix with NaN (CuPy issue 6539).
        zero = ~matrices.any()
        values, vectors = self.xp.linalg.eigh(matrices[0] + zero * self.xp.eye(matrices.shape[1]))
        return (values - zero)[None], vectors[None]

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        if len(matrices) == 1:
            u, s, vt = self.xp.linalg.svd(matrices[0])
            return u[None], s[None], vt.T[None]
        u, values, v = self._jacobi(matrices, symmetric=False)
        return self.xp.where(values[:, None] < 0, -u, u), self.xp.abs(values), v

    def _jacobi(self, matrices: Array, *, symmetric: bool) -> tuple[Array, Array, Array]:
        xp, (count, n, _), room = self.xp, matrices.shape, most_shared_bytes() // 8
        values, right = xp.empty((count, n)), xp.empty(matrices.shape)
        left = right if symmetric else xp.empty(matrices.shape)
        # In doubles. Shared memory takes as many of these three as fit.
        kept = n * (n + 1) // 2 if symmetric else n * n
        needs = np.cumsum([4 * ((n + 1) // 2), kept, n * n * (2 - symmetric)])
        if not (staged := int((needs <= room).sum())):
            raise ValueError(
                f"Blocks need {n} x {n} eigenproblems, too large for the GPU; lower the rank."
            )
        scratch = xp.empty((count, kept)) if staged == 1 else None
        given = xp.ascontiguousarray(matrices), n, scratch, staged == 3
        found, shared = (values, None if symmetric else left, right), 8 * int(needs[staged - 1])
        launch("jacobi", (str(symmetric).lower(),), count * THREADS, given, found, shared=shared)
        self._unconverged = xp.isnan(values).any() | self._unconverged
        return left.swapaxes(1, 2), values, right.swapaxes(1, 2)
