"""Checks of HDF5's virtual datasets, which take their values from other datasets.

HDF5 silently reads a missing source as the fill value, and crashes on a source that leads back to
the dataset itself.
"""

from __future__ import annotations

import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any


def open_hdf5(path: Path) -> Any:
    """Open a file for reading, even if another program has it locked."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)


def check_sources(dataset: Any, within: tuple[Any, ...] = ()) -> None:
    """Raise ValueError if a virtual dataset's source is missing, too small or the dataset itself.

    `within` holds the virtual datasets that have led to this one.
    """
    if not getattr(dataset, "is_virtual", False):
        return
    if dataset in within:
        raise ValueError(f"the virtual dataset {dataset.name} is its own source")
    for source in dataset.virtual_sources():
        if "%b" in source.file_name + source.dset_name:
            continue  # Such a pattern stands for as many sources as there are.
        lacks = f"the virtual dataset {dataset.name} needs {source.dset_name} in"
        with ExitStack() as stack:
            file = dataset.file
            if source.file_name != ".":
                path = _found(source.file_name.replace("%%", "%"), file)
                if path is None:
                    raise ValueError(f"{lacks} {source.file_name}, which is missing")
                file = stack.enter_context(open_hdf5(path))
            found = file.get(source.dset_name.replace("%%", "%"))
            where = "this file" if source.file_name == "." else source.file_name
            if not hasattr(found, "dtype"):
                raise ValueError(f"{lacks} {where}, which has no such dataset")
            check_sources(found, (*within, dataset))
            if not _covers(found.shape, source):
                raise ValueError(f"{lacks} {where} to be larger than {found.shape}")


def _found(name: str, file: Any) -> Path | None:
    """Return the first of the places in which HDF5 looks for a source that holds it, or None."""
    if file.driver == "fileobj":  # It was unpacked into memory, and HDF5 can open no other file.
        return None
    given = Path(name)
    folder = Path(file.filename).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(folder), "."]
    relative = given.name if given.is_absolute() else given
    paths = [given] if given.is_absolute() else []
    paths += [Path(place) / relative for place in folders]
    return next((path for path in paths if path.is_file()), None)


def _covers(shape: tuple[int, ...], source: Any) -> bool:
    """Return whether a dataset of this shape has all that a mapping takes from it."""
    from h5py import h5s

    taken = source.src_space
    try:
        if taken.get_select_type() == h5s.SEL_ALL:
            return math.prod(shape) >= source.vspace.get_select_npoints()
        return all(
            last < size for last, size in zip(taken.get_select_bounds()[1], shape, strict=True)
        )
    except (RuntimeError, ValueError, TypeError):  # An unlimited mapping grows with its source.
        return True


def unmapped_share(dataset: Any) -> float:
    """Return a lower bound on the share of a virtual dataset's entries that no source covers."""
    if not getattr(dataset, "is_virtual", False) or not dataset.size:
        return 0.0
    try:
        mapped = sum(source.vspace.get_select_npoints() for source in dataset.virtual_sources())
    except (RuntimeError, ValueError):
        return 0.0
    return max(0.0, 1 - mapped / dataset.size)
