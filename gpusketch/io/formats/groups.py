"""Arrays in nested groups, as HDF5 files and Zarr stores hold them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backends.structures import Array
from .containers import check_array_fits
from .virtual import check_sources

_MAX_DEPTH = 16  # Deeper groups are not searched, because links can form a cycle.


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def nodes_under(root: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the path and node of every array and group under a group, parents first."""
    waiting: list[tuple[tuple[str, ...], Any]] = [((), root)]
    seen = set()
    while waiting:
        path, group = waiting.pop(0)
        for name in sorted(group.keys()):
            node = None if name.startswith("#") else group.get(name)
            # Skip MATLAB's own records, broken links, and HDF5's named types.
            if not (is_group(node) or hasattr(node, "shape")):
                continue
            yield (*path, name), node
            identity = getattr(node, "id", (*path, name))  # Only HDF5 has links.
            if is_group(node) and len(path) < _MAX_DEPTH and identity not in seen:
                seen.add(identity)
                waiting.append(((*path, name), node))


def checked(node: Any) -> Any:
    """Return an array or group, after checking that what it holds is all there and fits."""
    inside = (inner for _, inner in nodes_under(node)) if is_group(node) else [node]
    for array in inside:
        if not is_group(array):
            check_sources(array)
            remedy = "In Python, pass the library's own array, which is read in chunks."
            check_array_fits(array.shape or (), array.dtype, remedy)
    return node


def loaded(node: Any) -> Array:
    return np.asarray(checked(node)[()])


def as_names(values: Any) -> Array:
    """Return an array of text, or of its UTF-8 bytes, as Python strings."""
    names = (name.decode() if isinstance(name, bytes) else str(name) for name in values.tolist())
    return np.fromiter(names, object)
