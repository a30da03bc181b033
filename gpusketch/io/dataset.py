"""The result of reading a file, and the options that control how it is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..backends.structures import Array, Operand

FORMATS = ("edges", "table", "libsvm", "metis")
STANDARD_INPUT = Path("standard input")
"""This very object stands for standard input. An equal path is an ordinary file."""


@dataclass(eq=False)
class Dataset:
    """A matrix with the names and labels from its file, and notes on how it was read.

    Attributes
    ----------
    matrix : array or CSR
    kind : str
        The format, such as "directed edge list".
    row_names, col_names, labels : arrays or None
    notes : list of str
        How the file was understood.
    doubts : list of str
        Guesses that could be wrong, each with the option that settles it.
    row_numbers : array or None
        If rows were left out, the place of each remaining one among the file's rows, from 0. Rows
        without names of their own then have these as `row_names`.
    """

    matrix: Operand
    kind: str
    row_names: Array | None = None
    col_names: Array | None = None
    labels: Array | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    row_numbers: Array | None = None


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_dataset`, and some more that only the commands set."""

    format: str | None = None
    undirected: bool = False
    bipartite: bool = False
    sum_repeats: bool = False
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    id_column: str | int | None = None
    label_column: str | int | None = None
    key: str | None = None
    weight_column: str | int | None = None
    columns: str | Sequence[str | int] | None = None
    transpose: bool = False
    drop_missing: bool = False
    drop_columns: str | Sequence[str | int] | None = None
    skip_lines: int = 0
    model_columns: Sequence[str] | None = None
    """The headings that a fitted model needs. If a table has them all, they are its matrix."""
    expects_graph: bool = False
    """Whether two or three integer columns are taken for edges rather than refused."""
    expects_points: bool = False
    """Whether such columns are taken for a table, if they have a header."""
    as_flags: bool = False
    """Whether messages spell options as command-line flags rather than as Python arguments."""

    def __post_init__(self) -> None:
        if self.header not in (None, True, False):
            raise ValueError(
                f"header says whether the first line names the columns; got {self.header!r}. "
                "It is not a line's number."
            )

    def spell(self, option: str, value: object) -> str:
        """Return an option and its value as the user would write them, for a message."""
        if not self.as_flags:
            return f"{option}={value!r}"
        flag = option.replace("_", "-")
        if isinstance(value, bool):
            return f"--{flag}" if value else f"--no-{flag}"
        return f"--{flag} {value}"

    @property
    def remedy_for_missing(self) -> str:
        """The end of an error about a missing value."""
        return f"; {self.spell('drop_missing', True)} leaves out such rows"

    def refuse(self, *options: str, what: str) -> None:
        """Raise ValueError if one of these options is set, since it cannot apply to `what`."""
        for option in options:
            if value := getattr(self, option):
                raise ValueError(f"{self.spell(option, value)} cannot apply to {what}")
