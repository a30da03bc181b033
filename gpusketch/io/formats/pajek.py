"""Pajek networks: named vertices, then sections of arcs and of undirected edges."""

from __future__ import annotations

import math
from array import array

import numpy as np

from ...core.limits import check_fits
from ..dataset import Dataset
from ..dialect import is_number, split
from ..edge_plan import Plan
from ..edges import as_graph
from ..entries import Entries
from ..text import Text

_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def is_pajek(text: Text) -> bool:
    first = next((line for line in text.head if line.strip()[:1] not in "%"), "")
    return first.lstrip().lower().startswith(_SECTIONS[:2])


class _Network:
    """The vertices and links of a Pajek file, collected line by line.

    In a two-mode (bipartite) network, `first_mode` is the number of vertices in the first mode, and
    otherwise 0. `mutual` says of each link whether it is an undirected edge.
    """

    def __init__(self) -> None:
        self.size = 0
        self.first_mode = 0
        self.matrix_row = 0
        self.section = ""
        self.labels: dict[int, str] = {}
        self.rows = array("q")
        self.columns = array("q")
        self.lines = array("q")
        self.weights = array("d")
        self.mutual = array("b")

    def take(self, cells: list[str], line: int) -> None:
        """Record one line, which starts a section, names a vertex or lists links."""

        def integer(column: int, low: int = 1, high: int = self.size) -> int:
            cell = "".join(cells[column : column + 1])
            if not (cell.isdecimal() and len(cell) < 19 and low <= int(cell) <= high):
                raise ValueError(
                    f"line {line}, column {column + 1}: expected an integer from {low} to "
                    f"{high:,}; got {cell[:40]!r}"
                )
            return int(cell)

        def weight(column: int) -> float:
            cell = cells[column]
            if not (
                is_number(cell)
                and cell.isascii()
                and "," not in cell
                and math.isfinite(float(cell))
            ):
                raise ValueError(
                    f"line {line}, column {column + 1}: expected a weight; got {cell[:40]!r}"
                )
            return float(cell)

        links = []
        if cells[0][:1] == "*":
            self.section = cells[0].lower()
            self.matrix_row = 0
            if self.section not in _SECTIONS:
                raise ValueError(f"line {line}: Pajek's section {cells[0][:40]} is not supported")
            if self.section == "*vertices":
                self.size = integer(1, 0, 2**53)
                self.first_mode = integer(2, 0, self.size) if len(cells) > 2 else 0
                check_fits(f"The declared network of {self.size:,} vertices", 8 * self.size)
        elif self.section == "*vertices":
            self.labels[integer(0)] = cells[:2][-1]
        elif self.section.endswith("list"):
            links = [(integer(0), integer(column), 1.0) for column in range(1, len(cells))]
        elif self.section == "*matrix":
            self.matrix_row += 1
            n_rows = self.first_mode or self.size
            if len(cells) != self.size - self.first_mode or self.matrix_row > n_rows:
                raise ValueError(f"line {line} does not fit the matrix of the declared vertices")
            values = enumerate(map(weight, range(len(cells))), self.first_mode + 1)
            links = [(self.matrix_row, target, value) for target, value in values if value]
        else:
            # Drawing options, such as "c Blue", may follow in the weight's place.
            has_weight = len(cells) > 2 and not cells[2].isalpha()
            links = [(integer(0), integer(1), weight(2) if has_weight else 1.0)]
        for source, target, value in links:
            self.rows.append(source - 1)
            self.columns.append(target - 1)
            self.weights.append(value)
            self.lines.append(line)
            self.mutual.append(self.section.startswith("*edges"))


def read_pajek(text: Text) -> Dataset:
    network = _Network()
    plan = Plan.of(text.options)
    for block in text.blocks():
        for number, line in zip(block.numbers, block.lines(), strict=True):
            if line.strip()[:1] not in "%":
                network.take(split(line, " "), number)
    size = network.size
    first_mode = network.first_mode
    rows, columns, weights, lines = map(
        np.asarray, (network.rows, network.columns, network.weights, network.lines)
    )
    names = np.arange(1, size + 1)
    if network.labels:
        names = np.array([network.labels.get(node, str(node)) for node in names.tolist()], object)
    mutual = np.asarray(network.mutual, bool)
    sides = (names, names)
    if first_mode:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns) - first_mode
        for line in lines[(rows >= first_mode) | (columns < 0)]:
            raise ValueError(f"line {line} joins two vertices of one mode")
        plan.bipartite = True
        plan.undirected = False
        sides = (names[:first_mode], names[first_mode:])
    elif mutual.all() and not plan.bipartite:
        plan.undirected = True
    elif not plan.undirected:
        both = mutual & (rows != columns)
        rows, columns = np.r_[rows, columns[both]], np.r_[columns, rows[both]]
        weights = np.r_[weights, weights[both]]
        lines = np.r_[lines, lines[both]]
    weighted = (weights != 1).any() and text.options.weight_column != "none"
    entries = Entries(
        [rows, columns], weights if weighted else None, (len(sides[0]), len(sides[1]))
    )
    dataset = as_graph(entries, plan, text.options, lambda entry: f"line {lines[entry]}", "Pajek ")
    dataset.row_names, dataset.col_names = sides
    return dataset
