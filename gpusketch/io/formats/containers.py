"""Files that hold several named arrays: which array is the matrix, and which holds its labels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.structures import Sparse
from ...core.limits import check_fits
from ...data.convert import check_indices
from ..dataset import Dataset, ReadOptions


@dataclass
class Stored:
    """The description of an array in a file, with a function that loads it."""

    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], Any]

    @classmethod
    def of(cls, array: Any) -> Stored:
        return cls(array.shape, array.dtype.kind in "biufc", lambda: array)


def chosen(arrays: dict[str, Stored], kind: str, options: ReadOptions) -> Dataset:
    """Return the matrix that `key` names, or else SuiteSparse's Problem.A, or else the largest.

    If exactly one other array is a numeric vector with a value for each row, it gives the labels.
    """
    numeric = {name: array for name, array in arrays.items() if array.is_numeric}
    shapes = {name: array.shape for name, array in numeric.items() if len(array.shape) == 2}
    if not shapes or options.key not in (None, *shapes):
        named = f" named {options.key!r}" if options.key else ""
        raise ValueError(f"no matrix{named} among {sorted(arrays)[:30]}")
    settled = options.key
    if not settled and "Problem.A" in shapes:
        settled = "Problem.A"
    key = settled or max(shapes, key=lambda name: math.prod(shapes[name]))
    matrix = arrays[key].load()
    dataset = Dataset(as_checked_csr(matrix) if sp.issparse(matrix) else matrix, kind)
    others = [name for name, shape in shapes.items() if name != key and min(shape) > 1]
    if others and not settled:
        dataset.doubts.append(
            f"took the largest matrix, {key}, not {', '.join(others[:10])}; "
            f"{options.spell('key', others[0])} picks another"
        )
    else:
        dataset.notes.append(f"took {key}")
    vectors = [
        array
        for name, array in numeric.items()
        if name != key and math.prod(array.shape) == matrix.shape[0] in array.shape
    ]
    if len(vectors) == 1:
        labels = vectors[0].load()
        if isinstance(labels, np.ndarray):
            dataset.labels = labels.ravel()
    return dataset


def check_array_fits(shape: tuple[int, ...], dtype: Any, remedy: str = "") -> None:
    """Raise MemoryError if a dense array that a file declares would exceed the memory."""
    check_fits(f"An array of shape {shape}", math.prod(shape) * dtype.itemsize, remedy)


def as_checked_csr(matrix: Any) -> Sparse:
    """Return the matrix as CSR, after checking its indices and that its rows fit in memory."""
    check_indices(matrix, "The file")
    check_fits(f"A sparse matrix of shape {matrix.shape}", 8 * matrix.shape[0])
    return sp.csr_array(matrix)
