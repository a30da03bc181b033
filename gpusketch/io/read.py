"""The files that the commands read: Matrix Market, NumPy, SciPy and edge lists."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array, Sparse

_COMMENT = re.compile(r"^\s*[#%].*", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?\.?\d")


class Loaded(NamedTuple):
    matrix: Array | Sparse
    understood_as: str


def read_file(path: Path, *, undirected: bool = False) -> Loaded:
    """The format follows from the content. `undirected` mirrors the edges of an edge list."""
    try:
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            loaded = Loaded(np.load(path), "NumPy array")
        elif magic.startswith(b"PK\x03\x04"):
            loaded = Loaded(sp.load_npz(path), "SciPy sparse matrix")
        else:
            text = _text(path.read_bytes())
            if not text.startswith("%%MatrixMarket"):
                return _edge_list(text, undirected)
            from scipy.io import mmread

            loaded = Loaded(mmread(io.StringIO(text), spmatrix=False), "Matrix Market")
        if undirected:
            raise ValueError("--undirected applies only to edge lists")
    except (ValueError, EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path}: {error}") from error
    return loaded


def _text(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    if not wide and b"\0" in content[:4096]:
        raise ValueError("not Matrix Market, .npy, SciPy's .npz or an edge list")
    # Only numbers are read, so the code page of comments and headers does not matter.
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _edge_list(text: str, undirected: bool) -> Loaded:
    """Lines of two integer nodes and perhaps a weight. Nodes are numbered in ascending order."""
    lines = [line.replace(",", " ") for line in text.split("\n")]
    numbers = [n for n, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
    if numbers and not any(map(_NUMBER.match, lines[numbers[0]].split())):
        del numbers[0]  # A header.
    if not numbers:
        raise ValueError("no edges found")
    weighted = len(lines[numbers[0]].split()) == 3
    kinds = [("ends", np.int64, 2), *[("weight", np.float64)] * weighted]
    try:
        edges = np.loadtxt([lines[n] for n in numbers], kinds, comments=None, ndmin=1)
    except ValueError:
        bad = next((n for n in numbers if not _is_edge(lines[n], weighted)), numbers[0])
        expected = "two integer nodes" + " and a weight" * weighted
        raise ValueError(f"line {bad + 1}: expected {expected}; got {lines[bad][:60]!r}") from None
    names, ends = np.unique(edges["ends"], return_inverse=True)
    ends = ends.reshape(-1, 2)
    if undirected:
        ends.sort(axis=1)
    _, first, again = np.unique(ends[:, 0] * len(names) + ends[:, 1], True, True)
    weights = edges["weight"] if weighted else np.ones(len(ends), np.float32)
    if (clash := np.flatnonzero(np.abs(weights - weights[first][again]) > 0)).size:
        raise ValueError(f"line {numbers[clash[0]] + 1} repeats an edge with another weight")
    graph = sp.csr_array((weights[first], tuple(ends[first].T)), (len(names),) * 2)
    if undirected:
        graph = graph + sp.triu(graph, 1).T
    kind = "undirected" if (graph != graph.T).nnz == 0 else "directed"
    return Loaded(graph, f"{kind}{', weighted' * weighted} edge list")


def _is_edge(line: str, weighted: bool) -> bool:
    try:
        for kind, cell in zip(
            (np.int64, np.int64, float)[: 2 + weighted], line.split(), strict=True
        ):
            kind(cell)
    except (ValueError, OverflowError):
        return False
    return True
