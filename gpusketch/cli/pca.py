"""`gpusketch pca`."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..backends.structures import Array
from ..io.dataset import Dataset
from .options import table_option
from .run import DEFAULT_RANK, Run, component_names, computing_command, names_or_numbers, shown

# The report names this many columns, for each of this many leading components.
_SHOWN_COLUMNS = _SHOWN_COMPONENTS = 3
# The plot of the scores colours at most this many labels.
_DRAWN_LABELS = 20


def _components(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    """Parse -k into a count or a share of the variance."""
    if text is None:
        return None
    with suppress(ValueError):
        if text.isdecimal() and int(text):
            return int(text)
        if 0 < float(text) < 1:
            return float(text)
    raise click.BadParameter(f"expected a count such as 10, or a share such as 0.9; got {text!r}")


@computing_command(
    "Write each row's scores (.csv, .tsv, .parquet), or save the model (.npz).",
    "the explained variance and the first two scores",
    expects_points=True,
    example="table.csv -k 0.9 --standardize -o scores.csv --loadings loadings.csv",
)
@click.option(
    "-k",
    "--components",
    callback=_components,
    metavar="COUNT|SHARE",
    help="Number of components, or the share of the variance that they must explain.  "
    f"[default: {DEFAULT_RANK}, or all if there are fewer]",
)
@click.option(
    "--standardize",
    is_flag=True,
    help="Give each column a deviation of one. A saved model does the same to new rows.",
)
@click.option("--whiten", is_flag=True, help="Give each score a variance of one.")
@table_option("--loadings", help="Write each column's weight in each component")
@table_option("--variance", help="Write each component's variance and its share")
def pca(
    run: Run,
    components: float | None,
    standardize: bool,
    whiten: bool,
    loadings: Path | None,
    variance: Path | None,
) -> None:
    """Find the principal components of a matrix's rows."""
    from ..svd.pca import PCA

    data = run.read()
    run.describe(data)
    components = components or min(DEFAULT_RANK, *data.matrix.shape)
    model = PCA(components, scale=standardize, whiten=whiten, **run.settings)
    scores = run.timed(partial(model.fit_transform, data.matrix))
    names = component_names(model.n_components_)
    columns = names_or_numbers(data.col_names, data.matrix.shape[1])
    shares = model.explained_variance_ratio_
    run.report(
        "components",
        f"{len(names)}, which explain {shares.sum():.1%} of the variance",
        components=len(names),
        standardized=standardize,
        explained_variance=model.explained_variance_,
    )
    run.report("explained", shown(shares, ".1%"), explained_variance_ratio=shares)
    for name, axis in zip(names[:_SHOWN_COMPONENTS], model.components_, strict=False):
        largest = np.argsort(-abs(axis), kind="stable")[:_SHOWN_COLUMNS]
        run.report(name, ", ".join(f"{axis[c]:+.2f} {columns[c]}" for c in largest))
    if run.wants_table:
        run.write_rows(data, names, scores.T)
    else:
        run.save(model, data)
    if loadings:
        table = [columns, *model.components_]
        run.write_table(["name", *names], table, loadings, "loadings")
    if variance:
        header = ["name", "variance", "share", "cumulative_share"]
        table = [names, model.explained_variance_, shares, np.cumsum(shares)]
        run.write_table(header, table, variance, "variance")
    run.draw(partial(_draw_shares, shares), partial(_draw_scores, scores, shares, data))


def _draw_shares(shares: Array, _: Any, ax: Any) -> None:
    numbers = np.arange(1, len(shares) + 1)
    ax.bar(numbers, 100 * shares, label="each")
    ax.plot(numbers, 100 * np.cumsum(shares), ".-", color="tab:orange", label="cumulative")
    ax.set(
        xlabel="component", ylabel="% of the variance", title="Explained variance", ylim=(0, 102)
    )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.grid(alpha=0.3)
    ax.legend()


def _draw_scores(scores: Array, shares: Array, data: Dataset, plot: Any, ax: Any) -> None:
    """Draw the first two scores, coloured by the file's labels if it has a few."""
    labels = np.zeros(len(scores), int) if data.labels is None else data.labels.astype(str)
    has_labels = 1 < len(np.unique(labels)) <= _DRAWN_LABELS
    plot.embedding(scores[:, :2], labels if has_labels else np.zeros(len(scores), int), ax)
    titles = [f"component {n} ({share:.1%})" for n, share in enumerate(shares[:2], 1)]
    ax.set(title="Scores", **dict(zip(("xlabel", "ylabel"), [*titles, ""], strict=False)))
    if has_labels:
        ax.get_legend().set_title("label")
    else:
        ax.get_legend().remove()
