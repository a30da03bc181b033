"""HDF5 files, including MATLAB 7.3's, which stores its arrays transposed, and loom and GCTX."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.structures import Array
from ..dataset import Dataset, ReadOptions
from ..opening import Opened, optional, parsed_by_library
from .annotated import is_anndata, read_anndata
from .containers import Stored, chosen
from .groups import as_names, is_group, loaded, nodes_under
from .tenx import read_tenx_h5, tenx_groups
from .virtual import check_sources, open_hdf5, unmapped_share

HDF5 = b"\x89HDF\r\n\x1a\n"
_GCTX_MATRIX = "0/DATA/0/matrix"
_LOOM_CELLS = "CellID", "obs_names", "cell_id", "Cell_ID", "barcode"
_LOOM_GENES = "Gene", "var_names", "gene_names", "GeneName", "Accession"
_SLAB_ENTRIES = 1 << 24  # A loom file's dense counts are made sparse in slabs of about this size.


def read_hdf5(source: Opened) -> Dataset:
    is_matlab = source.start.startswith(b"MATLAB")
    kind = "MATLAB 7.3 file" if is_matlab else "HDF5 file"
    h5py = optional("h5py", f"{kind}s")
    options = source.options
    with parsed_by_library(kind):
        try:
            # Only a file that is opened by its path can reach the other files that it links to.
            file = open_hdf5(source.path) if source.path else h5py.File(source.seekable(), "r")
        except OSError as error:
            raise ValueError(f"a damaged {kind}: {error}") from error
        with file:
            if is_anndata(file):
                return read_anndata(file, options, source.path or source.seekable())
            if tenx_groups(file):
                return read_tenx_h5(file, options)
            is_loom = all(name in file for name in ("matrix", "row_attrs", "col_attrs"))
            if is_loom and (options.key or "matrix").startswith(("matrix", "layers/")):
                return _read_loom(file, options)
            return _read_arrays(file, kind, options, is_matlab=is_matlab)


def _read_arrays(file: Any, kind: str, options: ReadOptions, *, is_matlab: bool) -> Dataset:
    doubts = []

    def dense(node: Any) -> Array:
        array = loaded(node)
        if share := unmapped_share(node):
            doubts.append(
                f"{share:.0%} of {node.name} has no source, and reads as {node.fillvalue}"
            )
        return array.T if is_matlab else array

    arrays: dict[str, Stored] = {}
    separator = "." if is_matlab else "/"
    for path, node in nodes_under(file):
        name = separator.join(path)
        if separator.join(path[:-1]) in arrays:  # It is a part of a sparse matrix.
            continue
        if "MATLAB_sparse" in node.attrs:
            sizes = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            arrays[name] = Stored(sizes, True, partial(_matlab_sparse, node, sizes))
        elif not is_group(node):
            shape = node.shape or ()
            is_numeric = node.dtype.kind in "biufc" and node.attrs.get("MATLAB_class") != b"char"
            arrays[name] = Stored(
                shape[::-1] if is_matlab else shape, is_numeric, partial(dense, node)
            )
    is_gctx = _GCTX_MATRIX in arrays and options.key in (None, _GCTX_MATRIX)
    dataset = chosen({_GCTX_MATRIX: arrays[_GCTX_MATRIX]} if is_gctx else arrays, kind, options)
    if is_gctx:  # The samples, which GCT calls columns, are stored as rows.
        dataset.row_names = _attribute(file.get("0/META/COL", {}), ("id",))
        dataset.col_names = _attribute(file.get("0/META/ROW", {}), ("id",))
    dataset.doubts += doubts
    return dataset


def _matlab_sparse(node: Any, shape: tuple[int, int]) -> Any:
    values, rows = (loaded(node[part]) if part in node else np.zeros(0) for part in ("data", "ir"))
    return sp.csc_array((values, rows.astype(np.int64), loaded(node["jc"]).astype(np.int64)), shape)


def _read_loom(file: Any, options: ReadOptions) -> Dataset:
    """Return a loom file's counts as CSR with cells as rows. It stores them dense, by genes."""
    keys = ["matrix", *(f"layers/{name}" for name in file.get("layers", ()))]
    key = options.key or "matrix"
    if key not in keys:
        raise ValueError(f"no matrix named {key!r} among {keys}")
    counts = file[key]
    check_sources(counts)
    genes, cells = counts.shape
    step = max(_SLAB_ENTRIES // max(genes, 1), 1)
    dtype = np.promote_types(counts.dtype, np.float32) if counts.dtype.kind == "f" else counts.dtype
    slabs = [
        sp.csr_array(counts[:, at : at + step].T.astype(dtype)) for at in range(0, cells, step)
    ]
    dataset = Dataset(
        sp.vstack(slabs, "csr"),
        "loom file",
        _attribute(file["col_attrs"], _LOOM_CELLS),
        _attribute(file["row_attrs"], _LOOM_GENES),
        notes=[f"took {key}, with cells for rows"],
    )
    if options.label_column not in (None, "none"):
        dataset.labels = _attribute(file["col_attrs"], (str(options.label_column),))
        if dataset.labels is None:
            known = list(file["col_attrs"])[:30]
            raise ValueError(f"the cells have no attribute {options.label_column!r}, only {known}")
    return dataset


def _attribute(group: Any, names: tuple[str, ...]) -> Array | None:
    """Return the group's first array with one of these names, or None if it has none."""
    values = next((loaded(group[name]) for name in names if name in group), None)
    return values if values is None or values.dtype.kind in "biuf" else as_names(values)
