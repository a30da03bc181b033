"""Dask arrays and DataFrames. Imported only when one is passed in."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends import choose_backend, host_backend
from ...backends.chunked import Transposed
from ...backends.protocol import Backend
from ...backends.structures import Array, Operand
from ..distributed.backend import DaskBackend
from ..distributed.points import SpreadArray, SpreadPoints
from ..distributed.rows import DaskRows, as_dask_array
from .source import Needs, Source


class OnDask(Source):
    distributed, points = True, SpreadPoints

    def backend(self, device: str, needs: Needs) -> Backend:
        # The device is the workers'. The client's share is small, and it may have no GPU.
        return choose_backend("numpy") if device == "numpy" else host_backend()

    def through(self, backend: Backend, device: str, needs: Needs) -> Backend:
        if Needs.WHOLE in needs:
            raise TypeError(f"This routine does not run on Dask; pass {self.name}.compute().")
        array = self.given if hasattr(self.given, "numblocks") else self._table_as_array()
        self._rows = DaskRows.of(array, self.name, device)
        whole = needs & (Needs.WHOLE_PANELS | Needs.TILES)
        return DaskBackend(backend, self._rows, spreads_sketches=not whole)

    def read(self, backend: Backend, needs: Needs) -> Operand:
        if Needs.WHOLE in needs:
            raise TypeError(f"{self.name} must be in memory; pass {self.name}.compute().")
        return self._rows

    def export(self, array: Any) -> Any:
        """Whatever has a row for each of the input's becomes a Dask array."""
        if isinstance(array, SpreadArray):
            return as_dask_array(array.parts, self._rows.blocks, (), np.empty(0, np.int32))
        if isinstance(array, Transposed):
            return self.export(array.chunks).T
        return array.to_dask() if isinstance(array, DaskRows) else array

    def export_rows(self, array: Array) -> Any:
        return as_dask_array(self._rows.split(array), self._rows.blocks, array.shape[1:], array[:0])

    def _table_as_array(self) -> Any:
        table = self.given
        kinds = dict(table.dtypes.items()) if table.ndim == 2 else {table.name: table.dtype}
        if others := [column for column, kind in kinds.items() if kind.kind not in "biuf"]:
            raise TypeError(f"{self.name} must hold real numbers; drop the columns {others}.")
        narrow = all(kind.kind == "f" and kind.itemsize <= 4 for kind in kinds.values())
        return table.astype(np.float32 if narrow else np.float64).to_dask_array(lengths=True)
