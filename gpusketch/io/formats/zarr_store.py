"""Zarr stores of version 2 or 3, as folders or zip files: an array, a group, or AnnData."""

from __future__ import annotations

from contextlib import closing
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from ...backends.structures import Array
from ..dataset import Dataset, ReadOptions
from ..opening import ZARR_METADATA, Opened, naming, optional, parsed_by_library
from .annotated import is_anndata, read_anndata
from .containers import Stored, chosen
from .groups import is_group, loaded, nodes_under

_KIND = "Zarr store"


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_METADATA)


def read_zarr_folder(folder: Path, options: ReadOptions) -> Dataset:
    zarr = optional("zarr", f"{_KIND}s")
    with naming(folder), parsed_by_library(_KIND):
        return _read(zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r"), options)


def read_zarr_zip(source: Opened, members: list[str]) -> Dataset:
    """Return the matrix in a zipped store, whose root may be a folder within the zip file."""
    zarr = optional("zarr", f"{_KIND}s")
    if source.path is None:
        raise ValueError("a zipped Zarr store must be a file on disk; unpack it first")
    records = (path for path in map(PurePosixPath, members) if path.name in ZARR_METADATA)
    root = "/".join(min(records, key=lambda path: len(path.parts)).parts[:-1])
    with parsed_by_library(_KIND), closing(zarr.storage.ZipStore(source.path, mode="r")) as store:
        return _read(zarr.open(store, path=root, mode="r"), source.options)


def _read(root: Any, options: ReadOptions) -> Dataset:
    if is_group(root) and is_anndata(root):
        return read_anndata(root, options)
    doubts = []

    def dense(array: Any) -> Array:
        values = loaded(array)
        # Writers leave out chunks that hold only the fill value, but so does a broken download.
        if values.ndim == 2 and (absent := array.nchunks - array.nchunks_initialized) > 0:
            doubts.append(
                f"{absent:,} of its {array.nchunks:,} chunks are not stored, and read as "
                f"{array.fill_value}"
            )
        return values

    if is_group(root):
        arrays = {
            "/".join(path): Stored(node.shape, node.dtype.kind in "biufc", partial(dense, node))
            for path, node in nodes_under(root)
            if not is_group(node)
        }
        dataset = chosen(arrays, _KIND, options)
    else:
        dataset = Dataset(dense(root), _KIND)
    dataset.doubts += doubts
    return dataset
