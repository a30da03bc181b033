"""Philox4x32-10 in NumPy: the reference for kernels/common/philox.h."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


def philox(counter: tuple[ArrayLike, ...], key: int) -> list[NDArray[np.uint32]]:
    """Return the four output words for four counter words, which broadcast against each other."""
    x, y, z, w = (np.asarray(word, dtype=np.uint64) for word in counter)
    for step in range(10):
        k0 = np.uint64((key + step * 0x9E3779B9) & 0xFFFFFFFF)
        k1 = np.uint64(((key >> 32) + step * 0xBB67AE85) & 0xFFFFFFFF)
        p0, p1 = np.uint64(0xD2511F53) * x, np.uint64(0xCD9E8D57) * z
        x, y, z, w = (p1 >> _HALF) ^ y ^ k0, p1 & _LOW, (p0 >> _HALF) ^ w ^ k1, p0 & _LOW
    return [word.astype(np.uint32) for word in (x, y, z, w)]


def sketch_words(
    seed: int, stream: int, rows: ArrayLike, quads: ArrayLike
) -> list[NDArray[np.uint32]]:
    """Return the random words of columns 4 * quad to 4 * quad + 3 in these rows of a sketch."""
    rows = np.asarray(rows, dtype=np.uint64)
    return philox((rows & _LOW, rows >> _HALF, quads, stream), seed)


def gaussians(
    seed: int, stream: int, rows: ArrayLike, first: int, width: int
) -> NDArray[np.float32]:
    """Return these rows of a standard normal sketch, by the Box-Muller transform.

    The result has `width` columns from column `first`, which must be a multiple of four.
    """
    quads = first // 4 + np.arange(-(-width // 4))
    words = sketch_words(seed, stream, np.asarray(rows)[:, None], quads)
    normals = []
    for radial, angular in (words[:2], words[2:]):
        radius = np.sqrt(-2 * np.log(((radial >> 8) | 1).astype(np.float32) * 2.0**-24))
        # The angle covers the right half of the circle, and the word's last bit mirrors it.
        angle = (angular.view(np.int32) >> 8).astype(np.float32) * (np.pi * 2.0**-24)
        normals += [np.where(angular & 1, -radius, radius) * np.cos(angle), radius * np.sin(angle)]
    return np.stack(normals, axis=-1).reshape(len(words[0]), -1)[:, :width]
