"""Finding CuPy and its GPUs, and moving matrices between host and device."""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..structures import Array, Sparse

_DLPACK_GPU_KINDS = (2, 13)  # CUDA memory and CUDA managed memory.
# CuPy stages an upload through pinned host memory as large as the upload itself.
UPLOAD_BYTES = 1 << 26

INSTALL_HINT = "Install gpusketch with the extra [cuda13], or [cuda12] for a driver older than 580."


class Libraries(NamedTuple):
    cupy: Any
    cupyx: Any
    sparse: Any


def libraries() -> Libraries:
    return Libraries(*map(importlib.import_module, ("cupy", "cupyx", "cupyx.scipy.sparse")))


@cache
def unavailable() -> str | None:
    """Why no GPU can be used, or None if one can."""
    try:
        cupy = libraries().cupy
    except ImportError as error:
        return f"CuPy cannot be imported ({str(error).strip().splitlines()[0]}). {INSTALL_HINT}"
    if tuple(map(int, cupy.__version__.split(".")[:2])) < (14, 2):
        return f"CuPy {cupy.__version__} is older than 14.2. {INSTALL_HINT}"
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            return "CuPy sees no GPU. Check CUDA_VISIBLE_DEVICES."
    except RuntimeError as error:
        return f"CuPy finds no usable GPU ({error}). Check the NVIDIA driver with nvidia-smi."
    try:
        load_math_libraries()
    except (ImportError, OSError, RuntimeError) as error:
        return f"CUDA's libraries cannot be loaded ({error}). {INSTALL_HINT}"
    return None


def load_math_libraries() -> None:
    """CuPy imports without them, and would otherwise fail in the middle of a job."""
    for name in ("cupy.cublas", "cupyx.cusparse", "cupyx.cusolver"):
        importlib.import_module(name)
    libraries().cupy.cuda.nvrtc.getVersion()


def out_of_memory_error() -> type[MemoryError]:
    return libraries().cupy.cuda.memory.OutOfMemoryError


def is_device_sparse(matrix: object) -> bool:
    return hasattr(matrix, "tocsr") and hasattr(matrix, "get") and not sp.issparse(matrix)


def gpu_of(matrix: Any) -> int | None:
    """The GPU that holds a dense or sparse matrix; None if the host does."""
    if is_device_sparse(matrix):
        matrix = matrix.data
    if isinstance(matrix, np.ndarray):
        return None
    if hasattr(type(matrix), "__dlpack_device__"):
        kind, number = matrix.__dlpack_device__()
        return int(number) if kind in _DLPACK_GPU_KINDS else None
    if type(matrix).__module__.startswith("cupyx."):  # A LinearOperator does not say.
        return int(libraries().cupy.cuda.Device().id)
    return None


def near(array: Any) -> AbstractContextManager[Any]:
    """Makes the array's GPU, if it has one, the current one."""
    gpu = gpu_of(array)
    return nullcontext() if gpu is None else libraries().cupy.cuda.Device(gpu)


def to_host(matrix: Any) -> Any:
    gpu = gpu_of(matrix)
    if gpu is None:
        return matrix
    with libraries().cupy.cuda.Device(gpu):
        return matrix.get() if is_device_sparse(matrix) else as_cupy(matrix).get(order="A")


def as_cupy(tensor: Any) -> Array:
    """Through DLPack, which unlike the array interface orders the producer's stream before ours."""
    cupy = libraries().cupy
    if isinstance(tensor, cupy.ndarray):
        return tensor
    return cupy.from_dlpack(tensor.detach() if hasattr(tensor, "detach") else tensor)


def to_device(matrix: Array | Sparse) -> Array | Sparse:
    """On the current GPU: dense and C- or F-contiguous, or compressed and marked canonical."""
    cupy, _, sparse = libraries()
    if sp.issparse(matrix) or is_device_sparse(matrix):
        parts = tuple(map(to_device, (matrix.data, matrix.indices, matrix.indptr)))
        if parts[0] is not matrix.data:
            kind = sparse.csr_array if matrix.format == "csr" else sparse.csc_array
            matrix = kind(parts, shape=matrix.shape)
            matrix.has_canonical_format = True
        return matrix
    if gpu_of(matrix) is not None:
        if gpu_of(matrix) != cupy.cuda.Device().id:
            return to_device(to_host(matrix))
        in_order = matrix.flags.c_contiguous or matrix.flags.f_contiguous
        return matrix if in_order else cupy.ascontiguousarray(matrix)
    if matrix.nbytes <= UPLOAD_BYTES:
        return cupy.asarray(matrix)
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return to_device(matrix.T).T
    out = cupy.empty(matrix.shape, matrix.dtype)
    step = max(1, UPLOAD_BYTES // matrix[:1].nbytes)
    for start in range(0, len(matrix), step):
        out[start : start + step] = cupy.asarray(matrix[start : start + step])
    return out
