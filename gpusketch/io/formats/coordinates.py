"""The layout of Matrix Market, DIMACS and bags of words: declared sizes, then one entry a line."""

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
    """The layout of a file in which `count` entries, indexed from 1, follow `skipped` lines."""

    skipped: int
    shape: tuple[int, int]
    count: int
    dialect: Dialect
    request: Request

    def parts(self, text: Text) -> Iterator[Part]:
        """Yield the entries in parts, with indices from 0, and check their number at the end."""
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
        """Return whether `count` entries agree with the declared number."""
        return count == self.count

    def read(self, text: Text, places: Places | None = None) -> Part:
        """Return all the entries as one part, after checking that they can fit in memory."""
        m, n = self.shape
        check_fits(
            f"The declared {m:,} x {n:,} matrix with {self.count:,} entries", 8 * (self.count + m)
        )
        return gathered(self.parts(text), self.request, places or Places())

    def entries(self, text: Text, places: Places | None = None) -> Entries:
        """Return all the entries, taking two columns of values for complex numbers."""
        cells = self.read(text, places)
        values = cells.numbers.astype(np.float64, copy=False)
        if len(self.request.numbers) == 2:
            values = values.view(np.complex128)
        return Entries(cells.names, values[:, 0] if self.request.numbers else None, self.shape)


def checked_indices(names: Names, part: Part, column: int, low: int, high: int) -> Array:
    """Return the names as integers, or raise ValueError unless all lie from `low` to `high`."""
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
