"""Files as sources that are read again for each pass, never whole."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import PathLike
from ..backends.structures import Array
from ..sketch.streaming import Entries
from .dataset import ReadOptions
from .delimited import end_columns, weight_column
from .grid import Grid
from .opening import NPY, marked_encoding, opened
from .sparse_text import BANNER

CHUNK_CHARACTERS = 1 << 23


def stream_matrix(path: PathLike, *, undirected: bool = False, bipartite: bool = False) -> Any:
    """A file as input for `sampled_svd` that stays on disk.

    A .npy file becomes a memory-mapped array, which `randomized_svd` and `sparsify` take too. A
    Matrix Market coordinate file or an edge list, compressed or not, becomes a source. An edge
    list's nodes must be integers from 0, and are used as the indices; repeated edges add up.
    """
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file, so it cannot be read twice.")
    with path.open("rb") as file:
        if not file.read(len(NPY)).startswith(NPY):
            return _TextSource(path, undirected, bipartite)
    with opened(path):
        return np.load(path, mmap_mode="r")


class _TextSource:
    def __init__(self, path: Path, undirected: bool, bipartite: bool) -> None:
        self._path, self._square = path, not bipartite
        self._ends = [0, 1]
        self.shape: tuple[int, int] | None = None
        self._base, self._mirror, self._declared = 0, float(undirected), -1
        with opened(path) as file:
            start = file.peek(4096)  # type: ignore[attr-defined]
            self._encoding = marked_encoding(start) or "latin-1"
            with io.TextIOWrapper(file, self._encoding) as text:
                lines = text.readlines(1 << 20)
            if lines and BANNER.match(lines[0]):
                self._read_banner(lines)
            else:
                grid = Grid("".join(lines), ReadOptions(format="edges"))
                self._skipped, self._delimiter = (
                    grid.numbers[0] - 1,
                    grid.delimiter.strip(" ") or None,
                )
                self._width, self._weight = grid.width, weight_column(grid)
                self._ends = end_columns(grid)

    def _read_banner(self, lines: list[str]) -> None:
        kind = lines[0].lower().split()[2:]
        sizes = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "%")), 0)
        if len(kind) != 3 or kind[0] != "coordinate" or kind[1] == "complex":
            raise ValueError("only real Matrix Market files in coordinate layout can be streamed")
        m, n, self._declared = map(int, lines[sizes].split())
        self.shape, self._skipped, self._delimiter, self._base = (m, n), sizes + 1, None, 1
        self._width, self._weight = (2, None) if kind[1] == "pattern" else (3, 2)
        self._mirror = {"general": 0.0, "skew-symmetric": -1.0}.get(kind[2], 1.0)

    def __call__(self) -> Iterator[Entries]:
        seen, last = 0, 0
        with opened(self._path) as file, io.TextIOWrapper(file, self._encoding) as text:
            line = self._skipped
            for _ in range(self._skipped):
                text.readline()
            while lines := text.readlines(CHUNK_CHARACTERS):
                rows, columns, values = self._parse(lines, line)
                line, seen = line + len(lines), seen + len(rows)
                last = max(last, rows.max(initial=0), columns.max(initial=0))
                yield rows, columns, values
                if self._mirror:
                    apart = rows != columns
                    yield columns[apart], rows[apart], self._mirror * values[apart]
            if self._declared not in (-1, seen):
                raise ValueError(
                    f"the header declares {self._declared:,} entries, but there are {seen:,}"
                )
        if self._square and self.shape is None:
            yield np.array([last]), np.array([last]), np.zeros(1, np.float32)

    def _parse(self, lines: list[str], before: int) -> Entries:
        fields = [
            (str(c), np.int64 if c in self._ends else np.float64 if c == self._weight else "U1")
            for c in range(self._width)
        ]

        def table(these: list[str]) -> Array:
            these = [line for line in these if line.strip()[:1] not in ("", "#", "%")]
            return (
                np.loadtxt(
                    these, fields, comments=None, delimiter=self._delimiter, quotechar='"', ndmin=1
                )
                if these
                else np.empty(0, fields)
            )

        try:
            found = table(lines)
        except ValueError:
            for number, line in enumerate(lines, before + 1):
                try:
                    table([line])
                except ValueError:
                    raise ValueError(
                        f"line {number}: streaming needs {self._width} cells, the nodes as "
                        f"integers; got {line.strip()[:60]!r}"
                    ) from None
            raise
        values = (
            np.ones(len(found), np.float32) if self._weight is None else found[str(self._weight)]
        )
        rows, columns = (found[str(c)] - self._base for c in self._ends)
        return rows, columns, values
