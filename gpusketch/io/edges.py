"""Edge lists: how to tell them from tables, what their columns mean, and how to build the graph."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.structures import Array
from .cells import Request, as_strings
from .columns import Columns
from .dataset import Dataset, ReadOptions
from .dialect import is_integer, is_number, is_whole
from .entries import Entries, RepeatError, is_symmetric, numbered
from .headings import ID_WORDS, WEIGHT_WORDS, bipartite_ends, edge_ends, names_an_id

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)\s*")
_KONECT_SIZES = re.compile(r"%\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\s*")
_KONECT_MULTIGRAPHS = {"positive", "multiposweighted", "multisigned", "dynamic"}
_SAYS_UNDIRECTED = re.compile(r"[#%]\s*undirected\b", re.I)


@dataclass
class Plan:
    """How to build the graph, according to the options and to what the file declares."""

    undirected: bool
    bipartite: bool
    sum_repeats: bool
    sizes: tuple[int, ...] | None = None
    """The declared numbers of edges, rows and columns."""

    @classmethod
    def of(cls, options: ReadOptions) -> Plan:
        if options.undirected and options.bipartite:
            raise ValueError("a bipartite graph's matrix has no direction to drop")
        return cls(options.undirected, options.bipartite, options.sum_repeats)


def holds_edges(columns: Columns) -> bool:
    """Return whether the columns are an edge list rather than a table.

    If the file is ambiguous, raise a ValueError that names the options that would settle it.
    """
    options = columns.options
    width = columns.width - len(columns.blank)
    asked = options.undirected or options.bipartite or options.sum_repeats
    if options.format or asked:
        return options.format != "table"
    if (options.id_column, options.label_column) != (None, None):
        return False
    if _named_ends(columns) or _konect_header(columns):
        return True
    if options.columns is not None and options.weight_column is None:
        return False
    if width < 2 or not (columns.may_be_names(0) and columns.may_be_names(1)):
        return options.weight_column is not None
    if columns.delimiter == "::" and width in (3, 4):
        return True
    text = [columns.is_text(c) for c in (0, 1)]
    timed = width > 2 and columns.is_time_stamp(width - 1)
    two_ids = columns.header and all(map(names_an_id, columns.header[:2]))
    says_graph = any(re.search(r"node|edge|graph", line, re.I) for line in columns.comments)
    if width in (2, 3) and (all(text) or says_graph):
        return True
    if width <= 4 and ((two_ids and not columns.is_distinct(0)) or (timed and width == 4)):
        if says_graph:
            return True
        raise ValueError(
            f"{columns.listed([0, 1])} look like the ends of edges; say "
            f"{options.spell('bipartite', True)} if they name different things, as in ratings, "
            f"{options.spell('format', 'edges')} if the same, or {options.spell('format', 'table')}"
        )
    if options.weight_column is not None:
        return True
    if width > 3 or (text[0] and columns.is_distinct(0)) or _is_headed_as_id(columns, 0):
        return False
    if not options.expects_graph and not timed:
        raise ValueError(
            f"{width} such columns may be an edge list or a table; say "
            f"{options.spell('format', 'edges')} or {options.spell('format', 'table')}, or "
            f"{options.spell('bipartite', True)} for ratings"
        )
    columns.doubts.append(
        f"took {width} such columns for an edge list; {options.spell('format', 'table')} reads a "
        f"table, and {options.spell('bipartite', True)} ratings"
    )
    return True


def _named_ends(columns: Columns) -> list[int] | None:
    """Return the two columns that the header names as an edge's ends, or None.

    Fractional numbers are not nodes, whatever their heading. Nor are the user and item ids of a
    table with many numeric columns.
    """
    ends = edge_ends(columns.header)
    if not ends and len(columns.numeric) <= 6:
        ends = bipartite_ends(columns.header)
    numbers = (cell for c in ends or () if c in columns.numeric for cell in columns.sample[c])
    return ends if all(map(is_whole, filter(is_number, numbers))) else None


def _konect_header(columns: Columns) -> re.Match[str] | None:
    """Return the match of KONECT's first comment, such as "% sym unweighted", or None."""
    return _KONECT.fullmatch(columns.comments[0]) if columns.comments else None


def planned(columns: Columns) -> tuple[Plan, Request]:
    """Return the plan for building the graph, and the request for its ends and weights."""
    options = columns.options
    plan = Plan.of(options)
    if columns.width < 2:
        raise ValueError("an edge list needs two columns")
    ends = _named_ends(columns) or [0, 1]
    if options.columns is not None:
        ends = columns.chosen("columns")
        if len(set(ends)) != 2:
            raise ValueError(
                f"for an edge list, {options.spell('columns', 'A,B')} names the two ends; "
                f"{options.spell('weight_column', 'C')} names the weights"
            )
    undecided = not (plan.undirected or plan.bipartite)
    if konect := _konect_header(columns):
        if konect[1] == "bip" and plan.undirected:
            raise ValueError(
                "the header declares a bipartite graph, which has no direction to drop"
            )
        if undecided:
            plan.undirected = konect[1] == "sym"
            plan.bipartite = konect[1] == "bip"
        plan.sum_repeats |= konect[2] in _KONECT_MULTIGRAPHS
        sizes = _KONECT_SIZES.fullmatch("".join(columns.comments[1:2]))
        plan.sizes = tuple(map(int, sizes.groups())) if sizes else None
        columns.notes.append(f"followed the header {columns.comments[0].strip()!r}")
    elif undecided and any(_SAYS_UNDIRECTED.match(line) for line in columns.comments):
        plan.undirected = True
        columns.notes.append("mirrored the edges, as a comment calls the graph undirected")
    elif undecided and (
        sorted(ends) == bipartite_ends(columns.header)
        or (columns.delimiter == "::" and options.format is None)
    ):
        plan.bipartite = True
        columns.notes.append(
            f"took {columns.title(ends[0])} for rows and {columns.title(ends[1])} for columns"
        )
    return plan, Request(_weight_column(columns, ends), ends, are_nodes=True)


def _weight_column(columns: Columns, ends: list[int]) -> list[int]:
    """Return a list of the one column that holds the weights, or an empty list if none does."""
    options = columns.options
    extra = [c for c in range(columns.width) if c not in ends and c not in columns.blank]
    headed_as_weights = [c for c in extra if columns.word(c) in WEIGHT_WORDS]
    if options.weight_column is not None:
        weight = [] if options.weight_column == "none" else columns.chosen("weight_column")
        if weight and weight[0] in ends:
            raise ValueError(f"{columns.title(weight[0])} cannot hold both nodes and weights")
    elif headed_as_weights:
        weight = headed_as_weights[:1]
    else:
        stamps = {c for c in extra[:8] if c in columns.numeric and columns.is_time_stamp(c)}
        others = [c for c in extra if c not in stamps and not _is_headed_as_id(columns, c)]
        weight = [c for c in others[:1] if c in columns.numeric]
        if weight and (columns.header or len(others) > 1):
            columns.doubts.append(
                f"took {columns.title(weight[0])} for the weights; "
                f"{options.spell('weight_column', 'none')} or another column overrides that"
            )
        elif stamps and not weight:
            columns.doubts.append(
                f"took {columns.title(min(stamps))} for time stamps, so each edge weighs 1; "
                f"{options.spell('weight_column', min(stamps) + 1)} uses it"
            )
    if unused := [c for c in extra if c not in weight]:
        columns.notes.append(f"left out {columns.listed(unused)}")
    return weight


def _is_headed_as_id(columns: Columns, column: int) -> bool:
    if not columns.header:
        return False
    return columns.word(column) in ID_WORDS or names_an_id(columns.header[column])


def read_edges(columns: Columns) -> Dataset:
    """Return the graph of an edge list, with its nodes numbered in the order of their names."""
    plan, request = planned(columns)
    cells = columns.read(request)
    ends = cells.names
    count = len(cells.numbers)
    if plan.sizes and plan.sizes[0] != count + cells.dropped:
        columns.doubts.append(
            f"the header declares {plan.sizes[0]:,} edges, but there are {count:,}"
        )
    if plan.sizes and all(
        isinstance(end, np.ndarray) and end.min() >= 1 and end.max() <= size <= 16 * count
        for end, size in zip(ends, plan.sizes[1:], strict=True)
    ):
        # The nodes are numbered from 1 within the declared sizes, so isolated ones are kept.
        sizes = plan.sizes[1:] if plan.bipartite else [max(plan.sizes[1:])] * 2
        names = [np.arange(1, size + 1) for size in sizes]
        ends[:] = [end - 1 for end in ends]
    elif plan.bipartite:
        sides = [[ends.pop(0)], [ends.pop(0)]]
        if not all(isinstance(side[0], np.ndarray) for side in sides):
            sides = [[as_strings(side[0])] for side in sides]
        names = [numbered(side) for side in sides]
        ends += [side.pop() for side in sides]
    else:
        names = [numbered(ends)] * 2
    if names[0].dtype == object:
        _doubt_names(columns, request, ends, names)
    entries = Entries(
        ends, cells.numbers[:, 0] if request.numbers else None, (len(names[0]), len(names[1]))
    )
    del cells
    dataset = as_graph(entries, plan, columns.options, columns.place)
    dataset.row_names, dataset.col_names = names
    return dataset


def _doubt_names(columns: Columns, request: Request, ends: list[Array], names: list[Array]) -> None:
    """Add a doubt if a node's name may really be a malformed number or part of a header."""
    for column, end, these in zip(request.names, ends, names, strict=True):
        if column in columns.numeric and all(map(is_integer, columns.sample[column][-5:])):
            is_word = ~np.fromiter(map(is_integer, these), bool)[end]
            if 0 < 2 * is_word.sum() < len(end):
                row = int(is_word.argmax())
                columns.doubts.append(
                    f"{columns.place(row)}, {columns.title(column)}: took {these[end[row]]!r} for "
                    "a name among numbered nodes"
                )
    if columns.header is None and columns.options.header is None and len(ends[0]) > 3:
        sides = [ends] * 2 if names[0] is names[1] else [[end] for end in ends]
        if not any(
            (side[1:] == end[0]).any()
            for end, both in zip(ends, sides, strict=True)
            for side in both
        ):
            columns.doubts.append(
                f"took {names[0][ends[0][0]]!r} and {names[1][ends[1][0]]!r}, which occur only on "
                f"the first line, for nodes; {columns.options.spell('header', True)} skips it"
            )


def as_graph(
    entries: Entries, plan: Plan, options: ReadOptions, place: Callable[[int], str], form: str = ""
) -> Dataset:
    """Return the entries as a graph, mirrored or summed as the plan says.

    `place` returns an entry's place in the file, and `form` is the name of the file's format.
    """
    count = len(entries.ends[0])
    weighted = entries.values is not None
    try:
        graph = entries.to_csr(
            mirror=np.asarray if plan.undirected else None, sums=plan.sum_repeats
        )
    except RepeatError as error:
        raise ValueError(
            f"{place(error.entry)} repeats an edge with another weight; "
            f"{options.spell('sum_repeats', True)} adds them"
        ) from None
    if plan.bipartite:
        kind = "bipartite"
    elif plan.undirected or is_symmetric(graph):
        kind = "undirected"
    else:
        kind = "directed"
    if weighted:
        kind += ", weighted"
    dataset = Dataset(graph, f"{kind} {form}edge list")
    distinct = graph.nnz
    if plan.undirected:
        distinct = (graph.nnz + int(np.count_nonzero(graph.diagonal()))) // 2
    if distinct < count and not plan.sum_repeats:
        dataset.notes.append(f"counted {count - distinct:,} repeated edges once")
    return dataset
