"""Loading and launching the RawKernels of kernels/cuda."""

from __future__ import annotations

import re
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

THREADS, WARP = 256, 32
"""kThreads and kWarp of common.cuh."""
SHARED_BYTES = 47 * 1024
"""Dynamic shared memory that every GPU grants unasked, leaving room for a little static."""

_FLOATS, _INDICES = ("float", "double"), ("int", "long long")
_C_NAMES = dict(zip(map(np.dtype, ("f4", "f8", "i4", "i8")), _FLOATS + _INDICES, strict=True))
_PLAIN, _DENSE, _SPARSE = (), (_FLOATS,), (_FLOATS, _INDICES)

# Each file's kernels, with the choices for each of their template parameters.
KERNELS: dict[str, dict[str, tuple[tuple[str, ...], ...]]] = {
    "centres.cu": {
        "sparse_distances": _SPARSE,
        "band_centre_sums": _DENSE,
        "sparse_centre_sums": _SPARSE,
    },
    "cholesky.cu": {"cholesky": _PLAIN},
    "distances.cu": {"distances": _DENSE, "nearest_centres": _DENSE, "nearest_neighbours": _DENSE},
    "gaussian.cu": {"gaussian": _DENSE},
    "jacobi.cu": {"jacobi": (("true", "false"),)},
    "ragged.cu": {"gram_pieces": _DENSE, "sum_pieces": _PLAIN, "rotate": _DENSE},
    "sampling.cu": {
        "column_weights": _DENSE,
        "entry_weights": _SPARSE,
        "weighted_draws": _PLAIN,
        "gather_dense": _DENSE,
        "gather_csr": _SPARSE,
    },
    "sparsify.cu": {"magnitude_histogram": _DENSE, "sparsify": _SPARSE},
    "sparse_product.cu": {"chunk_products": _SPARSE, "row_products": _SPARSE},
    "sums.cu": {"run_sums": _SPARSE, "band_sums": _DENSE},
}
_FILES = {kernel: file for file, kernels in KERNELS.items() for kernel in kernels}


def source(file: str) -> str:
    """The file with its headers pasted in. CuPy's disk cache does not notice a changed header."""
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
    return [
        _expression(kernel, types)
        for kernel, choices in KERNELS[file].items()
        for types in product(*choices)
    ]


def _expression(kernel: str, types: tuple[str, ...]) -> str:
    return f"{kernel}<{', '.join(types)}>" if types else kernel


@cache
def _module(cupy: Any, gpu: int, file: str) -> Any:
    return cupy.RawModule(code=source(file), name_expressions=instantiations(file))


@cache
def _function(cupy: Any, gpu: int, kernel: str, types: tuple[str, ...]) -> Any:
    return _module(cupy, gpu, _FILES[kernel]).get_function(_expression(kernel, types))


class Launcher:
    def __init__(self, cupy: Any, gpu: int) -> None:
        self._cupy, self._gpu = cupy, gpu

    def __call__(
        self, kernel: str, types: tuple[Any, ...], threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        """Runs kernel<types> on at least `threads` threads of the current stream.

        CuPy checks nothing about arguments, and passes an array as its first address alone.
        """
        if not threads:
            return  # CuPy would run one block all the same.
        names = tuple(kind if isinstance(kind, str) else _C_NAMES[kind] for kind in types)
        function = _function(self._cupy, self._gpu, kernel, names)
        grid = (-(-int(threads) // THREADS),)
        function(grid, (THREADS,), tuple(map(_argument, arguments)), shared_mem=shared)


def _argument(value: Any) -> Any:
    if value is None or isinstance(value, np.uint64):
        return value
    if isinstance(value, int | np.integer):
        return np.int64(value)
    if isinstance(value, float | np.floating):
        return np.float64(value)
    if not value.flags.c_contiguous:
        raise AssertionError("a kernel was given an array that is not C-contiguous")
    return value
