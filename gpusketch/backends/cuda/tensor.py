"""Products of float32 rows on tensor cores, through cuBLAS."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ..structures import Array
from . import runtime

SLACK = 2.0**-8
"""-2 x.y errs by at most this times |x| |y| when each operand keeps ten bits."""
# By compute capability, TF32's peak over float32's. Other cards gain too little to pay the traffic.
_SPEEDUPS = {80: 8, 90: 7, 100: 14, 103: 14}
_FLOPS_PER_BYTE = 9  # Of the fused kernel, on those cards.


def wins(dtype: np.dtype[np.floating], dims: int, targets: int) -> bool:
    """Costs are in flops per pair. Scores go to memory and back, and points are read thrice."""
    traffic = 4 * (3 + 4 * dims / targets)
    cost = (
        2 * dims / _SPEEDUPS.get(runtime.current_card().capability, 1) + _FLOPS_PER_BYTE * traffic
    )
    return dtype == np.float32 and cost < 2 * dims


def scores(x: Any, y: Any) -> Array:
    """-2 x y' for C-ordered x and y. CuPy's own switch for TF32 would change the whole process."""
    cupy, cublas = runtime.libraries().cupy, import_module("cupy_backends.cuda.libs.cublas")
    (m, depth), n, real = x.shape, len(y), cupy.cuda.runtime.CUDA_R_32F
    out, factors = cupy.empty((m, n), np.float32), np.array([-2, 0], np.float32)
    # cuBLAS sees each array transposed, so it is asked for out' = y x'.
    cublas.gemmEx(
        *(cupy.cuda.device.get_cublas_handle(), cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N),
        *(n, m, depth, factors.ctypes.data),
        *(y.data.ptr, real, depth),
        *(x.data.ptr, real, depth),
        *(factors[1:].ctypes.data, out.data.ptr, real, n),
        *(cublas.CUBLAS_COMPUTE_32F_FAST_TF32, cublas.CUBLAS_GEMM_DEFAULT_TENSOR_OP),
    )
    return out
