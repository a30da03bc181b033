"""Products of float32 rows on tensor cores, through cuBLAS."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ..structures import Array
from . import runtime

SLACK = 2.0**-8
"""The error of -2 x.y is at most this times |x| |y| when each operand keeps ten bits."""
# The ratio of TF32's peak speed to float32's, by compute capability. Other cards gain too little
# to make up for the extra memory traffic.
_SPEEDUPS = {80: 8, 90: 7, 100: 14, 103: 14}
# On those cards, the fused kernel does this many flops in the time it takes to move one byte.
_FLOPS_PER_BYTE = 9


def wins(dtype: np.dtype[np.floating], dims: int, targets: int) -> bool:
    """Return whether tensor cores should beat the fused kernel on the current GPU.

    Both costs are in flops per pair of a point and a target. With tensor cores, the scores go to
    memory and back, and the points are read three times.
    """
    traffic = 4 * (3 + 4 * dims / targets)
    speedup = _SPEEDUPS.get(runtime.current_card().capability, 1)
    fused_cost = 2 * dims
    tensor_cost = fused_cost / speedup + _FLOPS_PER_BYTE * traffic
    return dtype == np.float32 and tensor_cost < fused_cost


def scores(x: Any, y: Any) -> Array:
    """Return -2 x y', computed in TF32, for C-ordered float32 x (m, depth) and y (n, depth).

    This calls cuBLAS directly, because CuPy's own switch for TF32 would change the whole process.
    """
    cupy = runtime.libraries().cupy
    cublas = import_module("cupy_backends.cuda.libs.cublas")
    m, depth = x.shape
    n = len(y)
    real = cupy.cuda.runtime.CUDA_R_32F
    out = cupy.empty((m, n), np.float32)
    factors = np.array([-2, 0], np.float32)  # These are GEMM's alpha and beta.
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
