"""`gpusketch links`: the likeliest new links of a graph, or items for each user."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from ..backends.structures import Array
from ..data.convert import as_csr
from ..io.dataset import Dataset
from ..io.names import unguarded
from .graphs import (
    largest_component_of,
    largest_component_option,
    named_links,
    row_and_column_names,
    write_links,
)
from .run import SHOWN_ROWS, Run, computing_command

if TYPE_CHECKING:
    from ..links.estimator import LinkPredictor


@computing_command(
    "Write the links (.csv, .tsv, .parquet), or save the model (.npz).",
    None,
    expects_graph=True,
    example="ratings.csv --bipartite -n 20 -o suggestions.csv",
)
@click.option("-n", "--links", "count", type=click.IntRange(1), default=10, help="Links per row.")
@click.option(
    "--for",
    "names",
    multiple=True,
    metavar="NAME",
    help="Rank only for this node or user, and print its links. May be repeated.",
)
@click.option(
    "--weighted/--unweighted",
    default=None,
    help="Whether the links' weights count.  [default: whichever validates better]",
)
@largest_component_option
def links(
    run: Run, count: int, names: tuple[str, ...], weighted: bool | None, largest_component: bool
) -> None:
    """Predict a graph's missing links, or recommend items to users."""
    from ..links.estimator import LinkPredictor

    data = run.read()
    data.matrix = as_csr(data.matrix)
    if largest_component:
        data = largest_component_of(data)
    run.describe(data)
    rows = _rows_named(data, names) if names else None
    if rows is None and not run.wants_table:
        rows = np.arange(min(SHOWN_ROWS, data.matrix.shape[0]))
    model = LinkPredictor(
        bipartite=_is_bipartite(data),
        weighted="auto" if weighted is None else weighted,
        **run.settings,
    )
    found = run.timed(
        lambda: model.fit(data.matrix).top_links(count, rows=rows), lambda _: model.device_
    )
    _report_validation(run, model)
    if rows is not None:
        report_links(run, found, data, rows)
    if run.wants_table:
        run.write(partial(write_links, found, data, rows=rows))
    else:
        run.save(model, data)


def _is_bipartite(data: Dataset) -> bool:
    """Return whether the file says, by its format or its names, that rows are not columns."""
    if data.row_names is None or data.col_names is None:
        return "bipartite" in data.kind
    same = np.array_equal(data.row_names.astype(str), data.col_names.astype(str))
    return "bipartite" in data.kind or not same


def _rows_named(data: Dataset, names: tuple[str, ...]) -> Array:
    """Return the numbers of the rows with these names. Rows without names count from zero."""
    known = row_and_column_names(data)[0].astype(str)
    rows = []
    for name in names:
        matches = np.flatnonzero(np.isin(known, [name, unguarded(name)]))
        if not len(matches):
            raise ValueError(f"No row is named {name!r}; the first are {', '.join(known[:3])}.")
        rows.append(matches)
    return np.concatenate(rows)


def _report_validation(run: Run, model: LinkPredictor) -> None:
    weighting = "weighted" if model.weighted_ else "unweighted"
    run.report(
        "links",
        f"{model.kind_}, {weighting}",
        kind=model.kind_,
        weighted=model.weighted_,
        weights=model.weights_,
        validation=model.validation_,
    )
    if model.validation_:
        run.report("validation", "a tenth of the links held out; recall and NDCG in the top ten")
    for name, measures in model.validation_.items():
        run.report("", f"{measures['recall']:.3f}  {measures['ndcg']:.3f}  {name}")


def report_links(run: Run, found: tuple[Array, Array], data: Dataset, rows: Array) -> None:
    listed: list[dict[str, Any]] = [
        {"source": source, "target": target, "score": score}
        for source, target, score in zip(*named_links(found, data, rows), strict=True)
    ]
    run.facts["links"] = listed
    row_names, column_names = row_and_column_names(data)
    for name, targets in zip(row_names[rows], found[0], strict=True):
        best = ", ".join(map(str, column_names[targets[targets >= 0]]))
        run.report("best for", f"{name}: {best or 'none are left'}")
