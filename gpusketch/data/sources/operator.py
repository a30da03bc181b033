"""A LinearOperator, which is known only by its products."""

from __future__ import annotations

from ...backends.protocol import Backend
from ...backends.structures import Operand
from .source import Needs, Source


class UserOperator(Source):
    def backend(self, device: str, needs: Needs) -> Backend:
        # Each product would cross to a GPU and back.
        return super().backend(device, needs | Needs.ONE_PASS)

    def read(self, backend: Backend, needs: Needs) -> Operand:
        raise TypeError(
            f"{self.name} is a LinearOperator, but this routine needs the matrix's entries."
        )
