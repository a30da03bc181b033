"""Cache-aligned host arrays whose memory is recycled within a job."""

from __future__ import annotations

import math
import weakref
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ..structures import Array

CACHE_LINE = 64
# Smaller arrays have too few pages to fault in for pooling to repay its bookkeeping.
_MIN_POOLED_BYTES = 1 << 18
# An idle buffer is reused only if it wastes at most this fraction of the size that is asked for.
_MAX_WASTE = 1 / 3
# When a new buffer is needed, idle ones are freed until they take at most this much. A loop that
# keeps one new panel at each step then still reuses the memory of its temporary ones.
_MAX_IDLE_BYTES = 4 << 20


class BufferPool:
    """Allocates arrays, and reuses the memory of those that are no longer referenced.

    Faulting in the pages of a fresh panel costs as much as a product with it.
    """

    def __init__(self) -> None:
        self._idle: list[memoryview] = []
        self._lent: dict[int, weakref.ref[Array]] = {}
        """A reference to each array in use, whose callback gives its buffer back."""

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an uninitialised array. A large one starts on a cache-line boundary."""
        count = math.prod(shape)
        size = count * np.dtype(dtype).itemsize
        if size < _MIN_POOLED_BYTES:
            return np.empty(shape, dtype)
        buffer = self._take(size)
        # Going through a memoryview makes `flat` the base of all views, so it dies with the last.
        flat = np.frombuffer(buffer, dtype, count)
        self._lent[id(buffer)] = weakref.ref(flat, partial(_give_back, weakref.ref(self), buffer))
        return flat.reshape(shape)

    def _take(self, size: int) -> memoryview:
        """Return a buffer of at least `size` bytes, which is an idle one if any fits."""
        for place, buffer in enumerate(self._idle):
            if size <= len(buffer) <= size + _MAX_WASTE * size:
                return self._idle.pop(place)
        while sum(map(len, self._idle)) > _MAX_IDLE_BYTES:
            self._idle.pop(0)
        memory = np.empty(size + CACHE_LINE, np.uint8)
        return memory[-memory.ctypes.data % CACHE_LINE :].data


def _give_back(owner: weakref.ref[BufferPool], buffer: memoryview, _: object) -> None:
    if (pool := owner()) is not None:
        del pool._lent[id(buffer)]
        pool._idle.append(buffer)
