"""What the commands that cluster rows share."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import metrics
from ..backends.structures import Array
from ..io.dataset import Dataset
from .options import choice
from .run import Run, shown

OUTPUT = "Write each row's cluster (.csv, .tsv, .parquet), or save the model (.npz)."
metric_option = choice(
    "--metric",
    choices={"euclidean": "by distance", "cosine": "by direction, as suits embeddings and text"},
    default="euclidean",
    help="How points are compared.",
)


def report_clusters(run: Run, data: Dataset, labels: Array, count: int, model: Any) -> None:
    """Report the clusters' sizes and their agreement with any known labels, and write -o."""
    sizes = np.bincount(labels, minlength=count)
    run.report("cluster sizes", shown(sizes, "d", most=20), cluster_sizes=sizes)
    # Labels with many distinct values are regression targets, not classes.
    if data.labels is not None:
        known = data.labels.astype(str) if data.labels.dtype == object else data.labels
        if len(np.unique(known)) <= min(1000, len(known) / 2):
            rate = metrics.clustering_rate(known, labels)
            run.report("matches labels", f"{rate:.1%}", clustering_rate=rate)
    if run.wants_table:
        run.write_rows(data, ["cluster"], [labels])
    elif run.output:
        run.save(model, data)
