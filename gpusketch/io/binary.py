"""NumPy, SciPy and MATLAB files."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..archive import MANIFEST
from ..inputs.convert import check_indices
from ..inputs.limits import check_fits
from .dataset import Dataset, ReadOptions


def read_npy(file: IO[bytes]) -> Dataset:
    return Dataset(_array(file), "NumPy array")


def _array(file: IO[bytes]) -> Any:
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("the array holds Python objects, which only pickle could read")
    check_fits(
        f"An array of shape {shape}", math.prod(shape) * dtype.itemsize, "Stream it instead."
    )
    flat = np.empty(math.prod(shape), dtype)
    room, filled = flat.view(np.uint8).data, 0
    while filled < len(room) and (count := file.readinto(room[filled : filled + 2**26])):  # type: ignore[attr-defined]
        filled += count
    if filled < len(room):
        raise ValueError(
            f"the file ends {len(room) - filled:,} bytes short of its array of shape {shape}"
        )
    return flat.reshape(shape, order="F" if fortran else "C")


def read_npz(file: IO[bytes], options: ReadOptions) -> Dataset:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if MANIFEST in names:
            raise ValueError("this is a saved result, not a matrix; open it with gpusketch.load")
        if not all(name.endswith(".npy") for name in names):
            raise ValueError(
                "this is a spreadsheet or an archive of several files; save or unpack the table "
                "as CSV"
            )
        check_fits("This archive", sum(member.file_size for member in archive.infolist()))
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            file.seek(0)
            return Dataset(as_checked_csr(sp.load_npz(file)), "SciPy sparse matrix")
        return _chosen(
            {name[:-4]: _array(archive.open(name)) for name in names}, "NumPy archive", options
        )


def read_matlab(content: bytes, options: ReadOptions) -> Dataset:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's 7.3 format is not supported; save it again with -v7")
    try:
        variables = loadmat(io.BytesIO(content), spmatrix=False)
    except (MatReadError, TypeError, IndexError) as error:
        raise ValueError(f"a damaged MATLAB file: {error}") from error
    arrays = {
        name: array for key, value in variables.items() for name, array in _fields(key, value)
    }
    return _chosen(arrays, "MATLAB file", options)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif hasattr(value, "shape"):
        yield name, value


def _chosen(arrays: dict[str, Any], kind: str, options: ReadOptions) -> Dataset:
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
    matrices = {name: array for name, array in numeric.items() if array.ndim == 2}
    if not matrices or options.key not in (None, *matrices):
        raise ValueError(
            f"no matrix{f' named {options.key!r}' * bool(options.key)} among {sorted(arrays)}"
        )
    settled = options.key or ("Problem.A" if "Problem.A" in matrices else None)
    key = settled or max(matrices, key=lambda name: math.prod(matrices[name].shape))
    matrix = matrices[key]
    dataset = Dataset(
        as_checked_csr(matrix) if sp.issparse(matrix) else matrix, kind, notes=[f"took {key}"]
    )
    others = [name for name, array in matrices.items() if name != key and min(array.shape) > 1]
    if others and not settled:
        dataset.notes.clear()
        dataset.doubts.append(
            f"took the largest matrix, {key}, not {', '.join(others)}; "
            f"{options.spell('key', others[0])} picks another"
        )
    vectors = [
        array
        for array in numeric.values()
        if isinstance(array, np.ndarray)
        and array is not matrix
        and array.size == matrix.shape[0] in array.shape
    ]
    dataset.labels = vectors[0].ravel() if len(vectors) == 1 else None
    return dataset


def as_checked_csr(matrix: Any) -> Any:
    check_indices(matrix, "The file")
    check_fits(f"A sparse matrix of shape {matrix.shape}", 8 * matrix.shape[0])
    return sp.csr_array(matrix)
