"""Reading text files, beside pandas followed by a conversion to CSR."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs

from ..inputs import FOLDER
from ..row import Figures, Peer, Row, at_most, floor

Contents = tuple[str, Iterable[Any], str]
"""A file's header, its columns and its delimiter."""


def text_file(contents: Callable[[int], Contents], lines: int) -> Path:
    """Return the path of a file with so many lines, and write it if it is not there."""
    import pyarrow as pa
    from pyarrow import csv

    path = FOLDER / f"{contents.__name__}-{lines}.txt"
    if not path.exists():
        header, columns, delimiter = contents(lines)
        options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
        FOLDER.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as file:
            file.write(header.encode())
            csv.write_csv(pa.table({str(n): c for n, c in enumerate(columns)}), file, options)
        path.with_suffix(".part").replace(path)
    return path


def _random_ends(count: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a number of nodes, and distinct edges in random order, ten for each node."""
    nodes = count // 10
    return nodes, *np.divmod(np.random.default_rng(0).choice(nodes**2, count, False), nodes)


def integer_edges(count: int) -> Contents:
    return "# edges\n", _random_ends(count)[1:], "\t"


def named_edges(count: int) -> Contents:
    import pyarrow as pa

    nodes, *ends = _random_ends(count)
    names = pa.array([f"user_{node:x}" for node in range(nodes)])
    return "source,target\n", map(names.take, ends), ","


def matrix_market(count: int) -> Contents:
    n, rows, columns = _random_ends(count)
    values = np.random.default_rng(1).standard_normal(count).round(6)
    header = f"%%MatrixMarket matrix coordinate real general\n{n} {n} {count}\n"
    return header, (rows + 1, columns + 1, values), " "


def table(count: int) -> Contents:
    values = np.random.default_rng(0).standard_normal((50, count)).round(6)
    return ",".join(f"x{column}" for column in range(50)) + "\n", values, ","


FILES = {
    "10M integer edges": (integer_edges, 10**7),
    "1M named edges": (named_edges, 10**6),
    "Matrix Market, 10M entries": (matrix_market, 10**7),
    "a table, 200,000 x 50": (table, 200_000),
}


def _by_pandas(contents: Callable[[int], Contents], path: Path, engine: str) -> Any:
    import pandas as pd

    read = partial(pd.read_csv, path, engine=engine)
    if contents is table:
        return read().to_numpy()
    if contents is matrix_market:
        entries = read(sep=" ", skiprows=2, header=None)
        return sp.csr_array((entries[2], (entries[0] - 1, entries[1] - 1)))
    if contents is integer_edges:
        edges = read(sep="\t", skiprows=1, header=None)
        return sp.csr_array((np.ones(len(edges), np.float32), (edges[0], edges[1])))
    edges = read()
    codes, names = pd.factorize(pd.concat([edges["source"], edges["target"]]))
    return sp.csr_array((np.ones(len(edges), np.float32), np.split(codes, 2)), (len(names),) * 2)


def fingerprint(matrix: Any) -> Figures:
    """Return sums that tell a misread matrix apart, however its nodes are numbered."""
    rows, columns = (matrix.astype(np.float64).sum(axis=axis) for axis in (1, 0))
    return {
        "entries": abs(matrix).sum(dtype=np.float64),
        "rows": rows @ rows,
        "columns": columns @ columns,
    }


def _difference(_: Path, found: Figures, reference: Figures) -> Figures:
    return {"difference": np.max([abs(found[name] / reference[name] - 1) for name in reference])}


def _row(name: str, ratio: float) -> Row:
    read = partial(_by_pandas, FILES[name][0])
    return Row(
        "reading",
        "`read_matrix`",
        name,
        partial(text_file, *FILES[name]),
        lambda path: gs.read_matrix(path),
        [at_most("difference", 1e-6)],
        _difference,
        lambda path: fingerprint(read(path, "c")),
        [
            Peer("pandas", lambda path: partial(read, path), [{"engine": e}])
            for e in ("pyarrow", "c")
        ],
        floor(ratio),
        routine="reading",
        summarize=fingerprint,
    )


def rows() -> Iterator[Row]:
    return map(_row, FILES, [1.5, 1.5, 1.2, 1])
