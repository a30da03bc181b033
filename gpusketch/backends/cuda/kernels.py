"""Loading and launching the RawKernels of kernels/cuda."""

from __future__ import annotations

import re
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from . import runtime

THREADS = 256
"""The number of threads in every block. It must equal kThreads of common.cuh."""
WARP = 32
"""The number of threads in a warp. It must equal kWarp of common.cuh."""
# A kernel that uses dynamic shared memory declares at most this many bytes statically.
_STATIC_SHARED = 1024
# A block may have 48 KiB of shared memory without opting in to more.
_SHARED_WITHOUT_OPT_IN = 48 * 1024 - _STATIC_SHARED

_FLOATS = ("float", "double")
_INDICES = ("int", "long long")
_C_NAMES = dict(zip(map(np.dtype, ("f4", "f8", "i4", "i8")), _FLOATS + _INDICES, strict=True))
_PLAIN = ()
_DENSE = (_FLOATS,)
_SPARSE = (_FLOATS, _INDICES)
# A sparse product takes the types of its entries and sums, of its indices, and columns per lane.
_SUMS = (("float, float", "float, double", "double, double"), _INDICES, ("1", "2", "4"))
# A search takes the type of its entries, and the numbers of points and targets in a tile.
_SEARCHES = (_FLOATS, ("256, 16", "128, 64"))

# Each file's kernels, with the choices for each of their template parameters.
KERNELS: dict[str, dict[str, tuple[tuple[str, ...], ...]]] = {
    "cholesky.cu": {"cholesky": _PLAIN},
    "distances.cu": {
        "distances": _SEARCHES,
        "nearest_centres": _SEARCHES,
        "nearest_among": _SEARCHES,
        "nearest_neighbours": _DENSE,
    },
    "entries.cu": {
        "rescale": (_FLOATS, _FLOATS),
        "extremes": (_INDICES,),
        "survey": _SPARSE,
        "run_numbers": (_INDICES,),
    },
    "gaussian.cu": {"gaussian": _DENSE},
    "graph.cu": {"wanted_labels": (_INDICES,), "grant_moves": (_INDICES,)},
    "jacobi.cu": {"jacobi": (("true", "false"),)},
    "ragged.cu": {
        "gram_pieces": (_FLOATS, ("16", "32", "64")),
        "sum_pieces": _PLAIN,
        "rotate": (_FLOATS, ("256, 16", "128, 32", "128, 64")),
    },
    "sampling.cu": {
        "column_weights": _DENSE,
        "row_weights": _DENSE,
        "entry_weights": _SPARSE,
        "weighted_draws": _PLAIN,
        "gather_dense": _DENSE,
        "gather_csr": _SPARSE,
    },
    "scores.cu": {
        "pick_centres": _SPARSE,
        "pick_neighbours": (("float",),),
        "sparse_distances": _SPARSE,
        "centred_rows": _DENSE,
        "memberships": _DENSE,
        "shortlist": _DENSE,
    },
    "sparsify.cu": {"magnitude_histogram": _DENSE, "sparsify": _SPARSE},
    "sparse_product.cu": {"chunk_products": _SUMS, "row_products": _SUMS},
    "sums.cu": {"row_sums": _SPARSE, "fold_sums": _DENSE, "fold_ranges": _DENSE},
}
_FILES = {kernel: file for file, kernels in KERNELS.items() for kernel in kernels}


def source(file: str) -> str:
    """Return the text of a CUDA file with its headers pasted in.

    CuPy's disk cache would not notice a change in a header that the compiler includes.
    """
    package = Path(__file__).parents[2]
    root = next(path for path in (package / "kernels", package.parent / "kernels") if path.is_dir())
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (root / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(
            r'^#include "(.+)"$', lambda match: expand(match[1]), text, flags=re.MULTILINE
        )

    return expand(f"cuda/{file}")


def instantiations(file: str) -> list[str]:
    """Return the C++ name of every listed template instantiation of the file's kernels."""
    return [
        _expression(kernel, types)
        for kernel, choices in KERNELS[file].items()
        for types in product(*choices)
    ]


def _expression(kernel: str, types: tuple[str, ...]) -> str:
    return f"{kernel}<{', '.join(types)}>" if types else kernel


@cache
def _function(gpu: int, kernel: str, types: tuple[Any, ...]) -> Any:
    """Compile and return one instantiation of a kernel, cached per GPU.

    Each is compiled alone, since a job uses few of a file's many instantiations.
    """
    name = _expression(kernel, tuple(_C_NAMES.get(kind, str(kind)) for kind in types))
    assert name in instantiations(_FILES[kernel]), f"{name} is not listed, and so not tested"
    module = runtime.libraries().cupy.RawModule(
        code=source(_FILES[kernel]), name_expressions=[name]
    )
    return module.get_function(name)


def most_shared_bytes() -> int:
    """Return the most dynamic shared memory that a block may have on the current GPU."""
    return runtime.current_card().shared_bytes - _STATIC_SHARED


def launch(
    kernel: str, types: tuple[Any, ...], threads: int, *groups: Any, shared: int = 0
) -> None:
    """Run kernel<types> on at least `threads` threads of the current GPU and stream.

    `groups` are the kernel's arguments. Those that belong together may come as a tuple, which is
    flattened. CuPy does not check them, and passes only an array's first address. `shared` is the
    number of bytes of dynamic shared memory per block.
    """
    if not threads:
        return  # CuPy would run one block even for an empty grid.
    function = _function(runtime.libraries().cupy.cuda.runtime.getDevice(), kernel, types)
    if shared > _SHARED_WITHOUT_OPT_IN:
        function.max_dynamic_shared_size_bytes = most_shared_bytes()
    values: list[Any] = []
    for group in groups:
        if isinstance(group, tuple):
            values.extend(group)
        else:
            values.append(group)
    grid = (-(-int(threads) // THREADS),)
    function(grid, (THREADS,), tuple(map(_argument, values)), shared_mem=shared)


def _argument(value: Any) -> Any:
    """Return a value as the kernels take it: a 64-bit scalar, a C-contiguous array or None."""
    if value is None or isinstance(value, np.uint64):
        return value
    if isinstance(value, int | np.integer):
        return np.int64(value)
    if isinstance(value, float | np.floating):
        return np.float64(value)
    if not value.flags.c_contiguous:
        raise AssertionError("a kernel was given an array that is not C-contiguous")
    return value
