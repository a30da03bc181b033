"""The `gpusketch` command."""

from __future__ import annotations

import warnings
from typing import Any

import click

from .. import __version__
from .approx import approx
from .doctor import doctor


class _Commands(click.Group):
    """Turns the library's errors and warnings into single lines."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, TypeError, MemoryError, OSError) as error:
                raise click.ClickException(str(error) or type(error).__name__) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpusketch")
def main() -> None:
    """Low-rank approximations and clusterings of large matrices, by sketching."""


main.add_command(approx)
main.add_command(doctor)
