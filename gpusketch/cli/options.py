"""Arguments and output that the commands share."""

from __future__ import annotations

from pathlib import Path

import click

from ..backends.structures import Array, Sparse
from ..inputs.convert import is_sparse

input_file = click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
seed = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of the sketches."
)
device = click.option(
    "--device", default="auto", show_default=True, help="auto, cuda, cuda:N, cpu or numpy."
)


def show(label: str, value: object) -> None:
    click.echo(f"{label:<16}{value}")


def describe(matrix: Array | Sparse) -> str:
    size = f"{matrix.shape[0]:,} x {matrix.shape[1]:,}, {matrix.dtype}"
    return f"{size}, {matrix.nnz:,} non-zeros" if is_sparse(matrix) else size
