"""The CUDA primitives on whole matrices, panels and small matrices. See protocol.py."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array, Batch, Sparse, offsets_of
from . import runtime
from .kernels import SHARED_BYTES, THREADS, WARP, Launcher

TILE = 64
"""kTile of tile.cuh."""
_CHUNK = 256  # kChunk of sparse_product.cu.
# cuSPARSE's product has returned zeros past this many rows (CuPy issue 9850).
CUSPARSE_MOST_ROWS = 65535 * 16
_SUM_RUN, _BAND_ROWS, _GRAM_ROWS = 4096, 512, 512


def tiles_across(size: int) -> int:
    return -(-size // TILE)


def flat(values: Array) -> Array:
    """In memory order."""
    return (values.T if values.flags.f_contiguous else values).ravel()


def strides(matrix: Array) -> tuple[int, int]:
    """In entries, within `flat(matrix)`."""
    return (1, matrix.shape[0]) if matrix.flags.f_contiguous else (matrix.shape[1], 1)


class DensePrimitives:
    def __init__(self, gpu: int) -> None:
        self.name = f"cuda:{gpu}"
        self.gpu: int | None = gpu
        self.xp, self._cupyx, self._sparse = runtime.libraries()
        self._launch = Launcher(self.xp, gpu)
        self._plans: WeakKeyDictionary[Batch, dict[int, tuple[Array, Array, int]]]
        self._plans = WeakKeyDictionary()
        self._latest: tuple[Any, Any] = None, None

    @contextmanager
    def running(self, *, calls_user_code: bool = False) -> Iterator[None]:
        # The stream is left alone, so everything runs on the caller's. cuSOLVER fails silently
        # unless told otherwise.
        with self.xp.cuda.Device(self.gpu), self._cupyx.errstate(linalg="raise"):
            yield

    def _derived(self, matrix: Array | Sparse, derive: Callable[[Any], Any]) -> Array | Sparse:
        """Another layout of the matrix, kept until a different matrix needs one."""
        if self._latest[0] is not matrix:
            self._latest = matrix, derive(matrix)
        return self._latest[1]

    def free_bytes(self) -> int:
        cached = self.xp.get_default_memory_pool()
        free = int(self.xp.cuda.runtime.memGetInfo()[0] + cached.free_bytes())
        return min(free, cached.get_limit() - cached.used_bytes()) if cached.get_limit() else free

    def load(self, matrix: Any) -> Array | Sparse:
        return runtime.to_device(matrix)

    def to_host(self, array: Array) -> Any:
        return runtime.to_host(array)

    def collected(self, panel: Array) -> Array:
        return panel

    def sum_squares(self, values: Array) -> float:
        return float(self._run_sums(flat(values), None, _SUM_RUN, None, squared=True).sum())

    def column_moments(self, matrix: Array | Sparse) -> tuple[Array, Array]:
        m = matrix.shape[0]
        columns = self.transpose(matrix)
        mean = self._row_sums(columns, None, squared=False) / m
        squares = self._row_sums(columns, mean, squared=True)
        if runtime.is_device_sparse(matrix):
            squares += (m - self.xp.diff(columns.indptr)) * mean**2
        return mean, squares

    def _row_sums(self, matrix: Array | Sparse, centres: Array | None, *, squared: bool) -> Array:
        """Of the stored entries' deviations from their row's centre, or of their squares."""
        if runtime.is_device_sparse(matrix):
            return self._run_sums(matrix.data, matrix.indptr, 0, centres, squared=squared)
        m, n = matrix.shape
        if matrix.flags.c_contiguous:
            return self._run_sums(matrix.ravel(), None, n, centres, squared=squared)
        bands = self.xp.empty((-(-n // _BAND_ROWS), m))
        self._launch(
            "band_sums",
            (matrix.dtype,),
            bands.size,
            matrix.T,
            n,
            m,
            _BAND_ROWS,
            centres,
            squared,
            bands,
        )
        return bands.sum(axis=0)

    def _run_sums(
        self,
        values: Array,
        starts: Array | None,
        length: int,
        centres: Array | None,
        *,
        squared: bool,
    ) -> Array:
        runs = -(-values.size // length) if starts is None else len(starts) - 1
        sums, types = self.xp.empty(runs), (values.dtype, "int" if starts is None else starts.dtype)
        self._launch(
            "run_sums",
            types,
            runs * WARP,
            values,
            values.size,
            starts,
            length,
            runs,
            centres,
            squared,
            sums,
        )
        return sums

    def column_range(self, panel: Array) -> Array:
        return self.xp.stack([panel.min(axis=0), panel.max(axis=0)])

    def is_symmetric(self, matrix: Sparse) -> bool:
        other = self.transpose(matrix)
        same = [
            (getattr(matrix, p) == getattr(other, p)).all() for p in ("indptr", "indices", "data")
        ]
        return bool(same[0] & same[1] & same[2])

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        out = self.xp.empty((rows, width), dtype)
        counters = rows * -(-width // 4)
        self._launch(
            "gaussian",
            (out.dtype,),
            counters,
            np.uint64(seed),
            stream,
            corner[0],
            corner[1] // 4,
            rows,
            width,
            out,
        )
        return out

    def transpose(self, matrix: Array | Sparse) -> Array | Sparse:
        if not runtime.is_device_sparse(matrix):
            return matrix.T
        # A copy, since cuSPARSE's transposed product may vary more from run to run.
        flipped = matrix.T.tocsr()
        flipped.has_canonical_format = True
        return flipped

    def product(self, matrix: Array | Sparse, panel: Array, scale: float = 1.0) -> Array:
        if runtime.is_device_sparse(matrix) and max(matrix.shape) > CUSPARSE_MOST_ROWS:
            return self._csr_product(
                (matrix.indptr, matrix.indices, matrix.data), panel, scale=scale
            )
        # One pass both scales the result and undoes cuSPARSE's Fortran order.
        out = self.xp.empty((matrix.shape[0], panel.shape[1]), panel.dtype)
        return self.xp.multiply(matrix @ panel, scale, out=out)

    def _csr_product(
        self,
        csr: tuple[Array, Array, Array],
        panel: Array,
        *,
        scale: float = 1.0,
        rows: range | None = None,
        tables: tuple[Array | None, int, Array | None] = (None, 0, None),
        local_rows: Array | None = None,
        out: Array | None = None,
    ) -> Array:
        """Launches sparse_product.cu, which says what the arguments mean."""
        xp, width, types = self.xp, panel.shape[1], (panel.dtype, csr[1].dtype)
        rows = range(len(csr[0]) - 1) if rows is None else rows
        out = xp.empty((len(rows), width), panel.dtype) if out is None else out
        partial = xp.empty((-(-len(csr[1]) // _CHUNK), width), panel.dtype)
        inputs = (*csr, rows.start, len(rows), *tables, panel, width, partial)
        self._launch("chunk_products", types, len(partial) * WARP, *inputs)
        self._launch(
            "row_products", types, len(rows) * WARP, *inputs, local_rows, float(scale), out
        )
        return out

    def _plan(self, batch: Batch, piece_rows: int) -> tuple[Array, Array, int]:
        """The blocks' offsets and first pieces on the device, and the number of pieces."""
        plans = self._plans.setdefault(batch, {})
        if piece_rows not in plans:
            first_pieces = offsets_of(-(-batch.sizes // piece_rows))
            both = self.xp.asarray(np.stack([batch.offsets, first_pieces]))
            plans[piece_rows] = both[0], both[1], int(first_pieces[-1])
        return plans[piece_rows]

    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        out = self.xp.zeros((len(batch), x.shape[1], y.shape[1]))
        self._add_gram(batch, x, None, y, out)
        return out

    def _add_gram(self, batch: Batch, x: Array, x_rows: Array | None, y: Array, out: Array) -> None:
        height, width = x.shape[1], y.shape[1]
        # Pieces grow with the panels, so that their partial results stay smaller than a panel.
        piece_rows = max(_GRAM_ROWS, 4 * min(height, width), 2 ** (batch.rows // 2048).bit_length())
        offsets, first_pieces, pieces = self._plan(batch, piece_rows)
        partial = self.xp.empty((pieces, height, width))
        blocks = pieces * tiles_across(height) * tiles_across(width)
        self._launch(
            "gram_pieces",
            (y.dtype,),
            blocks * THREADS,
            offsets,
            first_pieces,
            len(batch),
            piece_rows,
            x,
            x_rows,
            height,
            y,
            width,
            partial,
        )
        self._launch(
            "sum_pieces", (), out.size, first_pieces, len(batch), height * width, partial, out
        )

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        dtype, width = panels[0].dtype, matrices[0].shape[2]
        out = self.xp.empty((batch.rows, width), dtype) if add_to is None else add_to
        offsets, first_pieces, pieces = self._plan(batch, TILE)
        for term, (panel, stack) in enumerate(zip(panels, matrices, strict=True)):
            self._launch(
                "rotate",
                (dtype,),
                pieces * tiles_across(width) * THREADS,
                offsets,
                first_pieces,
                len(batch),
                panel,
                panel.shape[1],
                self.xp.ascontiguousarray(stack, dtype),
                width,
                term > 0 or add_to is not None,
                out,
            )
        return out

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        count, n, _ = grams.shape
        factors, inverses = self.xp.empty(grams.shape), self.xp.empty(grams.shape)
        staged = 8 * n * n <= SHARED_BYTES
        self._launch(
            "cholesky",
            (),
            count * THREADS,
            self.xp.ascontiguousarray(grams),
            n,
            staged,
            factors,
            inverses,
            shared=8 * n * n * staged,
        )
        return factors, inverses

    # One matrix would keep a single thread block busy, so cuSOLVER takes that case.
    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if len(matrices) == 1:
            values, vectors = self.xp.linalg.eigh(matrices[0])
            return values[None], vectors[None]
        _, values, vectors = self._jacobi(matrices, symmetric=True)
        return values, vectors

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        if len(matrices) == 1:
            u, s, vt = self.xp.linalg.svd(matrices[0])
            return u[None], s[None], vt.T[None]
        u, values, v = self._jacobi(matrices, symmetric=False)
        return self.xp.where(values[:, None] < 0, -u, u), self.xp.abs(values), v

    def _jacobi(self, matrices: Array, *, symmetric: bool) -> tuple[Array, Array, Array]:
        xp, (count, n, _) = self.xp, matrices.shape
        values, right = xp.empty((count, n)), xp.empty(matrices.shape)
        left = right if symmetric else xp.empty(matrices.shape)
        rotations = 32 * ((n + 1) // 2)
        if rotations > SHARED_BYTES:
            raise ValueError(
                f"Blocks need {n} x {n} eigenproblems, too large for the GPU; lower the rank."
            )
        staged = rotations + 8 * n * n <= SHARED_BYTES
        self._launch(
            "jacobi",
            (str(symmetric).lower(),),
            count * THREADS,
            matrices.copy(),
            n,
            staged,
            values,
            None if symmetric else left,
            right,
            shared=rotations + 8 * n * n * staged,
        )
        if xp.isnan(values).any():
            raise np.linalg.LinAlgError(
                "The Jacobi sweeps did not converge; please report this input."
            )
        return left.swapaxes(1, 2), values, right.swapaxes(1, 2)
