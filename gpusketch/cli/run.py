"""What every computing command shares: its input, its report and its output files."""

from __future__ import annotations

import json
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, fields
from functools import wraps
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
from .options import GroupedCommand, shared_options

T = TypeVar("T")
TABLES = (".csv", ".tsv")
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
        self.report(
            "input",
            f"{size} ({data.kind})",
            shape=[m, n],
            format=data.kind,
            notes=data.notes + data.doubts,
        )
        for note in data.notes + data.doubts:
            self.report("note", note)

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

    def write(self, writer: Callable[[Path], None]) -> None:
        """Call `writer` with the path given to -o, if there is one."""
        if self.output:
            with _interrupts(signal.default_int_handler):
                writer(self.output)
            self.report("written", self.output, output=str(self.output))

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
        with _interrupts(signal.default_int_handler), atomic_file(self.plot) as file:
            figure.savefig(file, format=self.plot.suffix.lower()[1:])
        self.report("plotted", self.plot, plot=str(self.plot))


def names_or_numbers(names: Array | None, count: int) -> Array:
    return np.arange(count) if names is None else names


@contextmanager
def _interrupts(handler: Any) -> Iterator[None]:
    """Handle Ctrl-C with `handler` within the block.

    Do nothing outside the main thread, or if the signal is being ignored.
    """
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    ):
        yield
        return
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _check_target(path: Path | None, suffixes: tuple[str, ...], source: Path) -> None:
    """Raise ValueError if the output must not or cannot be written, so that no work is wasted."""
    if path is None:
        return
    if path.exists() and path.samefile(source):
        raise ValueError(f"{path} is the input, which is never overwritten.")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} must end in {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    try:
        # The output is first written beside its target, so the folder must accept a new file.
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from error


def computing_command(
    output: str,
    plot: str | None,
    *,
    suffixes: tuple[str, ...] = (".npz", *TABLES),
    expects_graph: bool = False,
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
                ReadOptions(**reading, expects_graph=expects_graph, as_flags=True),
                given.pop("float32"),
                given.pop("output"),
                given.pop("plot", None),
                given.pop("as_json"),
                {"random_state": seed, "device": device},
            )
            _check_target(run.output, suffixes, file)
            _check_target(run.plot, PICTURES, file)
            if run.plot:
                import_module("gpusketch.plot")
            # Python would see Ctrl-C only once a long kernel or METIS returned. Nothing needs
            # cleaning up until a file is being written, so the signal may simply end the process.
            with (
                _interrupts(signal.SIG_DFL),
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
