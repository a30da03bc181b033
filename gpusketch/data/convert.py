"""Conversion of input to a float array or to canonical CSR or CSC, copying only if necessary."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.cpu.canonical import is_plainly_canonical
from ..backends.cuda import entries as on_gpu
from ..backends.cuda import runtime
from ..backends.fused import copied, fused
from ..backends.structures import Array, Operand, Sparse
from ..core.limits import check_fits


def is_operator(A: object) -> bool:
    """Return whether `A` is a LinearOperator of SciPy or CuPy."""
    # These modules are slow to import, and a caller who has an operator has imported one already.
    modules = map(sys.modules.get, ("scipy.sparse.linalg", "cupyx.scipy.sparse.linalg"))
    return any(isinstance(A, getattr(module, "LinearOperator", ())) for module in modules)


def is_dask(A: object) -> bool:
    """Return whether `A` is a Dask array, DataFrame or Series."""
    return any(hasattr(type(A), name) for name in ("numblocks", "to_dask_array"))


def on_client(value: Any) -> Any:
    """Return a copy of a Dask array that has the same chunks but outlives its cluster.

    Any other value is returned unchanged.
    """
    if not hasattr(type(value), "numblocks"):
        return value
    from dask.array import from_array

    whole = runtime.to_host(value.compute())
    whole = sp.csr_array(whole) if sp.issparse(whole) else whole
    return from_array(whole, value.chunks, name=False, asarray=False)


def comes_from(A: object, *names: str) -> bool:
    """Return whether A's class, or a base of it, comes from one of the named libraries.

    The libraries need not be installed.
    """
    return any(kind.__module__.partition(".")[0] in names for kind in type(A).__mro__)


def is_sparse(A: object) -> bool:
    """Return whether `A` is a sparse matrix of SciPy or CuPy."""
    return sp.issparse(A) or runtime.is_device_sparse(A)


def libraries_of(A: Operand) -> tuple[Any, Any]:
    """Return the dense and the sparse namespace for `A`: NumPy and SciPy's, or CuPy's."""
    if runtime.gpu_of(A) is None:
        return np, sp
    return runtime.libraries().cupy, runtime.libraries().sparse


def as_matrix(A: Operand, name: str = "A") -> Operand:
    """Return `A` as a non-empty float32 or float64 matrix that kernels can read safely.

    `A` itself is never modified.
    """
    check_shape(A.shape, name)
    return _canonical_sparse(A, name) if is_sparse(A) else as_floats(A, name)


def as_csr(A: Operand, name: str = "A") -> Sparse:
    """Return a dense or sparse matrix as validated, canonical CSR on the same device."""
    A = as_matrix(A, name)
    if is_sparse(A):
        return A.tocsr()
    return sp.csr_array(A) if runtime.gpu_of(A) is None else on_gpu.csr_of_dense(A)


def csr_of(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int], *, in_order: bool = False
) -> Sparse:
    """Return canonical CSR with these entries, on the device that holds them.

    The values must be floats, and the indices must be in range. Set `in_order` if the entries are
    sorted by row and then by column, which spares a GPU the sort.
    """
    if runtime.gpu_of(values) is not None:
        return on_gpu.csr_of(values, rows, columns, shape, in_order=in_order)
    A = sp.coo_array((values, (rows, columns)), shape).tocsr()
    A.eliminate_zeros()
    return A


def rows_of(A: Sparse) -> Array:
    """Return the row index of each entry of a CSR matrix."""
    if runtime.gpu_of(A) is not None:
        return on_gpu.run_numbers(A.indptr, len(A.indices))
    return np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))


def copy_of(A: Operand) -> Operand:
    """Return a copy of a dense or canonical sparse matrix. CuPy's own would compile a module."""
    if runtime.gpu_of(A) is None:
        return A.copy()
    if not is_sparse(A):
        return on_gpu.copies_of(A)[0]
    data, indices, indptr = on_gpu.copies_of(A.data, A.indices, A.indptr)
    return runtime.canonical_sparse(A.format, data, indices, indptr, A.shape)


def scaled_values(A: Sparse, scales: Array) -> Array:
    """Return the entries of a CSR matrix, each times the scale of its row."""
    if runtime.gpu_of(A) is not None:
        return _times_chosen(A.data, scales, rows_of(A))
    values = np.repeat(scales, np.diff(A.indptr))
    values *= A.data
    return values


@fused
def _times_chosen(values: Array, scales: Array, chosen: Array) -> Array:
    return values * scales[chosen]


def has_diagonal(A: Operand, first_row: int) -> bool:
    """Return whether dense or CSR rows, which begin at `first_row`, have a diagonal entry."""
    if runtime.gpu_of(A) is None:
        return bool(A.diagonal(first_row).any())
    if not is_sparse(A):
        return bool(_any_nonzero(A.diagonal(first_row)))
    return A.nnz > 0 and bool(_any_on_diagonal(rows_of(A), A.indices, first_row))


@fused
def _any_nonzero(values: Array) -> Any:
    return (values != 0).any()


@fused
def _any_on_diagonal(rows: Array, columns: Array, first_row: int) -> Any:
    return (rows + first_row == columns).any()


def densified(A: Operand) -> Array:
    """Return `A` as a dense array on the same device."""
    if not is_sparse(A):
        return A
    with runtime.near(A):
        return A.toarray() if runtime.gpu_of(A) is None else on_gpu.dense_of(A)


def unwrap(A: Any, name: str) -> Operand:
    """Return the array or sparse matrix inside a table, tensor or nested list."""
    if type(A) is np.ndarray or is_sparse(A):
        return A
    if comes_from(A, "sparse"):
        check_shape(A.shape, name)
        if A.fill_value != 0:
            raise ValueError(f"{name} is a sparse array whose fill value is not 0.")
        A = A.asformat("coo")
        return sp.coo_array((as_floats(A.data, name), tuple(A.coords)), A.shape)
    if hasattr(A, "iloc"):
        if hasattr(A, "sparse") and A.ndim == 2 and A.shape[1]:
            if any(kind.fill_value != 0 for kind in A.dtypes):
                raise ValueError(f"{name} is a sparse table whose fill value is not 0.")
            return A.sparse.to_coo()
        values = A.to_numpy()
        return A.to_numpy(na_value=np.nan) if values.dtype == object else values
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A):
        raise ValueError(f"{name} has masked entries; fill or drop them first.")
    if hasattr(A, "detach"):
        if "sparse" in str(getattr(A, "layout", "")):
            raise TypeError(f"{name} is a sparse tensor; convert it to a SciPy or cupyx matrix.")
        A = runtime.plain_tensor(A)
    if runtime.gpu_of(A) is not None:
        return runtime.as_cupy(A)
    if hasattr(A, "__dlpack__") and not hasattr(A, "__array__"):
        return np.from_dlpack(A)
    try:
        return np.asarray(A)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error


def check_shape(shape: tuple[int, ...], name: str) -> None:
    """Raise ValueError unless `shape` is that of a non-empty 2-D matrix."""
    if len(shape) != 2:
        message = f"{name} must be a 2-D matrix; got shape {shape}."
        if len(shape) == 1:
            message += " Reshape your data with reshape(-1, 1) or reshape(1, -1)."
        raise ValueError(message)
    if 0 in shape:
        lacks = "0 rows" if shape[0] == 0 else "0 feature(s)"
        raise ValueError(f"{name} has {lacks} (shape={shape}) while a minimum of 1 is required.")


def working_dtype(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    """Return the dtype to compute in: float32 for floats of up to 32 bits, and else float64."""
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} has dtype {dtype}. "
            "Pass its real part, or stack the real and imaginary parts."
        )
    if dtype.name.startswith(("bfloat", "float8_")):  # JAX uses these types of ml_dtypes.
        return np.dtype(np.float32)
    if dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers; got dtype {dtype}.")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_floats(array: Array, name: str) -> Array:
    """Return the array in its working dtype, copying it only to convert or align it."""
    dtype = working_dtype(array.dtype, name)
    if runtime.gpu_of(array) is not None and array.dtype != dtype:
        return copied(array.T, dtype).T if array.flags.f_contiguous else copied(array, dtype)
    try:
        return array.astype(dtype, copy=not getattr(array.flags, "aligned", True))
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold real numbers: {error}") from error


def _canonical_sparse(A: Any, name: str) -> Sparse:
    """Return `A` as canonical CSR or CSC in its working dtype.

    A canonical matrix has sorted indices, no duplicates or stored zeros, and contiguous arrays with
    one index type.
    """
    dtype = working_dtype(A.dtype, name)
    if A.format in ("csr", "csc"):
        if runtime.gpu_of(A) is None:
            return _canonical_on_host(A, dtype, name)
        return _canonical_on_gpu(A, dtype, name)
    check_indices(A, name)
    check_fits(f"A sparse matrix of shape {A.shape}", 8 * A.shape[0])
    A = A if A.format == "coo" else A.tocoo()
    # Convert the values first: duplicates that were summed as small integers could overflow.
    return csr_of(copied(A.data, dtype), A.row, A.col, A.shape)


def _contiguous_arrays(A: Sparse, dtype: np.dtype[Any], used: slice) -> tuple[Array, ...]:
    """Return the `used` values and indices, and indptr, contiguous and with one index type."""
    fits_int32 = A.indices.dtype.itemsize == A.indptr.dtype.itemsize == 4 and max(A.shape) < 2**31
    index_dtype = np.int32 if fits_int32 else np.int64
    values = copied(A.data[used], dtype)
    return values, copied(A.indices[used], index_dtype), copied(A.indptr, index_dtype)


def _canonical_on_host(A: Any, dtype: np.dtype[Any], name: str) -> Sparse:
    """Return SciPy's CSR or CSC in canonical form."""
    kind = sp.csr_array if A.format == "csr" else sp.csc_array
    if is_plainly_canonical(A):
        A = kind(_contiguous_arrays(A, dtype, slice(None)), A.shape)
        A.has_canonical_format = True
        return A
    check_indices(A, name)
    # Make a new object, because the caller's cached flags may be stale and must not be changed.
    A = kind(_contiguous_arrays(A, dtype, slice(int(A.indptr[-1]))), A.shape)
    if not (A.has_canonical_format and A.data.all()):
        A = A.copy()
        A.sum_duplicates()
        A.eliminate_zeros()
    return A


def _canonical_on_gpu(A: Sparse, dtype: np.dtype[Any], name: str) -> Sparse:
    """Return CuPy's CSR or CSC in canonical form, with one wait for the GPU if it already is."""
    rows, width = A.shape if A.format == "csr" else A.shape[::-1]
    values, indices, indptr = _contiguous_arrays(A, dtype, slice(None))
    survey = on_gpu.survey(indptr, indices, values, width) if len(indptr) == rows + 1 else None
    if survey is None or survey.indptr_faults or survey.indices_out_of_range:
        check_indices(A, name)  # This raises an error that names the fault.
    assert survey is not None
    values, indices = values[: survey.entries], indices[: survey.entries]
    if not survey.untidy:
        return runtime.canonical_sparse(A.format, values, indices, indptr, A.shape)
    csr = on_gpu.csr_of(values, on_gpu.run_numbers(indptr, survey.entries), indices, (rows, width))
    return csr if A.format == "csr" else csr.T


def check_indices(A: Any, name: str) -> None:
    """Raise ValueError for corrupt indices, on which SciPy's conversions read out of bounds."""
    if A.format == "coo":
        for indices, size in zip((A.row, A.col), A.shape, strict=True):
            _check_range(indices, size, name)
    elif A.format == "bsr":
        _check_compressed(A, np.floor_divide(A.shape, A.blocksize), name)
    elif A.format in ("csr", "csc"):
        _check_compressed(A, A.shape if A.format == "csr" else A.shape[::-1], name)


def _check_compressed(A: Sparse, shape: Any, name: str) -> None:
    """Raise ValueError unless indptr and the indices are valid for CSR of this shape."""
    indptr = A.indptr
    stored = min(len(A.indices), len(A.data))
    if (
        indptr.shape != (shape[0] + 1,)
        or indptr[0] != 0
        or indptr[-1] > stored
        or (indptr[1:] < indptr[:-1]).any()
    ):
        raise ValueError(
            f"{name} is a corrupt sparse matrix: indptr must have {shape[0] + 1} entries that "
            f"rise from 0 to at most {stored}."
        )
    _check_range(A.indices[: int(indptr[-1])], shape[1], name)


def _check_range(indices: Array, size: int, name: str) -> None:
    if not len(indices):
        return
    for index in _ends_of_range(indices).tolist():
        if not 0 <= index < size:
            raise ValueError(
                f"{name} is a corrupt sparse matrix: index {index} is out of range for an axis "
                f"of length {size}."
            )


@fused
def _ends_of_range(indices: Array) -> Array:
    return np.stack([indices.min(), indices.max()])
