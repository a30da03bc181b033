"""Cache-aligned host arrays whose memory is recycled within a job."""

from __future__ import annotations

import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array

_CACHE_LINE = 64
_WORTH_KEEPING = 1 << 18


class BufferPool:
    """Faulting in a fresh panel costs as much as a product with it, so dead ones are reused."""

    def __init__(self) -> None:
        self._idle: list[Array] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        count = math.prod(shape)
        size = count * np.dtype(dtype).itemsize + _CACHE_LINE
        if size < _WORTH_KEEPING:
            return np.empty(shape, dtype)
        buffer = self._take(size)
        # Through a memoryview, `flat` becomes the base of every view, and so dies with the last.
        flat = np.frombuffer(buffer.data, dtype, count, -buffer.ctypes.data % _CACHE_LINE)
        weakref.finalize(flat, _give_back, weakref.ref(self), buffer).atexit = False
        return flat.reshape(shape)

    def release(self) -> None:
        self._idle.clear()

    def _take(self, size: int) -> Array:
        for place, buffer in enumerate(self._idle):
            if size <= len(buffer) <= size + size // 3:
                return self._idle.pop(place)
        self.release()  # Idle buffers must not raise the peak.
        return np.empty(size, np.uint8)


def _give_back(owner: weakref.ref[BufferPool], buffer: Array) -> None:
    if (pool := owner()) is not None:
        pool._idle.append(buffer)
