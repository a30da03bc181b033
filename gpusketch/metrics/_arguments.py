"""The check of the matrices that the metrics take."""

from __future__ import annotations

from typing import Any

from ..backends import host_backend
from ..backends.cuda.runtime import to_host
from ..backends.structures import Operand
from ..data.convert import as_matrix, unwrap
from ..data.matrix import Matrix


def host_matrix(A: Any, name: str) -> Operand:
    """Return `A` as a validated dense or sparse matrix on the host."""
    A = as_matrix(unwrap(to_host(A), name), name)
    Matrix(host_backend(), A, name)  # This refuses NaN and infinity.
    return A
