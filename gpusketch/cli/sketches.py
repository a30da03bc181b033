"""`gpusketch svd` and `gpusketch sparsify`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from ..data.archive import atomic_file
from ..io.dataset import Dataset
from ..io.names import write_table
from ..io.stream import stream_file
from ..sketch.sparsify import SCHEMES
from ..sketch.sparsify import sparsify as sparsified
from ..svd.randomized import randomized_svd
from ..svd.sampled import sampled_svd
from .options import choice
from .run import TABLES, Run, computing_command, names_or_numbers

_SCHEMES = {
    "magnitude": "larger for large entries",
    "uniform": "the same for all",
    "achlioptas-mcsherry": "that paper's rule, in practice the same as magnitude",
}
_OWN_OPTIONS = {"randomized": ("n_iter", "center"), "sampled": ("n_samples", "axis", "passes")}


def _input(run: Run, stream: bool, *, takes_source: bool) -> Dataset:
    """Read the file or open it as a stream, and report it.

    `takes_source` says whether the command accepts streamed text as well as a .npy file.
    """
    if not stream:
        data = run.read()
        run.describe(data)
        return data
    source = stream_file(run.file, run.reading)
    if callable(source) and not takes_source:
        raise ValueError(
            "--stream takes a .npy file here; text can be streamed only by `svd --method sampled`."
        )
    description = "streamed from disk"
    if callable(source) and source.shape is None:  # It is an edge list.
        description += "; nodes are used as indices"
    run.report("input", description, format="stream")
    return Dataset(source, "stream")


@computing_command(
    "Save the SVD (.npz), or each row's coordinates U s (.csv, .tsv).",
    "the singular values and what they explain",
    example="table.csv -k 10 --center -o components.csv --plot spectrum.png",
)
@click.option(
    "-k", "--rank", type=click.IntRange(1), default=10, help="Number of singular triplets."
)
@choice(
    "--method",
    choices={
        "randomized": "iterates to a tolerance, the default",
        "sampled": "draws columns by their norms in two passes, the default for streamed text",
    },
    help="Which SVD.",
)
@click.option(
    "--stream", is_flag=True, help="Keep the file on disk: .npy, Matrix Market or an edge list."
)
@click.option(
    "--tol",
    type=click.FloatRange(0),
    help="Randomized: error of the singular values. Sampled: relative error.",
)
@click.option("--n-iter", type=click.IntRange(0), help="Randomized: number of iterations.")
@click.option(
    "--center", is_flag=True, default=None, help="Randomized: subtract the column means, for PCA."
)
@click.option(
    "--samples",
    "n_samples",
    type=click.IntRange(1),
    help="Sampled: number of draws.  [default: 20 k]",
)
@choice(
    "--axis",
    choices={"columns": "gives the left vectors first, the default", "rows": "the right ones"},
    help="Sampled: what to draw.",
)
@click.option(
    "--passes",
    type=click.IntRange(2),
    help="Sampled: 2 gives one side's vectors, 3 both, more refine them.",
)
def svd(
    run: Run, rank: int, method: str | None, stream: bool, tol: float | None, **options: Any
) -> None:
    """Compute the leading singular triplets of a matrix."""
    data = _input(run, stream, takes_source=method != "randomized")
    if method is None:
        method = "sampled" if callable(data.matrix) else "randomized"
    options = {name: value for name, value in options.items() if value is not None}
    for name in options.keys() - _OWN_OPTIONS[method]:
        raise ValueError(
            f"--{name.replace('n_samples', 'samples').replace('_', '-')} does not apply to "
            f"--method {method}."
        )
    routine: Any = sampled_svd if method == "sampled" else randomized_svd
    result = run.timed(
        partial(routine, data.matrix, rank, tol=tol, **options, **run.settings),
        lambda result: result.device,
    )
    shown = " ".join(f"{value:.5g}" for value in result.s[:8])
    if rank > 8:
        shown += " ..."
    run.report("singular values", shown, singular_values=result.s, method=method)
    error = result.relative_error
    run.report(
        "relative error", "not measured" if error is None else f"{error:.4f}", relative_error=error
    )

    def write_scores(path: Path) -> None:
        """Write each row's coordinates U s, or each column's V s if the result has no U."""
        if result.U is None:
            vectors = result.Vt.T
            names = data.col_names
        else:
            vectors = result.U
            names = data.row_names
        lines = (
            [name, *row]
            for name, row in zip(
                names_or_numbers(names, len(vectors)), vectors * result.s, strict=True
            )
        )
        write_table(path, ["name", *(f"component_{n + 1}" for n in range(rank))], lines)

    run.write(
        write_scores
        if run.wants_table
        else partial(result.save, row_names=data.row_names, col_names=data.col_names)
    )
    run.draw(lambda plot, ax: plot.spectrum(result, ax))


@computing_command(
    "Write SciPy's .npz, Matrix Market (.mtx), or named entries (.csv, .tsv).",
    None,
    suffixes=(".npz", ".mtx", *TABLES),
    example="matrix.npy --density 0.1 -o sketch.npz",
)
@click.option(
    "--density",
    type=click.FloatRange(0, 1, min_open=True),
    required=True,
    help="Expected share of the non-zeros to keep.",
)
@choice(
    "--scheme",
    choices={scheme: _SCHEMES[scheme] for scheme in SCHEMES},
    default="magnitude",
    help="Each entry's chance.",
)
@click.option("--stream", is_flag=True, help="Keep a .npy file on disk.")
def sparsify(run: Run, density: float, scheme: str, stream: bool) -> None:
    """Keep a random share of a matrix's entries, scaled to leave no bias."""
    data = _input(run, stream, takes_source=False)
    sketch = run.timed(partial(sparsified, data.matrix, density, scheme=scheme, **run.settings))
    run.report("kept", f"{sketch.nnz:,} entries", kept=sketch.nnz)

    def write(path: Path) -> None:
        if run.wants_table:
            entries = sketch.tocoo()
            sides = zip((data.row_names, data.col_names), sketch.shape, entries.coords, strict=True)
            ends = [
                np.asarray(names_or_numbers(names, size))[indices] for names, size, indices in sides
            ]
            return write_table(
                path, ["source", "target", "weight"], zip(*ends, entries.data, strict=True), names=2
            )
        from scipy.io import mmwrite

        with atomic_file(path) as file:
            if path.suffix.lower() == ".mtx":
                mmwrite(file, sketch)
            else:
                sp.save_npz(file, sketch, compressed=False)
        return None

    run.write(write)
