"""`gpusketch apply`: a saved model's clusters, scores or links for the rows of another file."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..backends.structures import Array
from ..core.options import warn
from ..io.dataset import Dataset
from ..io.saved import load, load_names
from ..io.writing import TABLES
from ..svd.result import CentredSVD, SVDResult
from .clusters import report_clusters
from .graphs import write_links
from .links import report_links
from .matching import with_columns_of_model
from .run import SHOWN_ROWS, Run, component_names, computing_command, names_or_numbers, shown

# Rows that lie this many times as far from their centres as the fitted rows did get a note.
_FAR = 5


@computing_command(
    "Write each row's cluster, scores or links (.csv, .tsv, .parquet).",
    None,
    suffixes=TABLES,
    expects_points=True,
    example="model.npz customers.csv -o clusters.csv",
)
@click.argument("model", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "-n",
    "--links",
    "count",
    type=click.IntRange(1),
    default=10,
    help="Items for each user, from a model of `links`.",
)
def apply(run: Run, model: Path, count: int) -> None:
    """Apply a saved model to the rows of another file.

    MODEL is a file that kmeans, spectral, pca, svd or links wrote with -o, or that `save` wrote in
    Python. The columns of FILE are matched to the model's by name, and scaled as the model's were.
    """
    from ..kmeans.estimator import KMeans
    from ..links.estimator import LinkPredictor
    from ..spectral.estimator import SpectralClustering
    from ..svd.projector import Projector

    fitted = load(model)
    kind = type(fitted).__name__
    if isinstance(fitted, SVDResult):
        fitted = _as_transformer(fitted)
    is_recommender = isinstance(fitted, LinkPredictor) and fitted.kind_ == "bipartite"
    if not (is_recommender or isinstance(fitted, KMeans | SpectralClustering | Projector)):
        raise ValueError(
            f"{model} holds a {kind}, which describes only the matrix that it was fitted to. The "
            "models of kmeans, spectral, pca, svd, and links of users and items apply to new rows."
        )
    fitted.set_params(device=run.settings["device"])
    vars(fitted).pop("_sklearn_output_config", None)  # The results must be arrays.
    data = _matched_input(run, fitted, load_names(model)[1])
    run.report("model", f"{kind} of {fitted.n_features_in_:,} columns", model=kind)
    if is_recommender:
        _recommend(run, fitted, data, count)
    elif isinstance(fitted, Projector):
        _project(run, fitted, data)
    else:
        labels = run.timed(partial(fitted.predict, data.matrix))
        if isinstance(fitted, KMeans):
            _report_inertia(run, fitted, data)
        report_clusters(run, data, labels, fitted.n_clusters, None)


def _matched_input(run: Run, fitted: Any, saved_names: Array | None) -> Dataset:
    """Read and report the file, with its columns in the order of the model's."""
    # The names are checked here, so scikit-learn need not warn that the matrix has none.
    names = vars(fitted).pop("feature_names_in_", None)
    names = names if saved_names is None else saved_names
    headings = None if names is None else list(map(str, names))
    if not run.reading.transpose:
        run.reading = replace(run.reading, model_columns=headings)
    data = with_columns_of_model(run.read(), headings, fitted.n_features_in_)
    run.describe(data)
    return data


def _as_transformer(svd: SVDResult) -> Any:
    """Return the estimator that projects rows onto an SVD's right vectors."""
    from ..svd.truncated import TruncatedSVD

    if svd.Vt is None:
        raise ValueError("This SVD has no right vectors; compute it again with --passes 3.")
    is_centred = isinstance(svd, CentredSVD)
    rows = 1 if svd.U is None else len(svd.U)
    # The left vectors of a centred matrix sum to zero, which those of others hardly ever do.
    if (
        not is_centred
        and svd.U is not None
        and abs(svd.U[:, :3].sum(axis=0)).max() < 1e-4 * rows**0.5
    ):
        warn(
            "This SVD seems to be of centred columns, but their means were not saved. Centre the "
            "file in the same way, or fit again with `pca` or `svd --center`."
        )
    model = TruncatedSVD(len(svd.s), center=is_centred)
    model.components_ = svd.Vt
    model.mean_ = getattr(svd, "mean", None)
    model.explained_variance_ = svd.s.astype(np.float64) ** 2 / rows
    model.n_features_in_ = svd.Vt.shape[1]
    return model


def _report_inertia(run: Run, model: Any, data: Dataset) -> None:
    """Report the rows' inertia, with a note if they are unlike those that were fitted."""
    inertia = -model.score(data.matrix)
    run.report("inertia", f"{inertia:.6g}", inertia=inertia)
    fitted = model.inertia_ / len(model.labels_)
    if fitted and (ratio := (inertia / data.matrix.shape[0] / fitted) ** 0.5) > _FAR:
        run.note(
            f"these rows lie {ratio:,.0f} times as far from their centres as the fitted rows did; "
            "check their units, or fit again if an earlier release saved this with --standardize"
        )


def _project(run: Run, model: Any, data: Dataset) -> None:
    scores = run.timed(partial(model.transform, data.matrix))
    run.report("components", scores.shape[1], components=scores.shape[1])
    if run.output:
        run.write_rows(data, component_names(scores.shape[1]), scores.T)
        return
    names = names_or_numbers(data.row_names, len(scores))
    for name, row in zip(names[:SHOWN_ROWS], scores, strict=False):
        run.report("scores of", f"{name}: {shown(row, '.4g')}")


def _recommend(run: Run, model: Any, data: Dataset, count: int) -> None:
    rows = np.arange(data.matrix.shape[0])[: None if run.output else SHOWN_ROWS]
    found = run.timed(partial(model.recommend, data.matrix[rows], count))
    if not run.output:
        report_links(run, found, data, rows)
    run.write(partial(write_links, found, data))
