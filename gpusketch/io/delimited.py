"""Edge lists and tables, and telling which a delimited file is."""

from __future__ import annotations

import re

import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array
from .dataset import Dataset
from .grid import ID_WORDS, Grid, edge_ends, is_integer, is_whole
from .names import unguarded

_LABEL_WORDS = {
    "label",
    "labels",
    "class",
    "target",
    "cluster",
    "category",
    "group",
    "species",
    "digit",
}
_TOTAL_WORDS = {"total", "totals", "grand total", "sum"}
_WEIGHT_WORDS = {"weight", "value", "count", "rating", "score", "w"}


def read_delimited(grid: Grid) -> Dataset:
    dataset = _edge_list(grid) if _holds_edges(grid) else _table(grid)
    dataset.notes, dataset.doubts = grid.notes, grid.doubts
    return dataset


def _holds_edges(grid: Grid) -> bool:
    options, width = grid.options, grid.width - len(grid.blank)
    if options.format or options.undirected or options.bipartite or options.sum_repeats:
        return options.format != "table"
    if options.id_column is not None or options.label_column is not None:
        return False
    if edge_ends(grid.header):
        return True
    if width not in (2, 3) or 0 in grid.blank or 1 in grid.blank:
        return False
    whole = [c in grid.numeric and all(map(is_whole, grid.columns[c])) for c in (0, 1)]
    text = [c not in grid.numeric for c in (0, 1)]
    if not all(a or b for a, b in zip(whole, text, strict=True)):
        return False
    if all(text) or any(
        re.search(r"node|edge|graph", line, re.IGNORECASE) for line in grid.comments
    ):
        return True
    unique = len(set(grid.columns[0])) == len(grid.columns[0])
    if (text[0] and unique) or (grid.header and grid.header[0].lower() in ID_WORDS):
        return False
    if not options.expects_graph:
        raise ValueError(
            f"{width} such columns may be an edge list or a table; say "
            f"{options.spell('format', 'edges')} "
            f"or {options.spell('format', 'table')}"
        )
    grid.doubts.append(
        f"took {width} such columns for an edge list; {options.spell('format', 'table')} reads a "
        "table"
    )
    return True


def end_columns(grid: Grid) -> list[int]:
    return edge_ends(grid.header) or [0, 1]


def weight_column(grid: Grid) -> int | None:
    extra = [c for c in range(grid.width) if c not in end_columns(grid) + grid.blank]
    if grid.width < 2:
        raise ValueError("an edge list needs two columns")
    named = [c for c in extra if grid.header and grid.header[c].lower() in _WEIGHT_WORDS]
    weight = named[0] if named else extra[0] if extra and extra[0] in grid.numeric else None
    if weight is not None and not named and (grid.header or len(extra) > 1):
        grid.doubts.append(f"took {grid.title(weight)} for the weights")
    grid.notes += [f"left out {grid.title(c)}" for c in extra if c != weight]
    return weight


def _edge_list(grid: Grid) -> Dataset:
    """Nodes are numbered in the order of their names."""
    options, column = grid.options, weight_column(grid)
    if options.undirected and options.bipartite:
        raise ValueError("a bipartite graph's matrix has no direction to drop")
    ends = grid.integers(end_columns(grid))
    if ends is None:
        ends = _node_names(grid)
    if options.bipartite:
        (row_names, rows), (col_names, columns) = (
            np.unique(side, return_inverse=True) for side in ends.T
        )
    else:
        row_names, numbers = np.unique(ends, return_inverse=True)
        col_names, numbers = row_names, numbers.reshape(-1, 2)
        rows, columns = (np.sort(numbers, axis=1) if options.undirected else numbers).T
    weights = np.ones(len(ends), np.float32) if column is None else grid.floats([column])[:, 0]
    if not options.sum_repeats:
        _, first, again = np.unique(rows * len(col_names) + columns, True, True)
        if (clash := np.flatnonzero(weights != weights[first][again])).size:
            raise ValueError(
                f"line {grid.numbers[clash[0]]} repeats an edge with another weight; "
                f"{options.spell('sum_repeats', True)} adds them"
            )
        if len(first) < len(ends):
            grid.notes.append(f"counted {len(ends) - len(first):,} repeated edges once")
        rows, columns, weights = rows[first], columns[first], weights[first]
    index = np.int32 if 2 * len(ends) < 2**31 else np.int64
    graph = sp.csr_array(
        (weights, (rows.astype(index), columns.astype(index))), (len(row_names), len(col_names))
    )
    if options.undirected:
        graph = (graph + sp.triu(graph, 1).T).tocsr()
    kind = (
        "bipartite" if options.bipartite else "directed" if (graph != graph.T).nnz else "undirected"
    )
    return Dataset(
        graph, f"{kind}{', weighted' * (column is not None)} edge list", row_names, col_names
    )


def _node_names(grid: Grid) -> Array:
    ends = unguarded(grid.texts(end_columns(grid)))
    for line, side in np.argwhere(ends == "")[:1]:
        raise ValueError(
            f"line {grid.numbers[line]}, {grid.title(end_columns(grid)[side])}: a node has no name"
        )
    words = [place for place, name in enumerate(ends.ravel()) if not is_integer(name)]
    if words and 3 * len(words) < ends.size:
        line, side = divmod(words[0], 2)
        grid.doubts.append(
            f"line {grid.numbers[line]}, {grid.title(end_columns(grid)[side])}: took "
            f"{ends[line, side]!r} for a name "
            "among numbered nodes"
        )
    if (
        grid.header is None
        and grid.options.header is None
        and len(ends) > 3
        and not {*ends[0]} & {*ends[1:].ravel()}
    ):
        grid.doubts.append(
            f"took {ends[0, 0]!r} and {ends[0, 1]!r}, which occur only on the first line, for "
            "nodes; "
            f"{grid.options.spell('header', True)} skips that line"
        )
    return ends


def _table(grid: Grid) -> Dataset:
    """Text columns and columns headed like ids or labels are set aside; the rest is the matrix."""
    if len(grid.lines) > 1 and _TOTAL_WORDS & {
        cell.lower() for cell in grid.cells(grid.lines[-1])[:2]
    }:
        grid.doubts.append(
            f"left out line {grid.numbers.pop()}, a summary: {grid.lines.pop()[:30]!r}"
        )
    words = [name.lower() for name in grid.header] if grid.header else []
    text = [c for c in range(grid.width) if c not in grid.numeric and c not in grid.blank]

    def role(option: str, guesses: list[int]) -> int | None:
        given = getattr(grid.options, option)
        if given is not None:
            return None if given == "none" else grid.column_number(given, option)
        if guesses:
            grid.notes.append(
                f"took {grid.title(guesses[0])} for {option.removesuffix('_column')}s"
            )
        return guesses[0] if guesses else None

    named = [
        c
        for c, word in enumerate(words)
        if c not in grid.blank
        and (word == "id" or (c == 0 and (word in ID_WORDS or word.endswith(("_id", " id")))))
    ]
    distinct = [
        c
        for c in text
        if len(set(grid.columns[c])) == len(grid.columns[c])
        and not (words and words[c] in _LABEL_WORDS)
    ]
    ids = role("id_column", named + distinct)
    labels = role(
        "label_column",
        [c for c in [c for c, word in enumerate(words) if word in _LABEL_WORDS] + text if c != ids],
    )
    grid.doubts += [
        f"left out {grid.title(c)}, which holds text" for c in text if c not in (ids, labels)
    ]
    numeric = [c for c in grid.numeric if c not in (ids, labels)]
    if not numeric:
        raise ValueError("no column holds numbers")
    matrix = grid.floats(numeric)
    if (
        ids is None
        and grid.options.id_column is None
        and len(matrix) > 4
        and (np.diff(matrix[:, 0]) == 1).all()
    ):
        grid.doubts.append(
            f"kept {grid.title(numeric[0])} as data, though it counts the rows; "
            f"{grid.options.spell('id_column', numeric[0] + 1)} sets it aside"
        )

    def side(column: int | None) -> Array | None:
        if column is None:
            return None
        whole = grid.integers([column])
        return (unguarded(grid.texts([column])) if whole is None else whole)[:, 0]

    col_names = np.array([grid.header[c] for c in numeric], object) if grid.header else None
    return Dataset(matrix, "table", side(ids), col_names, side(labels))
