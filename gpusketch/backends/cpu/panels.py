"""The CPU primitives on ragged batches of panels, and on their small matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..qr import MAX_FINAL_AMPLIFICATION, Padding, Pass, limits_of_pass
from ..structures import Array, Batch
from .native import Native, aligned

# Up to this order LAPACK takes no longer over an eigenproblem or an SVD than calling ours does.
_MOST_LAPACK_EIGH = 12
_MOST_LAPACK_SVD = 24
# Our eigensolver errs by roundings of the largest value. Beyond this range that takes a small
# value's digits, which LAPACK keeps if the matrix is graded.
_MOST_EIGH_RANGE = 1e11
# An SVD by way of M'M must leave no more than this many roundings of the largest value.
_SVD_ROUNDINGS = 32
# With rows this long, it pays that the `gram` kernel leaves out half of a symmetric result.
_LEAST_SYMMETRIC_BYTES = 512


class CpuPanels(Native):
    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        # The kernel vectorises along the second panel's rows, so a much wider panel goes second.
        if 2 * y.shape[1] < x.shape[1]:
            return np.ascontiguousarray(self.gram(batch, y, x).swapaxes(1, 2))
        out = np.empty((len(batch), x.shape[1], y.shape[1]))
        self._kernels.gram(batch.offsets, x, y, out, self._threads)
        return out

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        first = panels[0]
        shape = batch.rows, matrices[0].shape[2]
        if add_to is not None:
            out = add_to
        elif overwrite and first.shape == shape:
            out = first
        else:
            out = self._empty(shape, first.dtype)
        stacks = [aligned(stack, first.dtype) for stack in matrices]
        self._kernels.rotate(
            batch.offsets, list(panels), stacks, add_to is not None, out, self._threads
        )
        return out

    def qr_pass(
        self,
        batch: Batch,
        panel: Array,
        against: Sequence[Array] = (),
        padding: Padding | None = None,
        rough: bool = False,
    ) -> Pass:
        width = panel.shape[1]
        if padding is None and len(batch) == 1 and width * panel.itemsize < _LEAST_SYMMETRIC_BYTES:
            limits = *limits_of_pass(panel.dtype, width, rough), MAX_FINAL_AMPLIFICATION
            factors = np.empty((1, width, width)), np.empty((1, width, width))
            found = self._kernels.qr_pass(panel, list(against), limits, *factors, self._threads)
            if not math.isnan(found):
                return Pass(panel, *factors, 0.0 if rough else found)
        return super().qr_pass(batch, panel, against, padding, rough)

    def lanczos_step(
        self, batch: Batch, image: Array, basis: Sequence[Array], coupling: Array
    ) -> tuple[Array, Pass]:
        if len(batch) > 1:
            return super().lanczos_step(batch, image, basis, coupling)
        width = image.shape[1]
        limits = *limits_of_pass(image.dtype, width, False), MAX_FINAL_AMPLIFICATION
        corner, *factors = np.empty((3, 1, width, width))
        given = image, list(basis), np.ascontiguousarray(coupling), limits
        found = self._kernels.lanczos_step(*given, corner, *factors, self._threads)
        if math.isnan(found):
            return corner, super().qr_pass(batch, image, basis)
        return corner, Pass(image, factors[0], factors[1], found)

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        factors, inverses = np.empty((2, *grams.shape))
        self._kernels.cholesky(np.ascontiguousarray(grams), factors, inverses, self._threads)
        return factors, inverses

    def eigh(self, matrices: Array, count: int | None = None) -> tuple[Array, Array]:
        blocks, n, _ = matrices.shape
        if n <= _MOST_LAPACK_EIGH:
            return super().eigh(matrices)
        count = min(count or n, n)
        values, vectors = np.empty((blocks, count)), np.empty((blocks, n, count))
        self._kernels.eigenpairs(np.ascontiguousarray(matrices), values, vectors, self._threads)
        for b, magnitudes in enumerate(np.abs(values)):
            # The values are NaN if the kernel's result failed its check.
            if not magnitudes.max() / _MOST_EIGH_RANGE < magnitudes.min():
                all_values, all_vectors = super().eigh(matrices[b])
                leading = np.argsort(-np.abs(all_values), kind="stable")[:count]
                values[b], vectors[b] = all_values[leading], all_vectors[:, leading]
        return values, vectors

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        found = self._svd_by_gram(matrices) if matrices.shape[1] > _MOST_LAPACK_SVD else None
        return found or super().svd(matrices)

    def _svd_by_gram(self, matrices: Array) -> tuple[Array, Array, Array] | None:
        """Return the SVDs from the threaded kernels, or None if LAPACK would be more accurate.

        V holds the eigenvectors of M'M, and M V = U R. That is an SVD if R is diagonal to rounding,
        which it is unless the values span a wide range.
        """
        blocks, n, _ = matrices.shape
        batch = Batch([n] * blocks)
        rows = np.ascontiguousarray(matrices).reshape(-1, n)
        grams = self.gram(batch, rows, rows)
        squares = grams.diagonal(axis1=1, axis2=2)
        if not (squares.min(axis=1) * (8 * _SVD_ROUNDINGS) ** 2 > squares.max(axis=1)).all():
            return None
        v = self.eigh(grams)[1]
        done = self.qr_pass(batch, self.rotate(batch, [rows], [v]))
        s = done.triangle.diagonal(axis1=1, axis2=2).copy()
        done.triangle.reshape(blocks, -1)[:, :: n + 1] = 0
        allowed = _SVD_ROUNDINGS * np.finfo(np.float64).eps * s.max(axis=1)
        diagonal = (np.abs(done.triangle).max(axis=(1, 2)) <= allowed).all()
        if not diagonal or done.amplification > MAX_FINAL_AMPLIFICATION:
            return None
        return done.q.reshape(matrices.shape), s, v
