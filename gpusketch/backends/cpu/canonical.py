"""A threaded check of a caller's sparse matrix, which spares most of them SciPy's serial ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from .native import csr_arrays, instruction_sets, load_kernels
from .threads import thread_count


def is_plainly_canonical(A: Any) -> bool:
    """Return whether a CSR or CSC matrix is valid and canonical, and in the kernels' own types.

    False proves nothing, and leaves the matrix to the checks that can name its fault.
    """
    indptr, indices, values = arrays = csr_arrays(A)
    rows, columns = A.shape if A.format == "csr" else A.shape[::-1]
    return bool(
        instruction_sets()
        and all(
            array.ndim == 1 and array.flags.c_contiguous and array.flags.aligned for array in arrays
        )
        and indptr.dtype == indices.dtype in (np.int32, np.int64)
        and values.dtype in (np.float32, np.float64)
        and len(indptr) == rows + 1
        and indptr[0] == 0
        and indptr[-1] == len(indices) == len(values)
        and load_kernels(instruction_sets()[-1]).is_canonical(*arrays, columns, thread_count())
    )
