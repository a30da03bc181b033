"""What every computing command shares: its input, its report and its output files."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from functools import partial, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from ..backends.structures import Array
from ..core.log import printing_to
from ..core.progress import show_progress
from ..data.archive import atomic_file
from ..data.convert import as_matrix, is_sparse
from ..data.sources.packed import packing_of
from ..io.dataset import Dataset, ReadOptions
from ..io.read import read_file
from ..io.writing import TABLES, write_table
from .options import GroupedCommand, is_table, shared_options
from .process import cleaning_up, ending_at_once, output_to_stderr
from .targets import check_targets

T = TypeVar("T")
DEFAULT_RANK = 10
SHOWN_ROWS = 3  # If no table is written, a report shows the results of this many rows.
PICTURES = (".png", ".svg", ".pdf")


def show(label: str, value: object) -> None:
    """Print one line of a report, with the value aligned after its label."""
    click.echo(f"{label:<16}{value}")


@dataclass
class Run:
    """One invocation of a command: its shared options, and the facts that it has reported."""

    file: Path
    reading: ReadOptions
    float32: bool
    output: Path | None
    plot: Path | None
    as_json: bool
    settings: dict[str, Any]
    """The `random_state` and `device` arguments to pass to the library."""
    facts: dict[str, Any] = field(default_factory=dict)
    reading_seconds: float | None = None
    """The time spent reading, or None for a streamed file, which is read while computing."""

    def read(self, *, packed: bool = False) -> Dataset:
        """Return the file's data as floats. With `packed`, a large short-typed array stays so."""
        start = time.perf_counter()
        data = read_file(self.file, self.reading)
        if not (packed and packing_of(data.matrix)):
            data.matrix = as_matrix(data.matrix, self.file.name)
        if self.float32:
            data.matrix = data.matrix.astype(np.float32, copy=False)
        self.reading_seconds = time.perf_counter() - start
        return data

    def describe(self, data: Dataset) -> None:
        """Report the input's size and format, and the notes and doubts from reading it."""
        m, n = data.matrix.shape
        size = f"{m:,} x {n:,}, {data.matrix.dtype}"
        if is_sparse(data.matrix):
            size += f", {data.matrix.nnz:,} non-zeros"
        self.report("input", f"{size} ({data.kind})", shape=[m, n], format=data.kind, notes=[])
        for note in data.notes + data.doubts:
            self.note(note)

    def note(self, text: str) -> None:
        self.report("note", text, notes=[*self.facts.get("notes", ()), text])

    def report(self, label: str, text: object, **facts: Any) -> None:
        """Record `facts` for --json, and print the label and text unless --json was given."""
        self.facts.update(facts)
        if not self.as_json:
            show(label, text)

    def timed(self, work: Callable[[], T], device_of: Callable[[T], str] | None = None) -> T:
        """Return the result of `work`, and report its time and, given `device_of`, its device."""
        start = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - start
        reading = "and" if self.reading_seconds is None else f"{self.reading_seconds:.3f} s,"
        self.report(
            "time",
            f"reading {reading} computing {seconds:.3f} s",
            seconds=seconds,
            reading_seconds=self.reading_seconds,
        )
        if device_of:
            self.report("device", device_of(result), device=device_of(result))
        return result

    @property
    def wants_table(self) -> bool:
        return self.output is not None and self.output.suffix.lower() in TABLES

    def write(
        self, writer: Callable[[Path], None], path: Path | None = None, fact: str = "output"
    ) -> None:
        """Call `writer` with the path, or else with the one given to -o, if there is one."""
        if path := path or self.output:
            with cleaning_up():
                writer(path)
            self.report("written", path, **{fact: str(path)})

    def save(self, result: Any, data: Dataset) -> None:
        """Save a result or a model to -o, with the data's names."""
        self.write(partial(result.save, row_names=data.row_names, col_names=data.col_names))

    def write_table(
        self,
        header: Sequence[Any],
        columns: Sequence[Any],
        path: Path | None = None,
        fact: str = "output",
    ) -> None:
        self.write(partial(write_table, header=header, columns=columns), path, fact)

    def write_rows(self, data: Dataset, header: Sequence[str], columns: Iterable[Array]) -> None:
        """Write a table to -o that has these columns after the name of each of the data's rows.

        If rows were left out and names are repeated, a last column gives the rows' numbers.
        """
        columns = list(columns)
        names = names_or_numbers(data.row_names, len(columns[0]))
        header, columns = ["name", *header], [names, *columns]
        if data.row_numbers is not None and len({*names.tolist()}) < len(names):
            header, columns = [*header, "row"], [*columns, data.row_numbers]
        self.write_table(header, columns)

    def draw(self, *panels: Callable[[Any, Any], object]) -> None:
        """Draw the panels side by side to the path given to --plot, if there is one.

        Each panel is a function that takes the module gpusketch.plot and the axes to draw on.
        """
        if not self.plot:
            return
        plot = import_module("gpusketch.plot")
        figure = import_module("matplotlib.figure").Figure(
            (5.6 * len(panels), 4.6), 130, layout="constrained"
        )
        for panel, ax in zip(
            panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            panel(plot, ax)
        figure.suptitle(self.file.name, parse_math=False)
        with cleaning_up(), atomic_file(self.plot) as file:
            figure.savefig(file, format=self.plot.suffix.lower()[1:])
        self.report("plotted", self.plot, plot=str(self.plot))


def names_or_numbers(names: Array | None, count: int) -> Array:
    return np.arange(count) if names is None else names


def component_names(count: int) -> list[str]:
    return [f"component_{n + 1}" for n in range(count)]


def shown(values: Array, form: str, most: int = 8) -> str:
    """Return the first few values for a line of the report."""
    rest = " ..." if len(values) > most else ""
    return " ".join(format(value, form) for value in values[:most]) + rest


def computing_command(
    output: str,
    plot: str | None,
    *,
    suffixes: tuple[str, ...] = (".npz", *TABLES),
    expects_graph: bool = False,
    expects_points: bool = False,
    example: str,
) -> Callable[[Callable[..., None]], click.Command]:
    """Return a decorator that makes a command of a function of a `Run` and its own options."""

    def decorate(function: Callable[..., None]) -> click.Command:
        @wraps(function)
        def command(file: Path, seed: int, device: str, verbose: bool, **given: Any) -> None:
            reading = {
                option.name: given.pop(option.name)
                for option in fields(ReadOptions)
                if option.name in given
            }
            run = Run(
                file,
                ReadOptions(
                    **reading,
                    expects_graph=expects_graph,
                    expects_points=expects_points,
                    as_flags=True,
                ),
                given.pop("float32"),
                given.pop("output"),
                given.pop("plot", None),
                given.pop("as_json"),
                {"random_state": seed, "device": device},
            )
            tables = [
                (given[str(option.name)], TABLES) for option in built.params if is_table(option)
            ]
            check_targets(
                [(run.output, suffixes), (run.plot, PICTURES), *tables], file, given.get("model")
            )
            if run.plot:
                import_module("gpusketch.plot")
            with (
                ending_at_once(),
                output_to_stderr() if run.as_json else nullcontext(),
                show_progress() if sys.stderr.isatty() and not verbose else nullcontext(),
                printing_to(sys.stderr if verbose else None),
            ):
                function(run, **given)
            if run.as_json:
                click.echo(json.dumps(run.facts, default=lambda array: array.tolist()))

        built = click.command(
            cls=GroupedCommand,
            context_settings={"show_default": True},
            epilog=f"\b\nExample:\n  gpusketch {function.__name__} {example}",
        )(command)
        for add in shared_options(output, plot):
            add(built)
        return built

    return decorate
