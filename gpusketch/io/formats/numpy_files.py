"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ...core.limits import check_fits
from ..dataset import Dataset
from ..opening import Opened, parsed_by_library
from .containers import Stored, as_checked_csr, check_array_fits, chosen

NPY = b"\x93NUMPY"


def read_npy(source: Opened) -> Dataset:
    with parsed_by_library("NumPy file"):
        return Dataset(_array(source.file), "NumPy array")


def _array(file: IO[bytes]) -> Any:
    """Return the array in a .npy stream, checking before it is allocated that it fits in memory."""
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("the array holds Python objects, which only pickle could read")
    check_array_fits(shape, dtype, "Stream it instead.")
    flat = np.empty(math.prod(shape), dtype)
    buffer = flat.view(np.uint8).data
    filled = 0
    while filled < len(buffer):
        count = file.readinto(buffer[filled : filled + 2**26])  # type: ignore[attr-defined]
        if not count:
            break
        filled += count
    if filled < len(buffer):
        raise ValueError(
            f"the file ends {len(buffer) - filled:,} bytes short of its array of shape {shape}"
        )
    return flat.reshape(shape, order="F" if fortran else "C")


def read_npz(source: Opened) -> Dataset:
    file = source.seekable()
    with parsed_by_library("NumPy archive"), zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        check_fits("This archive", sum(member.file_size for member in archive.infolist()))
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            file.seek(0)
            return Dataset(as_checked_csr(sp.load_npz(file)), "SciPy sparse matrix")
        arrays = {name[:-4]: Stored.of(_array(archive.open(name))) for name in names}
        return chosen(arrays, "NumPy archive", source.options)
