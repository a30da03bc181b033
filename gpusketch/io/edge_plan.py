"""Edge lists: how to tell them from tables, and what their columns and comments mean."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

from .cells import Request
from .columns import Columns
from .dataset import ReadOptions
from .dialect import is_number, is_whole
from .headings import ID_WORDS, WEIGHT_WORDS, bipartite_ends, edge_ends, names_a_user, names_an_id
from .written_vectors import written_columns

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)\s*")
_KONECT_SIZES = re.compile(r"%\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\s*")
_KONECT_MULTIGRAPHS = {"positive", "multiposweighted", "multisigned", "dynamic"}
DIRECTIONS = {"directed", "undirected", "mutual"}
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
    width = columns.width - len(columns.blank) - sum(c > 1 for c in columns.index)
    asked = options.undirected or options.bipartite or options.sum_repeats
    if options.format or asked:
        return options.format != "table"
    if (options.id_column, options.label_column) != (None, None) or columns.for_model():
        return False
    ends = _named_ends(columns)
    if ends and _describes_rows(columns, ends):
        if options.columns is None:
            columns.doubts.append(
                f"took this for a table, though {columns.listed(ends)} are headed like the ends of "
                f"edges; {options.spell('format', 'edges')} reads those"
            )
        return False
    if ends or _konect_header(columns):
        return True
    picks = options.columns is not None or (options.drop_columns and not options.expects_graph)
    if (picks or _has_vectors(columns)) and options.weight_column is None:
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
    such = f"{width} columns that begin with names or whole numbers"
    if options.expects_points and columns.header and not timed:
        columns.notes.append(
            f"took this for a table; {options.spell('format', 'edges')} reads edges"
        )
        return False
    if not options.expects_graph and not timed:
        raise ValueError(
            f"{such} may be an edge list or a table; say "
            f"{options.spell('format', 'edges')} or {options.spell('format', 'table')}, or "
            f"{options.spell('bipartite', True)} for ratings"
        )
    columns.doubts.append(
        f"took {such} for an edge list; {options.spell('format', 'table')} reads a "
        f"table, and {options.spell('bipartite', True)} ratings"
    )
    return True


def _named_ends(columns: Columns) -> list[int] | None:
    """Return the two columns that the header names as an edge's ends, or None.

    Fractional numbers are not nodes, whatever their heading.
    """
    ends = edge_ends(columns.header)
    if not ends and len(columns.numeric) <= 6:
        ends = bipartite_ends(columns.header)
    numbers = (cell for c in ends or () if c in columns.numeric for cell in columns.sample[c])
    return ends if all(map(is_whole, filter(is_number, numbers))) else None


def _describes_rows(columns: Columns, ends: list[int]) -> bool:
    """Return whether columns that are headed like an edge's ends belong to a table after all.

    Such a table has vectors, or several measurements and no weights. It then has one row for each
    user, or else its "source" and "target" are far apart, being a remark and a label.
    """
    options = columns.options
    if options.expects_graph or options.weight_column is not None:
        return False
    if options.columns is not None and {*columns.chosen("columns")} == {*ends}:
        return False
    if _has_vectors(columns):
        return True
    others = columns.numeric - {*ends}
    if any(columns.word(c) in WEIGHT_WORDS for c in others):
        return False
    measured = (c for c in others if not (_is_headed_as_id(columns, c) or columns.is_time_stamp(c)))
    if len(list(islice(measured, 2))) < 2:
        return False
    if sorted(ends) == bipartite_ends(columns.header):
        return columns.is_distinct(columns.headed(names_a_user)[0])
    return sum(min(ends) < c < max(ends) for c in others) > 1


def _has_vectors(columns: Columns) -> bool:
    return bool(columns.vectors or written_columns(columns))


def _konect_header(columns: Columns) -> re.Match[str] | None:
    """Return the match of KONECT's first comment, such as "% sym unweighted", or None."""
    return _KONECT.fullmatch(columns.comments[0]) if columns.comments else None


def planned(columns: Columns) -> tuple[Plan, Request]:
    """Return the plan for building the graph, and the request for its ends and weights."""
    options = columns.options
    plan = Plan.of(options)
    unwanted = columns.unwanted()
    wanted = [c for c in range(columns.width) if c not in unwanted]
    if len(wanted) < 2:
        raise ValueError("an edge list needs two columns")
    ends = _named_ends(columns) or wanted[:2]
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
    extra = [c for c in wanted if c not in ends and c not in columns.blank]
    types = [c for c in extra if _gives_directions(columns, c)][:1]
    if types and not (plan.undirected or plan.bipartite):
        columns.notes.append(f"followed the directions in {columns.title(types[0])}")
        extra.remove(types[0])
    else:
        types = []
    return plan, Request(_weight_column(columns, ends, extra), [*ends, *types], are_nodes=True)


def _gives_directions(columns: Columns, column: int) -> bool:
    """Return whether the column says if each edge is directed, as Gephi's column Type does."""
    cells = columns.sample[column] if columns.is_text(column) else []
    return 2 * sum(cell.lower() in DIRECTIONS for cell in cells) >= len(cells) > 0


def _weight_column(columns: Columns, ends: list[int], extra: list[int]) -> list[int]:
    """Return a list of the one column that holds the weights, or an empty list if none does.

    Unless an option names it, it is one of `extra`.
    """
    options = columns.options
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
        weight = [c for c in others[:1] if c in columns.numeric and c not in columns.flags]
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
    is_headed = columns.word(column) in ID_WORDS or names_an_id(columns.header[column])
    return is_headed or column in columns.index
