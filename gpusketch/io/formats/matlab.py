"""MATLAB files up to version 7. Version 7.3 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..dataset import Dataset
from ..opening import Opened, parsed_by_library
from .containers import Stored, chosen


def read_matlab(source: Opened) -> Dataset:
    from scipy.io import loadmat

    with parsed_by_library("MATLAB file"):
        variables = loadmat(source.seekable(), spmatrix=False)
    arrays = dict(field for name, value in variables.items() for field in _fields(name, value))
    return chosen(arrays, "MATLAB file", source.options)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Yield the arrays in a variable, naming the fields of a struct as in "Problem.A"."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif hasattr(value, "shape"):
        yield name, Stored.of(value)
