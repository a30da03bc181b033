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
from ..io.stream import stream_file
from ..io.writing import TABLES, write_table
from ..sketch.sparsify import SCHEMES
from ..sketch.sparsify import sparsify as sparsified
from ..svd.randomized import randomized_svd
from ..svd.result import CentredSVD
from ..svd.sampled import sampled_svd
from .options import choice
from .run import DEFAULT_RANK, Run, component_names, computing_command, names_or_numbers, shown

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


def _shape_by_a_pass(source: Any) -> tuple[int, int]:
    """Return the shape of a streamed edge list, or of as much of it as admits the default rank."""
    m = n = 0
    for rows, columns, _ in source():
        m, n = max(m, int(rows.max(initial=0)) + 1), max(n, int(columns.max(initial=0)) + 1)
        if min(m, n) >= DEFAULT_RANK:
            break
    return m, n


@computing_command(
    "Write each row's coordinates U s (.csv, .tsv, .parquet), or save the SVD (.npz).",
    "the singular values and what they explain",
    example="table.csv -k 10 --center -o components.csv --plot spectrum.png",
)
@click.option(
    "-k",
    "--rank",
    type=click.IntRange(1),
    help=f"Number of singular triplets.  [default: {DEFAULT_RANK}, or all if there are fewer]",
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
    run: Run, rank: int | None, method: str | None, stream: bool, tol: float | None, **options: Any
) -> None:
    """Compute the leading singular triplets of a matrix."""
    data = _input(run, stream, takes_source=method != "randomized")
    if rank is None:
        rank = min(DEFAULT_RANK, *(data.matrix.shape or _shape_by_a_pass(data.matrix)))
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
    run.report("singular values", shown(result.s, ".5g"), singular_values=result.s, method=method)
    error = result.relative_error
    run.report(
        "relative error", "not measured" if error is None else f"{error:.4f}", relative_error=error
    )
    if not run.wants_table:
        if run.output and options.get("center"):
            means = np.asarray(data.matrix.mean(axis=0, dtype=np.float64)).ravel()
            result = CentredSVD(**vars(result), mean=means)
        run.save(result, data)
    elif result.U is None:
        run.note("wrote the columns' coordinates V s; --passes 3 gives the rows'")
        scores = result.Vt.T * result.s
        run.write_rows(Dataset(scores, data.kind, data.col_names), component_names(rank), scores.T)
    else:
        run.write_rows(data, component_names(rank), (result.U * result.s).T)
    run.draw(lambda plot, ax: plot.spectrum(result, ax))


@computing_command(
    "Write SciPy's .npz, Matrix Market (.mtx), or named entries (.csv, .tsv, .parquet).",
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
            return write_table(path, ["source", "target", "weight"], [*ends, entries.data], names=2)
        from scipy.io import mmwrite

        with atomic_file(path) as file:
            if path.suffix.lower() == ".mtx":
                mmwrite(file, sketch)
            else:
                sp.save_npz(file, sketch, compressed=False)
        return None

    run.write(write)
