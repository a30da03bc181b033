"""Streaming of files, which are read again for each pass and never held whole."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..data.archive import PathLike
from .dataset import STANDARD_INPUT, ReadOptions


def stream_matrix(path: PathLike, *, undirected: bool = False, bipartite: bool = False) -> Any:
    """Return an input for `sampled_svd` that leaves the file's data on disk.

    A .npy file becomes a memory-mapped array, which `randomized_svd` and `sparsify` take too. A
    Matrix Market coordinate file or an edge list, compressed or not, becomes a source. An edge
    list's nodes must be integers from 0, and are used as the indices; repeated edges add up.
    """
    return stream_file(Path(path), ReadOptions(undirected=undirected, bipartite=bipartite))


def stream_file(path: Path, options: ReadOptions) -> Any:
    """Return a memory-mapped array for a .npy file, and a `TextSource` for any other file."""
    # These imports are deferred, so that the package loads without pyarrow and the decompressors.
    from .formats.numpy_files import NPY
    from .opening import opened
    from .text_source import TextSource

    if path is STANDARD_INPUT or (path.exists() and not path.is_file()):
        raise ValueError(f"{path} is not a regular file, so it cannot be read twice.")
    with path.open("rb") as file:
        if not file.read(len(NPY)).startswith(NPY):
            return TextSource(path, options)
    with opened(path, options):
        options.refuse(
            "columns", "drop_columns", "drop_missing", "skip_lines", what="a streamed array"
        )
        array = np.load(path, mmap_mode="r")
    return array.T if options.transpose else array
