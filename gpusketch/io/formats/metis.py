"""METIS graphs: a line of sizes, then each node's neighbours on a line of its own."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow.compute as pc
import scipy.sparse as sp

from ...backends.structures import Array
from ...core.limits import check_fits
from ..cells import Growing, narrowed
from ..dataset import Dataset
from ..entries import Entries, is_symmetric
from ..parser import as_floats, in_order, lines_of
from ..text import SAMPLE_LINES, Block, Text

_SIZES = re.compile(
    r"\s*+([0-9]{1,18})\s++([0-9]{1,18})(?:\s++([01]{1,3})(?:\s++([0-9]{1,4}))?)?\s*"
)


@dataclass
class _Header:
    line: int
    nodes: int
    edges: int
    node_cells: int
    """The number of cells for a node's size and weights, which come before its neighbours."""
    is_weighted: bool

    def parse(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the degree of each node in the block, all the neighbours, and any weights."""
        lines = pc.ascii_trim_whitespace(lines_of(block))
        is_node = ~pc.starts_with(lines, "%").to_numpy(False)
        listing = is_node & (pc.binary_length(lines).to_numpy() > 0)
        rows = pc.ascii_split_whitespace(lines.filter(listing))
        offsets = rows.offsets.to_numpy()
        values = as_floats(rows.values)
        lengths = np.diff(offsets)
        step = 2 if self.is_weighted else 1
        columns = np.arange(len(values)) - np.repeat(offsets[:-1], lengths)
        listed = columns >= self.node_cells
        is_neighbour = listed & ((columns - self.node_cells) % step == 0)
        good = np.isfinite(values)
        good &= ~is_neighbour | (
            (values >= 1) & (values <= self.nodes) & (values == np.rint(values))
        )
        good[offsets[1:] - 1] &= (lengths >= self.node_cells) & (
            (lengths - self.node_cells) % step == 0
        )
        if not good.all():
            cell = int(good.argmin())
            line = block.numbers[np.flatnonzero(listing)[offsets.searchsorted(cell, "right") - 1]]
            and_weight = " and its weight" if self.is_weighted else ""
            raise ValueError(
                f"line {line}, column {columns[cell] + 1}: expected a node from 1 to {self.nodes:,}"
                f"{and_weight}; got {rows.values[cell].as_py()[:40]!r}"
            )
        degrees = np.zeros(len(lines), np.int64)
        degrees[listing] = (lengths - self.node_cells) // step
        return degrees[is_node], narrowed(values[is_neighbour]) - 1, values[listed & ~is_neighbour]


def _header(text: Text) -> _Header | None:
    """Return the header, or None if the first line that is not a comment holds no METIS sizes."""
    lines = ((n, line) for n, line in enumerate(text.head, 1) if line.strip()[:1] not in "%")
    number, line = next(lines, (0, ""))
    sizes = _SIZES.fullmatch(line)
    if not sizes:
        return None
    sized, node_weights, weighted = (digit == "1" for digit in (sizes[3] or "").zfill(3))
    node_cells = 1 if sized else 0
    if node_weights:
        node_cells += int(sizes[4] or 1)
    return _Header(number, int(sizes[1]), int(sizes[2]), node_cells, weighted)


def is_metis(text: Text) -> bool:
    """Return whether the text is a METIS graph.

    Unless the file's suffix settles it, the first nodes must list each other as neighbours, which
    the lines of an edge list would hardly do.
    """
    header = _header(text)
    if not header:
        return False
    lines = list(islice(text.head, header.line, header.line + 10 * SAMPLE_LINES))
    widths = {len(line.split()) for line in lines if line.strip()[:1] not in "%"}
    if text.suffix == ".metis" or (
        text.suffix == ".graph" and not widths <= {2} and not widths <= {3}
    ):
        return True
    try:
        block = Block(range(len(lines)), "\n".join([*lines, ""]).encode())
        degrees, neighbours, _ = header.parse(block) if lines else (np.zeros(0, int),) * 3
    except ValueError:
        return False
    nodes = np.repeat(np.arange(len(degrees)), degrees)
    if text.is_short and len(lines) + header.line == len(text.head):
        fits = len(neighbours) == 2 * header.edges
    else:
        fits = len(neighbours) <= 2 * header.edges
    near = neighbours < len(degrees)
    pairs = set(zip(nodes[near].tolist(), neighbours[near].tolist(), strict=True))
    mutual = bool(pairs) and all(a != b and (b, a) in pairs for a, b in pairs)
    return fits and mutual and not degrees[header.nodes :].any()


def read_metis(text: Text) -> Dataset:
    header = _header(text)
    if not header:
        raise ValueError("a METIS graph starts with its numbers of nodes and edges")
    n = header.nodes
    check_fits(
        f"The declared graph of {n:,} nodes and {header.edges:,} edges", 8 * (n + header.edges)
    )
    arrays = Growing(), Growing(), Growing()
    degrees, neighbours, weights = arrays
    for part in in_order(header.parse, text.blocks(header.line)):
        for array, more in zip(arrays, part, strict=True):
            array.extend(more)
    counts = degrees.finish()
    if counts[n:].any() or counts.sum() != 2 * header.edges:
        raise ValueError(
            f"line {header.line} declares {n:,} nodes and {header.edges:,} edges, "
            f"but {len(counts):,} lines list {counts.sum():,} neighbours"
        )
    weighted = header.is_weighted and text.options.weight_column != "none"
    ends = [np.repeat(narrowed(np.arange(len(counts))), counts), neighbours.finish()]
    graph = Entries(ends, weights.finish() if weighted else None, (n, n)).to_csr()
    if not is_symmetric(graph):
        row, column = (int(side[0]) + 1 for side in sp.csr_array(graph != graph.T).nonzero())
        raise ValueError(f"nodes {row} and {column} disagree about the edge between them")
    names = np.arange(1, n + 1)
    kind = "undirected, weighted" if weighted else "undirected"
    dataset = Dataset(graph, f"{kind} METIS edge list", names, names)
    if text.options.format is None:
        dataset.notes.append(
            f"took each line for a node's neighbours; {text.options.spell('format', 'edges')} "
            "takes it for an edge"
        )
    return dataset
