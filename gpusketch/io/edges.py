"""Edge lists: building the graph, as `edge_plan` has planned it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..backends.structures import Array
from .cells import Part, Request, as_strings
from .columns import Columns
from .dataset import Dataset, ReadOptions
from .dialect import is_integer
from .edge_plan import DIRECTIONS, Plan, planned
from .entries import Entries, RepeatError, is_symmetric, numbered


def read_edges(columns: Columns) -> Dataset:
    """Return the graph of an edge list, with its nodes numbered in the order of their names."""
    plan, request = planned(columns)
    parts = edge_parts(columns, request)
    request = replace(request, names=request.nodes)
    cells = columns.read(request, parts)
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
        as_text = not all(isinstance(side[0], np.ndarray) for side in sides)
        names = [numbered(side, as_text=as_text) for side in sides]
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


def edge_parts(columns: Columns, request: Request) -> Iterator[Part]:
    """Yield the edges. Any that a column of directions calls undirected are listed both ways."""
    for part in columns.parts(request):
        if len(part.names) == 2:
            yield part
            continue
        are_integers = all(isinstance(end, np.ndarray) for end in part.names[:2])
        source, target, kinds = (as_strings(names).combine_chunks() for names in part.names)
        words = pc.utf8_lower(kinds)
        is_mutual = pc.is_in(words, pa.array(DIRECTIONS - {"directed"}))
        for row in np.flatnonzero(pc.invert(pc.is_in(words, pa.array([*DIRECTIONS, ""])))):
            raise ValueError(
                f"{columns.place.unit} {part.lines[row]}, {columns.title(request.names[2])}: "
                f"expected Directed or Undirected; got {kinds[row].as_py()[:40]!r}"
            )
        back = np.flatnonzero(pc.and_(is_mutual, pc.not_equal(source, target)))
        if are_integers:
            source, target = part.names[:2]
        join = np.concatenate if are_integers else pa.concat_arrays
        rows = np.r_[: len(part.lines), back]
        ends = [join([source, target.take(back)]), join([target, source.take(back)])]
        yield Part(
            part.numbers[rows], ends, np.asarray(part.lines)[rows], part.dropped, share=part.share
        )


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
