"""The .fvecs, .ivecs and .bvecs files of vector search: each row is its length and its values."""

from __future__ import annotations

import numpy as np

from ...core.limits import check_projected
from ..cells import Growing
from ..dataset import Dataset
from ..opening import Opened

VECTOR_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
_BLOCK_BYTES = 1 << 22  # Whole rows are read in blocks of about this size.
_MAX_LENGTH = 1 << 24  # A larger declared length means that the file has another format.


def read_vectors(source: Opened) -> Dataset:
    length = int.from_bytes(source.start[:4], "little")
    if not 0 < length <= _MAX_LENGTH:
        raise ValueError(f"row 1 declares {length:,} values, so this is no {source.suffix} file")
    record = np.dtype([("length", "<i4"), ("values", VECTOR_TYPES[source.suffix], (length,))])
    block_rows = 1 + _BLOCK_BYTES // record.itemsize
    matrix = Growing()
    seen = 0
    while content := source.file.read(block_rows * record.itemsize):
        rows = np.frombuffer(content, record, len(content) // record.itemsize)
        for row in np.flatnonzero(rows["length"] != length):
            raise ValueError(
                f"row {seen + row + 1} declares {rows['length'][row]:,} values, not {length:,}"
            )
        seen += len(rows)
        if len(content) % record.itemsize:
            raise ValueError(f"the file ends within row {seen + 1}")
        check_projected("Reading this file", seen * (record.itemsize - 4), source.share_read())
        matrix.extend(rows["values"], source.share_read())
    return Dataset(matrix.finish(), f"{source.suffix[1:]} file")
