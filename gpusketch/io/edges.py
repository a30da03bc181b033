"""Edge lists: telling them from tables, what their columns mean, and their graph."""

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


@dataclass
class Plan:
    """The options, with what the file declares."""

    undirected: bool
    bipartite: bool
    sum_repeats: bool
    sizes: tuple[int, ...] | None = None
    """Of edges, rows and columns."""

    @classmethod
    def of(cls, options: ReadOptions) -> Plan:
        if options.undirected and options.bipartite:
            raise ValueError("a bipartite graph's matrix has no direction to drop")
        return cls(options.undirected, options.bipartite, options.sum_repeats)


def holds_edges(columns: Columns) -> bool:
    """Raises a question where the file leaves it open."""
    options, width = columns.options, columns.width - len(columns.blank)
    asked = options.undirected or options.bipartite or options.sum_repeats
    if options.format or asked:
        return options.format != "table"
    if (options.id_column, options.label_column) != (None, None):
        return False
    if _named_ends(columns) or _konect(columns):
        return True
    if options.columns is not None and options.weight_column is None:
        return False
    if width < 2 or not (columns.may_be_names(0) and columns.may_be_names(1)):
        return options.weight_column is not None
    if columns.delimiter == "::" and width in (3, 4):
        return True
    text, timed = (
        [columns.is_text(c) for c in (0, 1)],
        width > 2 and columns.is_time_stamp(width - 1),
    )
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
    keyed = columns.header and (columns.word(0) in ID_WORDS or names_an_id(columns.header[0]))
    if width > 3 or (text[0] and columns.is_distinct(0)) or keyed:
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
    """Measurements are no nodes, whatever their heading; nor are the ids of a wide table."""
    ends = edge_ends(columns.header)
    if not ends and len(columns.numeric) <= 6:
        ends = bipartite_ends(columns.header)
    numbers = (cell for c in ends or () if c in columns.numeric for cell in columns.sample[c])
    return ends if all(map(is_whole, filter(is_number, numbers))) else None


def _konect(columns: Columns) -> re.Match[str] | None:
    return _KONECT.fullmatch(columns.comments[0]) if columns.comments else None


def planned(columns: Columns) -> tuple[Plan, Request]:
    options, plan = columns.options, Plan.of(columns.options)
    if columns.width < 2:
        raise ValueError("an edge list needs two columns")
    ends = _named_ends(columns) or [0, 1]
    if options.columns is not None and len(set(ends := columns.chosen("columns"))) != 2:
        raise ValueError(
            f"for an edge list, {options.spell('columns', 'A,B')} names the two ends; "
            f"{options.spell('weight_column', 'C')} names the weights"
        )
    is_open = not (plan.undirected or plan.bipartite)
    if konect := _konect(columns):
        if konect[1] == "bip" and plan.undirected:
            raise ValueError(
                "the header declares a bipartite graph, which has no direction to drop"
            )
        if is_open:
            plan.undirected, plan.bipartite = konect[1] == "sym", konect[1] == "bip"
        plan.sum_repeats |= konect[2] in _KONECT_MULTIGRAPHS
        sizes = _KONECT_SIZES.fullmatch("".join(columns.comments[1:2]))
        plan.sizes = tuple(map(int, sizes.groups())) if sizes else None
        columns.notes.append(f"followed the header {columns.comments[0].strip()!r}")
    elif is_open and any(re.match(r"[#%]\s*undirected\b", line, re.I) for line in columns.comments):
        plan.undirected = True
        columns.notes.append("mirrored the edges, as a comment calls the graph undirected")
    elif is_open and (
        sorted(ends) == bipartite_ends(columns.header)
        or (columns.delimiter == "::" and options.format is None)
    ):
        plan.bipartite = True
        columns.notes.append(
            f"took {columns.title(ends[0])} for rows and {columns.title(ends[1])} for columns"
        )
    return plan, Request(_weight_column(columns, ends), ends, are_nodes=True)


def _weight_column(columns: Columns, ends: list[int]) -> list[int]:
    options = columns.options
    extra = [c for c in range(columns.width) if c not in ends and c not in columns.blank]
    if options.weight_column is not None:
        weight = [] if options.weight_column == "none" else columns.chosen("weight_column")
        if weight and weight[0] in ends:
            raise ValueError(f"{columns.title(weight[0])} cannot hold both nodes and weights")
    elif not (weight := [c for c in extra if columns.word(c) in WEIGHT_WORDS][:1]):
        stamps = {c for c in extra[:8] if c in columns.numeric and columns.is_time_stamp(c)}
        others = [
            c
            for c in extra
            if c not in stamps
            and not (
                columns.header and (columns.word(c) in ID_WORDS or names_an_id(columns.header[c]))
            )
        ]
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


def read_edges(columns: Columns) -> Dataset:
    """Nodes are numbered in the order of their names."""
    plan, request = planned(columns)
    cells = columns.read(request)
    ends, count = cells.names, len(cells.numbers)
    if plan.sizes and plan.sizes[0] != count + cells.dropped:
        columns.doubts.append(
            f"the header declares {plan.sizes[0]:,} edges, but there are {count:,}"
        )
    if plan.sizes and all(
        isinstance(end, np.ndarray) and end.min() >= 1 and end.max() <= size <= 16 * count
        for end, size in zip(ends, plan.sizes[1:], strict=True)
    ):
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
    """`place` says where an entry stands in the file, and `form` names the file's format."""
    count, weighted = len(entries.ends[0]), entries.values is not None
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
        direction = "bipartite"
    else:
        direction = "undirected" if plan.undirected or is_symmetric(graph) else "directed"
    dataset = Dataset(graph, f"{direction}{', weighted' * weighted} {form}edge list")
    distinct = (
        (graph.nnz + np.count_nonzero(graph.diagonal())) // 2 if plan.undirected else graph.nnz
    )
    if distinct < count and not plan.sum_repeats:
        dataset.notes.append(f"counted {count - distinct:,} repeated edges once")
    return dataset
