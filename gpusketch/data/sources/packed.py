"""Large arrays of 8-bit integers or 16-bit floats, which are widened a chunk at a time."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ...backends import sequential
from ...backends.chunked import ChunkedBackend
from ...backends.cuda import runtime
from ...backends.fused import copied
from ...backends.indexing import taken
from ...backends.protocol import Backend
from ...backends.sequential import SequentialRows
from ...backends.structures import PACKINGS, Array, HostInts, Operand, chunks
from ..convert import is_dask, is_sparse
from ..work import Estimate
from .source import Needs, Source, within_reach

# A widened chunk or sample may take this share of the input's own memory.
_WIDENED_SHARE = 1 / 16
_FLOAT32 = np.dtype(np.float32)


def packing_of(given: Any) -> str | None:
    """Return the name of a dense array's dtype, if it is short and too large to widen whole."""
    dtype = getattr(given, "dtype", None)
    name = str(dtype).removeprefix("torch.")
    is_array = isinstance(given, np.ndarray) or hasattr(type(given), "__dlpack__")
    if name not in PACKINGS or not is_array or len(given.shape) != 2:
        return None
    if isinstance(given, np.ma.MaskedArray) or is_sparse(given) or is_dask(given):
        return None
    if "sparse" in str(getattr(given, "layout", "")):
        return None
    return name if 4 * given.shape[0] * given.shape[1] > sequential.CHUNK_BYTES else None


class Packed(Source):
    """Such input in memory, in a memory-mapped file or on a GPU. The arithmetic is in float32."""

    def __init__(self, given: Any, name: str, packing: str) -> None:
        super().__init__(given, name)
        self._packing = packing
        self._on_disk = isinstance(given, np.memmap)

    def backend(self, device: str, needs: Needs, work: Estimate | None) -> Backend:
        # Keep "auto" from choosing a GPU for a file, which would be copied to it on every pass.
        return super().backend(device, needs, None if self._on_disk else work)

    def through(self, backend: Backend, device: str, needs: Needs) -> Backend:
        return ChunkedBackend(backend)

    def read(self, backend: Backend, needs: Needs) -> Operand:
        assert isinstance(backend, ChunkedBackend)
        bits = self._bits(backend)
        # A smaller chunk would not repay its calls, and a larger one would gain nothing.
        least, most = sequential.CHUNK_BYTES // 8, 4 * sequential.CHUNK_BYTES
        room = int(np.clip(_WIDENED_SHARE * bits.nbytes, least, most))
        return _rows(
            backend.inner, self._packing, room, bits if self._on_disk else backend.load(bits)
        )

    def export(self, array: Any) -> Any:
        """Return a result as `Source` does. Integer input gives float64, whatever its size."""
        if "int" in self._packing and getattr(array, "dtype", None) == _FLOAT32:
            array = copied(array, np.float64)
        return super().export(array)

    def _bits(self, backend: Backend) -> Array:
        """Return the input's memory as the integers that `Backend.widened` takes."""
        given = self.given
        if self._packing == "bfloat16" and hasattr(given, "detach"):  # NumPy lacks this dtype.
            given = given.detach().view(sys.modules["torch"].int16)
        return within_reach(backend, given, self.name).view(PACKINGS[self._packing])


def _rows(
    backend: Backend, packing: str, room: int, bits: Array, chosen: HostInts | None = None
) -> SequentialRows:
    """Return the array, or its chosen rows, as widened chunks of `room` bytes."""
    width = bits.shape[1]

    def packed(rows: slice | HostInts) -> Array:
        rows = rows if chosen is None else chosen[rows]
        if isinstance(rows, slice) or runtime.gpu_of(bits) is None:
            return backend.load(bits[rows])
        return taken(bits, backend.load(rows))

    def subset(rows: HostInts) -> SequentialRows:
        if len(rows) * width * bits.itemsize <= room:
            return _rows(backend, packing, room, packed(rows))
        return _rows(backend, packing, room, bits, rows if chosen is None else chosen[rows])

    count = len(bits if chosen is None else chosen)
    return SequentialRows(
        backend,
        lambda rows: backend.widened(packed(rows), packing),
        list(chunks(count, width, room // _FLOAT32.itemsize)),
        width,
        _FLOAT32,
        sample_bytes=room,
        packed_subset=subset,
    )
