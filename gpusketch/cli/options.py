"""The options that all computing commands take, and help that shows options in groups."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..io.dataset import FORMATS, STANDARD_INPUT

Decorator = Callable[[Any], Any]


class _Grouped(click.Option):
    """An option that the help lists under the title `group`."""

    def __init__(self, *arguments: Any, group: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.group = group


class GroupedCommand(click.Command):
    """A command whose help lists its own options first, and then each group of shared ones."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if not isinstance(option, click.Option):
                continue
            if record := option.get_help_record(ctx):
                group = "Other" if "--help" in option.opts else getattr(option, "group", "Options")
                groups.setdefault(group, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)


def choice(*names: str, choices: dict[str, str], help: str, **settings: Any) -> Decorator:
    """Return an option whose help explains each of its `choices`."""
    explained = "; ".join(f"{name}: {meaning}" for name, meaning in choices.items())
    return click.option(
        *names,
        type=click.Choice(list(choices)),
        metavar="NAME",
        help=f"{help} {explained}.",
        **settings,
    )


class _Table(click.Option):
    """An option that names a further table to write."""


def table_option(*names: str, help: str) -> Decorator:
    kind = click.Path(dir_okay=False, path_type=Path)
    return click.option(*names, cls=_Table, type=kind, help=f"{help} (.csv, .tsv, .parquet).")


def is_table(option: click.Parameter) -> bool:
    return isinstance(option, _Table)


def _input_path(_: click.Context, __: click.Parameter, name: str) -> Path:
    return STANDARD_INPUT if name == "-" else Path(name)


def shared_options(output: str, plot: str | None) -> list[Decorator]:
    """Return the decorators that add the file argument and the shared options to a command.

    `output` is the help text of -o. `plot` says what --plot draws, or is None if the command has no
    --plot.
    """
    target = click.Path(dir_okay=False, path_type=Path)
    outputs, computing, reading, tables, edges = (
        {"cls": _Grouped, "group": title}
        for title in (
            "Output",
            "Computing",
            "Reading any file",
            "Reading tables",
            "Reading edge lists",
        )
    )
    formats = (
        "a source, a target and perhaps a weight on each line",
        "a row of the matrix on each line",
        "a label and index:value pairs",
        "a node's neighbours on each line",
    )
    option: Any = click.option
    drawing = option("--plot", type=target, help=f"Draw {plot} to a .png, .svg or .pdf.", **outputs)
    return [
        click.argument("file", type=click.Path(exists=True, allow_dash=True), callback=_input_path),
        option("-o", "--output", type=target, help=output, **outputs),
        *([drawing] if plot else []),
        option("--json", "as_json", is_flag=True, help="Report as one JSON object.", **outputs),
        option(
            "-v",
            "--verbose",
            is_flag=True,
            help="Print the plan, and each stage with its time, to standard error.",
            **outputs,
        ),
        option(
            "--seed", type=click.IntRange(0), default=0, help="Seed of the sketches.", **computing
        ),
        option(
            "--device",
            default="auto",
            help="auto: a GPU if there is one and the job repays it; cuda or cuda:N: that GPU; "
            "cpu: the C++ kernels; numpy: the slow reference.",
            **computing,
        ),
        option(
            "--float32", is_flag=True, help="Single precision, about twice as fast.", **computing
        ),
        choice(
            "--format",
            choices=dict(zip(FORMATS, formats, strict=True)),
            help="What a text file is, where that is unclear.",
            **reading,
        ),
        option(
            "--key", help="Which array, sheet or member, of a file that has several.", **reading
        ),
        option(
            "--columns",
            metavar="LIST",
            help="Keep these, as in age,3,5-9. Of an edge list: its two ends.",
            **reading,
        ),
        option("--drop-columns", metavar="LIST", help="Leave these out, as in zip,7-9.", **reading),
        option(
            "--skip-lines",
            type=click.IntRange(0),
            default=0,
            show_default=False,
            metavar="N",
            help="Ignore the first N lines.",
            **reading,
        ),
        option("--transpose", is_flag=True, help="Swap rows and columns.", **reading),
        option(
            "--drop-missing", is_flag=True, help="Leave out rows with a missing value.", **reading
        ),
        option(
            "--header/--no-header",
            default=None,
            help="Whether the first line names the columns.",
            **reading,
        ),
        option("--delimiter", help="The text between cells, or 'tab' or 'space'.", **reading),
        option("--encoding", help="The code page of a file that is not Unicode.", **reading),
        option("--id-column", help="Name or number of the row names' column, or 'none'.", **tables),
        option("--label-column", help="The same for the known labels' column.", **tables),
        option("--undirected", is_flag=True, help="Read each edge both ways.", **edges),
        option(
            "--bipartite",
            is_flag=True,
            help="The ends name different things, as in ratings.",
            **edges,
        ),
        option(
            "--weight-column", help="Name or number of the weights' column, or 'none'.", **edges
        ),
        option("--sum-repeats", is_flag=True, help="Add up repeated edges.", **edges),
    ]
