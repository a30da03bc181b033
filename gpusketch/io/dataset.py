"""The result of reading a file, and the options that control how it is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..backends.structures import Array, Operand

FORMATS = ("edges", "table", "libsvm", "metis")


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
    """

    matrix: Operand
    kind: str
    row_names: Array | None = None
    col_names: Array | None = None
    labels: Array | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_dataset`, and two more that only the commands set."""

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
    expects_graph: bool = False
    """Whether two or three integer columns are taken for edges rather than refused."""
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
