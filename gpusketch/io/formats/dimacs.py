"""DIMACS graphs: a problem line, then arcs marked `a` or undirected edges marked `e`."""

from __future__ import annotations

import re

import numpy as np

from ..cells import Places, Request
from ..dataset import Dataset
from ..dialect import Dialect
from ..edge_plan import Plan
from ..edges import as_graph
from ..text import Text
from .coordinates import Layout

_PROBLEM = re.compile(r"p\s+[a-z]+\s+([0-9]{1,18})\s+([0-9]{1,18})\s*")


class _EdgeLayout(Layout):
    def admits(self, count: int) -> bool:
        """Return whether `count` is the declared number of edges, or half or twice that.

        Writers disagree on whether both directions of an edge are listed, and on whether both are
        counted.
        """
        return self.count in (count, 2 * count, count / 2)


def _problem_line(text: Text) -> int:
    """Return the index of the first line that is neither blank nor a comment, or 0 if none is."""
    return next((n for n, line in enumerate(text.head) if line.strip()[:1] not in "c"), 0)


def is_dimacs(text: Text) -> bool:
    return bool(text.head and _PROBLEM.fullmatch(text.head[_problem_line(text)]))


def read_dimacs(text: Text) -> Dataset:
    skipped = _problem_line(text) + 1
    n, count = map(int, text.head[skipped - 1].split()[2:])
    rows = (line.split() for line in text.head[skipped:])
    first = next((row for row in rows if row and row[0] not in ("c", "n")), ["e", "", ""])
    if first[0] not in ("a", "e") or len(first) not in (3, 4):
        raise ValueError(f"expected a DIMACS arc or edge; got {' '.join(first)[:60]!r}")
    plan = Plan.of(text.options)
    places = Places()
    plan.undirected |= first[0] == "e" and not plan.bipartite
    weights = [3] if len(first) == 4 and text.options.weight_column != "none" else []
    request = Request(weights, [1, 2], are_nodes=True)
    layout_type = _EdgeLayout if first[0] == "e" else Layout
    layout = layout_type(skipped, (n, n), count, Dialect(" ", len(first), "cn"), request)
    dataset = as_graph(layout.entries(text, places), plan, text.options, places, "DIMACS ")
    dataset.row_names = dataset.col_names = np.arange(1, n + 1)
    return dataset
