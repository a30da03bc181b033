"""What a routine needs of its input, and the input that is simply in memory."""

from __future__ import annotations

import math
from enum import Flag, auto
from typing import Any

from ...backends import choose_backend
from ...backends.cuda import runtime
from ...backends.protocol import Backend
from ...backends.structures import Array, Operand
from ..convert import as_csr, as_matrix, is_sparse, unwrap
from ..points import Points

# Stored entries from which "auto" copies host input to a GPU. Estimated, not measured.
SPARSE_ENTRIES_FOR_GPU, DENSE_ENTRIES_FOR_GPU = 1_000_000, 8_000_000


class Needs(Flag):
    PRODUCTS = 0
    """Only products with panels."""
    ENTRIES = auto()
    """The entries, if only a chunk of rows at a time."""
    WHOLE = auto()
    """All entries in one memory."""
    TILES = auto()
    """CSR that can be regrouped by tile."""
    WHOLE_PANELS = auto()
    """Tall panels in one memory."""
    ONE_PASS = auto()
    """About one reading of the input, which cannot repay a copy to a GPU."""


class Source:
    """Input on the host or on a GPU. Every other kind overrides what differs."""

    distributed = False
    points: type[Points] = Points

    def __init__(self, given: Any, name: str) -> None:
        self.given, self.name = given, name
        self.home = runtime.gpu_of(given)
        """The GPU that holds it."""

    def backend(self, device: str, needs: Needs) -> Backend:
        """Where this process does its arithmetic."""
        if self.home is not None and (reason := runtime.unavailable()):
            raise ValueError(f"The input is on a GPU, but {reason}")
        large = SPARSE_ENTRIES_FOR_GPU if is_sparse(self.given) else DENSE_ENTRIES_FOR_GPU
        repays = Needs.ONE_PASS not in needs and self._entries() >= large
        return choose_backend(device, self.home, repays_copy=repays)

    def through(self, backend: Backend, device: str, needs: Needs) -> Backend:
        """The back end whose primitives take this kind of input."""
        return backend

    def read(self, backend: Backend, needs: Needs) -> Operand:
        convert = as_csr if Needs.TILES in needs else as_matrix
        return convert(within_reach(backend, self.given, self.name), self.name)

    def export(self, array: Any) -> Any:
        """A result, where the input came from."""
        if self.home is None or array is None:
            return runtime.to_host(array)
        with runtime.libraries().cupy.cuda.Device(self.home):
            return runtime.to_device(array)

    def export_rows(self, array: Array) -> Any:
        """The same for a whole array that has a row for each of the input's."""
        return self.export(array)

    def describe(self) -> str:
        shape = tuple(getattr(self.given, "shape", ()))
        return f"shape {shape} with {self._entries():,} stored entries"

    def _entries(self) -> int:
        given = self.given
        return int(given.nnz) if is_sparse(given) else math.prod(getattr(given, "shape", ()))


def within_reach(backend: Backend, given: Any, name: str) -> Any:
    """The array inside the caller's object, on the host unless it is on the back end's GPU."""
    return unwrap(given if runtime.gpu_of(given) == backend.gpu else runtime.to_host(given), name)
