"""The `gpusketch` command."""

from __future__ import annotations

import warnings
from typing import Any

import click

from .. import __version__
from . import apply, approx, doctor, kmeans, links, pca, sketches, spectral


class _Commands(click.Group):
    """A group of commands that prints the library's errors and warnings as single lines."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except click.UsageError as error:
                error.ctx = None  # Without a context, click prints the error but not the usage.
                raise
            except BrokenPipeError:
                raise
            except (ValueError, TypeError, MemoryError, OSError, ImportError) as error:
                raise click.ClickException(str(error) or type(error).__name__) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpusketch")
def main() -> None:
    """Low-rank approximations and clusterings of large matrices, by sketching.

    Every command reads tables (CSV, Parquet, Arrow, JSON lines, Excel), graphs (edge lists, METIS,
    Pajek, DIMACS), matrices (.npy, .npz, MATLAB, HDF5, Zarr, safetensors, Matrix Market, LIBSVM,
    .fvecs) and counts of genes (10x, .h5ad, loom, GCT, GEO), compressed or not. The file - is
    standard input. For example:

    \b
      gpusketch kmeans points.csv -k 2-20 --standardize -o model.npz
      gpusketch apply model.npz more.csv -o clusters.csv
      gpusketch pca embeddings.parquet -k 50 -o scores.parquet
      gpusketch approx graph.txt.gz --clusters auto --memory 1000000 --compare
      gpusketch links graph.txt.gz --undirected -o links.csv
    """


for command in (
    *(approx.approx, links.links, sketches.svd, pca.pca, sketches.sparsify),
    *(kmeans.kmeans, spectral.spectral, apply.apply, doctor.doctor),
):
    main.add_command(command)
