"""AnnData, in an .h5ad file of any version or in a Zarr store. Its own library decodes it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..dataset import Dataset, ReadOptions
from ..opening import optional
from .containers import as_checked_csr
from .groups import checked, is_group

Elements = dict[str, Callable[[], Any]]
"""A function to load each matrix and table, by its path in today's layout."""

_GROUPS = "layers", "obsm", "obsp"
_GRAPH = "obsp/connectivities"


def is_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root


def read_anndata(root: Any, options: ReadOptions, file: Any = None) -> Dataset:
    """Return one of AnnData's matrices, by default X. `file` is an .h5ad file's path or content.

    `key` is a path such as layers/counts, obsm/X_pca or obsp/connectivities, and `label_column` is
    a column of obs.
    """
    anndata = optional("anndata", "AnnData files")
    with warnings.catch_warnings(action="ignore"):  # They ask that an old file be written again.
        if is_group(root["obs"]) or file is None:
            return _dataset(_elements(root, anndata), options)
        checked(root)
        return _dataset(_old_elements(anndata.read_h5ad(file)), options)


def _elements(root: Any, anndata: Any) -> Elements:
    inner = [f"{group}/{name}" for group in _GROUPS if group in root for name in root[group]]
    paths = {path: path for path in ("obs", "var", "X", "raw/X", "raw/var", *inner)}
    # Before there was obsp, scanpy kept its graphs here.
    old = {f"obsp/{name}": f"uns/neighbors/{name}" for name in ("connectivities", "distances")}

    def load(path: str) -> Any:
        return anndata.io.read_elem(checked(root[path]))

    return {key: partial(load, path) for key, path in (old | paths).items() if path in root}


def _old_elements(data: Any) -> Elements:
    """Return the elements of a file from before version 0.7, which can only be read whole."""
    found = {"obs": data.obs, "var": data.var, "X": data.X}
    for group in _GROUPS:
        found |= {f"{group}/{name}": value for name, value in getattr(data, group).items()}
    if data.raw is not None:
        found |= {"raw/X": data.raw.X, "raw/var": data.raw.var}
    return {key: partial(found.get, key) for key, value in found.items() if value is not None}


def _dataset(elements: Elements, options: ReadOptions) -> Dataset:
    keys = sorted(elements.keys() - {"obs", "var", "raw/var"})
    key = options.key or "X"
    if key not in keys:
        raise ValueError(
            f"no matrix named {key!r} among {keys}; {options.spell('key', 'NAME')} picks one"
        )
    matrix = elements[key]()
    cells = elements["obs"]()
    dataset = Dataset(
        as_checked_csr(matrix) if sp.issparse(matrix) else np.asarray(matrix),
        "AnnData file",
        np.asarray(cells.index, object),
        notes=[f"took {key}"],
    )
    if key.startswith("obsp/"):
        dataset.matrix = sp.csr_array(dataset.matrix)
        dataset.kind = "AnnData graph"
        dataset.col_names = dataset.row_names
        if "distance" in key:
            dataset.doubts.append(
                f"{key} is largest between the least similar cells, unlike a graph's weights; "
                f"{options.spell('key', _GRAPH)} takes those"
            )
    elif not key.startswith("obsm/"):
        genes = elements["raw/var" if key.startswith("raw/") else "var"]()
        dataset.col_names = np.asarray(genes.index, object)
    if options.key is None and _GRAPH in keys:
        dataset.notes.append(f"{options.spell('key', _GRAPH)} takes the cells' graph instead")
    if options.label_column not in (None, "none"):
        known = list(cells.columns)
        if options.label_column not in known:
            raise ValueError(f"obs has no column {options.label_column!r}, only {known[:30]}")
        dataset.labels = np.asarray(cells[options.label_column])
    return dataset
