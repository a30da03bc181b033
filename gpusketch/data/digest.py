"""A checksum of a sparse matrix's entries."""

import numpy as np

from ..backends.structures import Array


def digest(entries: tuple[Array, Array, Array]) -> int:
    """Return a 64-bit checksum of (rows, columns, values), whose indices must be 64-bit.

    It is the sum of the entries' hashes, so their order does not matter.
    """
    mixed = np.zeros(len(entries[0]), np.uint64)
    for part in (entries[0], entries[1], entries[2].astype(np.float64)):
        mixed = (mixed ^ part.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())
