"""What Matrix Market, DIMACS and bags of words share: declared sizes, then an entry a line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...backends.structures import Array
from ...core.limits import check_fits
from ..cells import Names, Part, Places, Request, gathered, narrowed
from ..dialect import Dialect
from ..entries import Entries
from ..parser import Parser, as_floats
from ..text import Text


@dataclass
class Layout:
    """After `skipped` lines come `count` entries, whose indices start from 1."""

    skipped: int
    shape: tuple[int, int]
    count: int
    dialect: Dialect
    request: Request

    def parts(self, text: Text) -> Iterator[Part]:
        """With indices from 0."""
        ends = self.request.names
        parser = Parser(self.dialect, self.request, text.options, integers=frozenset(ends))
        seen = 0
        for part in parser.parts(text.blocks(self.skipped)):
            seen += len(part.lines) + part.dropped
            indices = [
                checked_indices(names, part, column, 1, size) - 1
                for names, column, size in zip(part.names, ends, self.shape, strict=False)
            ]
            yield replace(part, names=indices)
        if not self.admits(seen):
            raise ValueError(f"the header declares {self.count:,} entries, but there are {seen:,}")

    def admits(self, count: int) -> bool:
        return count == self.count

    def read(self, text: Text, places: Places | None = None) -> Part:
        m, n = self.shape
        check_fits(
            f"The declared {m:,} x {n:,} matrix with {self.count:,} entries", 8 * (self.count + m)
        )
        return gathered(self.parts(text), self.request, places or Places())

    def entries(self, text: Text, places: Places | None = None) -> Entries:
        cells = self.read(text, places)
        values = cells.numbers.astype(np.float64, copy=False)
        if len(self.request.numbers) == 2:
            values = values.view(np.complex128)
        return Entries(cells.names, values[:, 0] if self.request.numbers else None, self.shape)


def checked_indices(names: Names, part: Part, column: int, low: int, high: int) -> Array:
    is_integer = isinstance(names, np.ndarray)
    values = names if is_integer else as_floats(names)
    good = (values >= low) & (values <= high)
    if not is_integer:
        good &= values == np.rint(values)
    if not good.all():
        row = int(good.argmin())
        limit = f" to {high:,}" if high < 2**53 else ""
        raise ValueError(
            f"line {part.lines[row]}, column {column + 1}: expected an integer from {low}{limit}; "
            f"got {str(names[row])[:40]!r}"
        )
    return values if is_integer else narrowed(values)
