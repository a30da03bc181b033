"""cuBLAS, cuSPARSE, cuSOLVER and Thrust as NumPy on raw pointers: only the calls that we cause.

NVIDIA's code never runs, so its quirks are modelled from its documentation and CuPy's tracker.
"""

import ctypes
import sys
import types

import numpy as np
import scipy.sparse as sp

from .machine import KernelError, machine
from .native import library

REAL = {0: np.float32, 1: np.float64}  # cudaDataType
CONSTANTS = {
    **{"CUBLAS_COMPUTE_32F": 68, "CUBLAS_COMPUTE_32F_PEDANTIC": 69, "CUBLAS_COMPUTE_64F": 70},
    **{"CUBLAS_COMPUTE_64F_PEDANTIC": 71, "CUBLAS_COMPUTE_32F_FAST_TF32": 77, "CUBLAS_OP_T": 1},
    **{"CUBLAS_FILL_MODE_UPPER": 1, "CUSOLVER_EIG_MODE_VECTOR": 1},
}


def _at(pointer, count, dtype):
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer) if size else b"", dtype)


def vector(pointer, count, dtype=np.int32):
    size = count * np.dtype(dtype).itemsize
    if size and library.device_of(pointer, size) != library.get_device():
        raise KernelError("a library was given memory out of bounds, or on another GPU")
    return _at(pointer, count, dtype) if size else np.empty(0, dtype)


def matrix(pointer, rows, columns, lead, dtype):
    assert lead >= max(rows, 1), "CUBLAS_STATUS_INVALID_VALUE"
    flat = vector(pointer, lead * (columns - 1) + rows, dtype)
    strides = flat.itemsize, lead * flat.itemsize
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), strides)


def gemm(dtype, flips, shape, alpha, beta, a, b, c, tf32=False):
    """a, b and c are each a list of pointers and a leading dimension."""
    (m, n, k), (alpha, beta) = shape, (_at(scalar, 1, dtype)[0] for scalar in (alpha, beta))
    for x, y, z in zip(a[0], b[0], c[0], strict=True):
        x = matrix(x, k, m, a[1], dtype).T if flips[0] else matrix(x, m, k, a[1], dtype)
        y = matrix(y, n, k, b[1], dtype).T if flips[1] else matrix(y, k, n, b[1], dtype)
        if tf32:  # Ten bits of mantissa. Cutting the rest off errs more than rounding would.
            x, y = ((part.view(np.int32) & -(2**13)).view(dtype) for part in (x, y))
        z = matrix(z, m, n, c[1], dtype)
        with np.errstate(all="ignore"):
            z[:] = alpha * (x @ y) + (beta * z if beta else 0)
    flops = {f"{'tf32' if tf32 else np.dtype(dtype).name} flops": 2 * m * n * k * len(c[0])}
    machine.record("gemm", bytes=(x.nbytes + y.nbytes + z.nbytes) * len(c[0]), **flops)


class cublas:
    def gemmEx(_, ta, tb, m, n, k, alpha, a, kind, lda, b, kb, ldb, beta, c, kc, ldc, how, algo):
        operands = ([a], lda), ([b], ldb), ([c], ldc)
        tf32 = how == CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"]
        gemm(REAL[kind], (ta, tb), (m, n, k), alpha, beta, *operands, tf32)

    def gemmStridedBatchedEx(_, ta, tb, m, n, k, alpha, *rest):
        (a, b), beta, c, count = (rest[:4], rest[4:8]), rest[8], rest[9:13], rest[13]
        size = np.dtype(REAL[a[1]]).itemsize
        operands = [
            ([p + i * size * step for i in range(count)], ld) for p, _, ld, step in (a, b, c)
        ]
        gemm(REAL[a[1]], (ta, tb), (m, n, k), alpha, beta, *operands)

    def dgemmBatched(_, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count, dtype="f8"):
        lists = [
            (vector(p, count, np.int64).tolist(), ld) for p, ld in ((a, lda), (b, ldb), (c, ldc))
        ]
        gemm(dtype, (ta, tb), (m, n, k), alpha, beta, *lists)

    def dgeam(_, ta, tb, m, n, alpha, a, lda, beta, b, ldb, c, ldc, dtype="f8"):
        assert (ta, _at(alpha, 1, dtype), _at(beta, 1, dtype)) == (1, 1, 0), "a transposing copy"
        matrix(c, m, n, ldc, dtype)[:] = matrix(a, n, m, lda, dtype).T
        machine.record("geam", bytes=2 * m * n * np.dtype(dtype).itemsize)

    def sgeam(*arguments):
        cublas.dgeam(*arguments, dtype="f4")

    def sgemmBatched(*arguments):
        cublas.dgemmBatched(*arguments, dtype="f4")


def _solve(name, solver, a, outputs, status):
    """A failure only sets the status, and leaves finite junk."""
    failed = vector(status, 1)[0] = not np.isfinite(a).all()
    for output, part in zip(outputs, solver(np.eye(*a.shape) if failed else a), strict=True):
        output[:] = part
    machine.record(name, order=len(a))


class cusolver:
    def xsyevd_bufferSize(*_):
        return 8, 8

    def xsyevd(_, params, job, upper, m, kind, a, lda, kw, w, *rest):
        a, w = matrix(a, m, m, lda, REAL[kind]), vector(w, m, REAL[kind])
        zero = not a.any()
        _solve("syevd", lambda a: np.linalg.eigh(a, "U" if upper else "L"), a, (w, a), rest[-1])
        if zero:  # CuPy issue 6539.
            a[:] = w[:] = np.nan

    def dgesvd(_, job_u, job_vt, m, n, a, lda, s, u, ldu, vt, ldvt, *rest):
        assert m == n
        outputs = matrix(u, n, n, ldu, "f8"), vector(s, n, "f8"), matrix(vt, n, n, ldvt, "f8")
        _solve("gesvd", np.linalg.svd, matrix(a, n, n, lda, "f8"), outputs, rest[-1])


class cusparse:
    def csr2cscEx2(
        _, m, n, nnz, values, indptr, indices, out, out_indptr, out_indices, kind, *rest
    ):
        parts = vector(values, nnz, REAL[kind]), vector(indices, nnz), vector(indptr, m + 1)
        (A := sp.csr_array(parts, (m, n))).check_format()
        A = A.tocsc()
        vector(out, nnz, A.dtype)[:], vector(out_indices, nnz)[:] = A.data, A.indices
        vector(out_indptr, n + 1)[:] = A.indptr
        machine.record("csr2csc", bytes=nnz * (_sort_traffic(4, 4) + 32 + 2 * A.dtype.itemsize))

    # The rest serves the tests' own calls of `tocoo`.
    def xcsr2coo(_, indptr, nnz, m, rows, base):
        vector(rows, nnz)[:] = np.repeat(np.arange(m), np.diff(vector(indptr, m + 1)))

    def is_cuda_python_build():
        return False

    def getVersion(*_):
        return 12700

    get_build_version = getVersion


def _sort_traffic(key_bytes, payload_bytes):
    """Per item of a radix sort, with a pass for each byte of the key."""
    return key_bytes * 2 * (key_bytes + payload_bytes)


def _sorting(data, shape, dtype, payload_bytes):
    values = vector(data, int(np.prod(shape)), dtype).reshape(shape)
    if values.nbytes + values.size * payload_bytes > machine.free_bytes():
        raise MemoryError("std::bad_alloc")  # Not CuPy's own subclass.
    machine.record("sort", bytes=values.size * _sort_traffic(values.itemsize, payload_bytes))
    return values


class thrust:
    available = True

    def sort(dtype, data, keys, shape):
        _sorting(data, shape, dtype, 0).sort(kind="stable")

    def argsort(dtype, out, data, keys, shape):
        order = _sorting(data, shape, dtype, 8).argsort(kind="stable")
        vector(out, order.size, np.int64)[:] = order.ravel()

    def lexsort(dtype, out, keys, count, size):
        keys = _sorting(keys, (count, size), dtype, 8)
        vector(out, size, np.int64)[:] = np.lexsort(keys)


def _missing(name):
    if name.startswith("__"):
        raise AttributeError(name)
    if name.isupper():
        return CONSTANTS.get(name, 0)

    def call(*_):
        if not (name.startswith(("create", "destroy", "setMat")) or "bufferSize" in name):
            raise NotImplementedError(f"{name} is not modelled. Read its tracker, and then add it.")
        return 8

    return call


def install():
    from cupy_backends.cuda import libs

    models = {f"{libs.__name__}.{model.__name__}": model for model in (cublas, cusolver, cusparse)}
    for name, model in (models | {"cupy.cuda.thrust": thrust, "cupyx.cusolver": object}).items():
        module = sys.modules[name] = types.ModuleType(name)
        calls = {key: call for key, call in vars(model).items() if not key.startswith("__")}
        vars(module).update(calls, __getattr__=_missing)
        if name in models:
            setattr(libs, model.__name__, module)
