"""Cache-aligned host arrays whose memory is recycled within a job."""

from __future__ import annotations

import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array

CACHE_LINE = 64
# Smaller arrays have too few pages to fault in for pooling to repay its bookkeeping.
_MIN_POOLED_BYTES = 1 << 18
# An idle buffer is reused only if it wastes at most this fraction of the size that is asked for.
_MAX_WASTE = 1 / 3


class BufferPool:
    """Allocates arrays, and reuses the memory of those that are no longer referenced.

    Faulting in the pages of a fresh panel costs as much as a product with it.
    """

    def __init__(self) -> None:
        self._idle: list[Array] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an uninitialised array. A large one starts on a cache-line boundary."""
        count = math.prod(shape)
        size = count * np.dtype(dtype).itemsize + CACHE_LINE
        if size < _MIN_POOLED_BYTES:
            return np.empty(shape, dtype)
        buffer = self._take(size)
        # Going through a memoryview makes `flat` the base of all views, so it dies with the last.
        flat = np.frombuffer(buffer.data, dtype, count, -buffer.ctypes.data % CACHE_LINE)
        weakref.finalize(flat, _give_back, weakref.ref(self), buffer).atexit = False
        return flat.reshape(shape)

    def release(self) -> None:
        """Free the idle buffers."""
        self._idle.clear()

    def _take(self, size: int) -> Array:
        """Return a buffer of at least `size` bytes, which is an idle one if any fits."""
        for place, buffer in enumerate(self._idle):
            if size <= len(buffer) <= size + _MAX_WASTE * size:
                return self._idle.pop(place)
        self.release()  # Idle buffers must not add to the peak memory use.
        return np.empty(size, np.uint8)


def _give_back(owner: weakref.ref[BufferPool], buffer: Array) -> None:
    if (pool := owner()) is not None:
        pool._idle.append(buffer)
