"""The reference primitives that sparsify and sample. They mirror kernels/common/sampling.h."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..structures import BIN_SHIFT, BINS, Array, HostInts, KeepRule, Operand, Sparse, chunks
from . import philox


class NumpySketches:
    def magnitude_histogram(self, values: Array) -> HostInts:
        histogram = np.zeros((2, BINS), np.int64)
        for rows in chunks(len(values), values[:1].size):
            bins, low_bits = np.divmod(
                _magnitudes(values[rows]).view(np.uint32).ravel(), 1 << BIN_SHIFT
            )
            histogram[0] += np.bincount(bins, minlength=BINS)
            histogram[1] += np.bincount(bins, low_bits, BINS).astype(np.int64)
        return histogram

    def sparsify(
        self, matrix: Operand, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        m = matrix.shape[0]
        parts = []
        for rows in chunks(m, matrix.size // m):
            part = sp.coo_array(matrix[rows])
            row = part.row.astype(np.int64) + rows.start + first_row
            draws = np.choose(part.col % 4, philox.sketch_words(seed, stream, row, part.col // 4))
            with np.errstate(over="ignore", under="ignore"):
                x = np.minimum(_magnitudes(part.data) * np.float32(rule.linear), 1)
                p = np.maximum(
                    np.maximum(x, x * x * np.float32(rule.quadratic)), np.float32(rule.constant)
                )
            # `last` is the largest 31-bit draw that keeps the entry. Dividing by the probability
            # as it was rounded leaves no bias.
            last = np.minimum(np.floor(p.astype(np.float64) * 2**31), 2**31 - 1)
            kept = draws >> 1 <= last
            values = (part.data[kept] * (2**31 / (last[kept] + 1))).astype(matrix.dtype)
            parts.append(sp.csr_array((values, (part.row[kept], part.col[kept])), part.shape))
        return sp.vstack(parts, "csr")

    def squared_norms(self, matrix: Operand, axis: int, unit: float) -> Array:
        m = matrix.shape[0]
        norms = np.zeros(matrix.shape[axis], np.int64)
        for rows in chunks(m, matrix.size // m):
            part = matrix[rows]
            values = part.data if sp.issparse(part) else part
            squares = np.rint(np.square(values, dtype=np.float64) * unit).astype(np.int64)
            if sp.issparse(part):
                squares = sp.csr_array((squares, part.indices, part.indptr), part.shape)
            if axis:
                norms += squares.sum(axis=0)
            else:
                norms[rows] += squares.sum(axis=1)
        return norms

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        running = np.cumsum(weights)
        low, high, _, _ = (
            words.astype(object) for words in philox.sketch_words(seed, stream, np.arange(count), 0)
        )
        # Scale each 64-bit draw to [0, total weight). Python's integers hold the 128-bit product.
        points = ((high << 32 | low) * int(running[-1])) >> 64
        return np.searchsorted(running, points.astype(np.int64), "right")

    def gather(self, matrix: Operand, axis: int, chosen: Array, scales: Array) -> Operand:
        scales = scales.astype(matrix.dtype)
        if not sp.issparse(matrix):
            taken = matrix[:, chosen] * scales if axis else matrix[chosen] * scales[:, None]
            return np.ascontiguousarray(taken)
        taken = matrix[:, chosen] if axis else matrix[chosen]
        taken.data *= scales[taken.indices] if axis else np.repeat(scales, np.diff(taken.indptr))
        taken.sort_indices()
        return taken


def _magnitudes(values: Array) -> Array:
    """Return |values| in float32. GPUs flush subnormals, so no nonzero result is subnormal."""
    with np.errstate(over="ignore", under="ignore"):
        floored = np.maximum(np.abs(values).astype(np.float32), np.finfo(np.float32).tiny)
    return np.ascontiguousarray(np.abs(np.where(values == 0, 0, floored)))
