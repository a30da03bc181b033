"""HDF5 files, including those of MATLAB 7.3, which stores its arrays transposed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.structures import Array
from ...core.limits import check_fits
from ..dataset import Dataset
from ..opening import Opened, optional, parsed_by_library
from .containers import Stored, chosen
from .single_cell import is_h5ad, read_h5ad, read_tenx_h5, tenx_groups

HDF5 = b"\x89HDF\r\n\x1a\n"
_MAX_DEPTH = 16  # Deeper groups are not searched, because links can form a cycle.


def read_hdf5(source: Opened) -> Dataset:
    is_matlab = source.start.startswith(b"MATLAB")
    kind = "MATLAB 7.3 file" if is_matlab else "HDF5 file"
    h5py = optional("h5py", f"{kind}s")
    with parsed_by_library(kind):
        try:
            file = h5py.File(source.seekable(), "r")
        except OSError as error:
            raise ValueError(f"a damaged {kind}: {error}") from error
        with file:
            if is_h5ad(file):
                return read_h5ad(file, source)
            if tenx_groups(file):
                return read_tenx_h5(file, source.options)
            arrays = {
                ("." if is_matlab else "/").join(path): array
                for path, array in _arrays(file, (), transposed=is_matlab)
            }
            return chosen(arrays, kind, source.options)


def _arrays(
    group: Any, path: tuple[str, ...], *, transposed: bool
) -> Iterator[tuple[tuple[str, ...], Stored]]:
    """Yield the path and description of each array under a group, without loading any."""
    for name, node in group.items():
        if name.startswith("#") or node is None:  # Skip MATLAB's own records and broken links.
            continue
        if "MATLAB_sparse" in node.attrs:
            sizes = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield (*path, name), Stored(sizes, True, partial(_matlab_sparse, node, sizes))
        elif not hasattr(node, "items"):
            shape = getattr(node, "shape", None) or ()
            is_numeric = node.dtype.kind in "biufc" and node.attrs.get("MATLAB_class") != b"char"
            load = partial(_dense, node, transposed=transposed)
            yield (*path, name), Stored(shape[::-1] if transposed else shape, is_numeric, load)
        elif len(path) < _MAX_DEPTH:
            yield from _arrays(node, (*path, name), transposed=transposed)


def _dense(node: Any, *, transposed: bool) -> Array:
    remedy = "In Python, pass the h5py data set itself, which is read in chunks."
    check_fits(f"An array of shape {node.shape}", node.nbytes, remedy)
    return node[()].T if transposed else node[()]


def _matlab_sparse(node: Any, shape: tuple[int, int]) -> Any:
    values, rows = (node[part][()] if part in node else np.zeros(0) for part in ("data", "ir"))
    return sp.csc_array((values, rows.astype(np.int64), node["jc"][()].astype(np.int64)), shape)
