"""`gpusketch kmeans`, for one number of clusters or for the best of a range."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from ..backends.structures import Array
from ..core.progress import tracked
from ..data.convert import as_matrix
from ..kmeans.guarantees import kmeans_lower_bound
from .clusters import OUTPUT, metric_option, report_clusters
from .options import choice, table_option
from .run import Run, computing_command, names_or_numbers

if TYPE_CHECKING:
    from ..kmeans.estimator import KMeans

# The silhouette is that of a sample, whose distances are all held. It has this many rows for each
# cluster, within these bounds.
_SAMPLED_PER_CLUSTER = 20
_SAMPLED_ROWS = 2000, 5000


def _cluster_range(_: click.Context, __: click.Parameter, text: str) -> range:
    """Parse -k, which is a count or a range with an optional step, as in 10-100:10."""
    match = re.fullmatch(r"\s*\+?(\d+)(?:-(\d+)(?::([1-9]\d*))?)?\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
        raise click.BadParameter(
            f"expected a count such as 8, or a range such as 2-20 or 10-100:10; got {text!r}"
        )
    return range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))


@computing_command(
    OUTPUT,
    "the points by cluster, and for a range the inertia and silhouette,",
    expects_points=True,
    example="customers.csv -k 2-10 --standardize -o clusters.csv --centres centres.csv",
)
@click.option(
    "-k",
    "--clusters",
    "counts",
    callback=_cluster_range,
    metavar="K|FROM-TO[:STEP]",
    required=True,
    help="Number of clusters. Of a range, the one with the highest silhouette is kept.",
)
@table_option(
    "--centres", "--centers", "centres", help="Write the centres, in the input's units and names"
)
@click.option("--starts", "n_init", type=click.IntRange(1), default=5, help="Number of starts.")
@metric_option
@click.option(
    "--standardize",
    is_flag=True,
    help="Give each column a deviation of one and, unless the matrix is sparse, a mean of zero. "
    "A saved model does the same to new rows.",
)
@choice(
    "--sketch",
    choices={
        "auto": "samples, checked on all the data",
        "none": "exact Lloyd steps",
        "sparsify": "a random share of the entries",
        "svd": "the leading singular directions",
        "projection": "random directions",
    },
    default="auto",
    help="What is clustered first.",
)
@click.option(
    "--density",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.3,
    help="For --sketch sparsify.",
)
@click.option(
    "--polish", type=click.IntRange(0), help="Lloyd steps on the original data after a sketch."
)
@choice(
    "--effort",
    choices={
        "low": "a small sample, unchecked",
        "normal": "within about 1% of exact k-means",
        "high": "further splits and merges on all the data",
    },
    default="normal",
    help="How hard --sketch auto searches.",
)
@click.option("--max-cluster-size", type=click.IntRange(1), help="The most rows in any cluster.")
@click.option(
    "--lower-bound", is_flag=True, help="Also compute an inertia that no clustering can beat."
)
def kmeans(
    run: Run,
    counts: range,
    centres: Path | None,
    sketch: str,
    lower_bound: bool,
    standardize: bool,
    **options: Any,
) -> None:
    """Cluster the rows of a matrix by k-means."""
    from ..kmeans.estimator import KMeans
    from ..kmeans.standardized import StandardizedKMeans, as_clustered, centres_in_input_units

    if lower_bound and options["metric"] == "cosine":
        raise click.UsageError("--lower-bound applies only to --metric euclidean.")
    if options["effort"] != "normal" and sketch != "auto":
        raise click.UsageError("--effort applies only to --sketch auto.")
    data = run.read(packed=not standardize)
    run.describe(data)
    if standardize:
        run.report("columns", "standardized, so the inertia is too", standardized=True)
    options |= {"sketch": None if sketch == "none" else sketch, **run.settings}

    def fit(k: int) -> KMeans:
        return (StandardizedKMeans if standardize else KMeans)(k, **options).fit(data.matrix)

    panels = []
    if len(counts) == 1:
        model = run.timed(partial(fit, counts[0]), lambda model: model.device_)
    else:
        model, trials = run.timed(
            partial(_best_of, counts, fit, data.matrix), lambda found: found[0].device_
        )
        _report_trials(run, trials, counts, model.n_clusters)
        panels = [partial(_draw_trials, trials, name, model) for name in ("inertia", "silhouette")]
    run.report("sketch", model.sketch_ or "none", sketch=model.sketch_)
    run.report("inertia", f"{model.inertia_:.6g}", inertia=model.inertia_)
    if lower_bound:
        points = as_clustered(model, data.matrix)
        bound = kmeans_lower_bound(points, model.n_clusters, **run.settings)
        run.report("lower bound", f"{bound:.6g}", lower_bound=bound)
    report_clusters(run, data, model.labels_, model.n_clusters, model)
    if centres:
        header = ["cluster", *names_or_numbers(data.col_names, data.matrix.shape[1])]
        columns = [np.arange(model.n_clusters), *centres_in_input_units(model).T]
        run.write_table(header, columns, centres, "centres")
    run.draw(
        *panels,
        lambda plot, ax: plot.embedding(as_clustered(model, data.matrix), model.labels_, ax),
    )


def _best_of(
    counts: range, fit: Callable[[int], KMeans], X: Any
) -> tuple[KMeans, list[dict[str, Any]]]:
    """Return the model with the highest silhouette, and the figures of each count that X allows."""
    counts = range(counts.start, max(min(counts.stop, X.shape[0]), counts.start + 1), counts.step)
    size = int(np.clip(_SAMPLED_PER_CLUSTER * counts[-1], *_SAMPLED_ROWS))
    best, highest, trials = None, -np.inf, []
    for k in tracked(counts, "numbers of clusters"):
        model = fit(k)
        if best is None:
            rows, distances = _sampled_distances(model, X, size)
        silhouette = _silhouette(distances, model.labels_[rows])
        trials.append({"clusters": k, "inertia": model.inertia_, "silhouette": silhouette})
        if best is None or (silhouette is not None and silhouette > highest):
            best, highest = model, -np.inf if silhouette is None else silhouette
    assert best is not None
    return best, trials


def _sampled_distances(model: KMeans, X: Any, size: int) -> tuple[Array, Array]:
    """Return up to `size` random rows' numbers, and their distances as the model measures them."""
    from sklearn.metrics import pairwise_distances

    from ..kmeans.standardized import as_clustered

    rng = np.random.default_rng(model.random_state)
    rows = np.sort(rng.choice(X.shape[0], min(size, X.shape[0]), replace=False))
    points: Any = as_clustered(model, as_matrix(X[rows])).astype(np.float64)
    if model.metric == "euclidean" and isinstance(points, np.ndarray):
        points -= points.mean(axis=0)  # Far from the origin, the distances would cancel.
    return rows, pairwise_distances(points, metric=model.metric)


def _silhouette(distances: Array, labels: Array) -> float | None:
    """Return the mean silhouette, or None if there is one cluster or no two rows share any."""
    from sklearn.metrics import silhouette_score

    if not 1 < len(np.unique(labels)) < len(labels):
        return None
    return float(silhouette_score(distances, labels, metric="precomputed"))


def _report_trials(run: Run, trials: list[dict[str, Any]], asked: range, best: int) -> None:
    run.report("clusters", "     inertia  silhouette", trials=trials)
    for trial in trials:
        silhouette = "none" if trial["silhouette"] is None else f"{trial['silhouette']:.3f}"
        run.report(f"{trial['clusters']:>8}", f"{trial['inertia']:12.6g}  {silhouette:>10}")
    if len(trials) < len(asked):
        run.note(f"stopped at {trials[-1]['clusters']} clusters, since there are too few rows")
    run.report("kept", f"{best} clusters, which have the highest silhouette", clusters=best)


def _draw_trials(trials: list[dict[str, Any]], figure: str, best: KMeans, _: Any, ax: Any) -> None:
    values = np.array([trial[figure] for trial in trials], float)
    ax.plot([trial["clusters"] for trial in trials], values, marker="o", markersize=4)
    ax.axvline(best.n_clusters, color="tab:orange", linestyle="--", label="kept")
    title = "Inertia" if figure == "inertia" else "Silhouette of a sample"
    ax.set(xlabel="clusters", ylabel=figure, title=title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
