"""A text file's entries, parsed again for each pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.options import warn
from ..sketch.streaming import Entries
from .cells import Part
from .dataset import ReadOptions
from .edge_plan import planned
from .edges import edge_parts
from .entries import Mirror
from .formats.coordinates import checked_indices
from .formats.dimacs import is_dimacs
from .formats.docword import is_docword
from .formats.expression import is_gct, is_geo_series
from .formats.json_lines import is_json_lines
from .formats.libsvm import is_libsvm
from .formats.market import is_market, read_header
from .formats.metis import is_metis
from .formats.networkx import is_networkx
from .formats.pajek import is_pajek
from .grid import Grid
from .opening import opened
from .recognition import as_text
from .text import Text

_OTHER_FORMATS = (
    *(is_dimacs, is_docword, is_libsvm, is_metis, is_networkx, is_pajek),
    *(is_gct, is_geo_series, is_json_lines),
)


class TextSource:
    """A source that streams the entries of a Matrix Market file or an edge list.

    `shape` is None for an edge list, whose size is known only after a pass.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._options = replace(options, format="edges")
        self.shape: tuple[int, int] | None = None
        self._mirror: Mirror | None
        with opened(path, self._options) as source:
            text = as_text(source)
            if is_market(text):
                header = read_header(text)
                if header.is_dense or header.field == "complex":
                    raise ValueError(
                        "only real Matrix Market files in coordinate layout can be streamed"
                    )
                options.refuse("columns", "drop_columns", what="a streamed Matrix Market file")
                m, n = header.layout.shape
                self.shape = (n, m) if options.transpose else (m, n)
                self._mirror = header.mirror
                self._is_square = False
                return
            if options.format != "edges" and any(recognises(text) for recognises in _OTHER_FORMATS):
                raise ValueError("of text, only Matrix Market and plain edge lists can be streamed")
            grid = Grid(text)
            plan, _ = planned(grid)
        self._mirror = np.asarray if plan.undirected else None
        self._is_square = not plan.bipartite
        for doubt in grid.doubts:
            warn(f"{path}: {doubt}.")

    def __call__(self) -> Iterator[Entries]:
        """Yield the rows, columns and values of the entries, in one pass over the file."""
        last = 0
        with opened(self._path, self._options) as source:
            text = Text(source)
            parts = read_header(text).layout.parts(text) if self.shape else _edges(text)
            for part in parts:
                rows, columns = part.names
                if self._options.transpose:
                    rows, columns = columns, rows
                if part.numbers.shape[1]:
                    values = part.numbers[:, 0]
                else:
                    values = np.ones(len(rows), np.float32)
                last = max(last, rows.max(initial=0), columns.max(initial=0))
                yield rows, columns, values
                if self._mirror:
                    off_diagonal = rows != columns
                    yield (
                        columns[off_diagonal],
                        rows[off_diagonal],
                        self._mirror(values[off_diagonal]),
                    )
        if self._is_square:
            # A zero on the diagonal at the largest index makes the inferred shape square.
            yield np.array([last]), np.array([last]), np.zeros(1, np.float32)


def _edges(text: Text) -> Iterator[Part]:
    """Yield the parts of an edge list, with its nodes checked to be integers from 0."""
    grid = Grid(text)
    _, request = planned(grid)
    for part in edge_parts(grid, request):
        try:
            ends = zip(part.names, request.nodes, strict=True)
            part.names = [checked_indices(names, part, c, 0, 2**53) for names, c in ends]
        except ValueError as error:
            raise ValueError(f"{error}; streaming needs numbered nodes") from None
        yield part
