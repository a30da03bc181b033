"""What `clustered_svd` gains by choosing its clusters, and what that costs."""

from __future__ import annotations

import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpusketch as gs
from tests.datasets import actors, condmat, facebook, karate, wiki_vote

from ..row import Figures, Row, at_most

_gauge = partial(Row, "counts", timed=False)


def _beside_the_default(A: Any) -> Figures:
    default = partial(gs.clustered_svd, A, 50, random_state=0)
    auto = partial(
        gs.clustered_svd, A, memory=default().n_floats, n_clusters="auto", random_state=0
    )
    rounds = [[timeit.timeit(job, number=1) for job in (default, auto)] for _ in range(5)]
    default_seconds, seconds = np.median(rounds, axis=0)
    chosen = auto()
    return {
        "error less the default's": chosen.relative_error - default().relative_error,
        "error": chosen.relative_error,
        "clusters": len(chosen.row_ranks),
        "seconds": seconds,
        "time over the default's": seconds / default_seconds,
    }


def _over_seeds(A: Any) -> Figures:
    results = (gs.clustered_svd(A, 3, n_clusters=3, random_state=seed) for seed in range(51))
    errors = [result.relative_error for result in results]
    return {"median error": np.median(errors), "least": min(errors), "greatest": max(errors)}


def rows() -> Iterator[Row]:
    graphs = {"condmat": condmat, "facebook": facebook, "wiki-Vote": wiki_vote, "actors": actors}
    job = '`n_clusters="auto"`, in the memory of 10 clusters of rank 50'
    for name, load in graphs.items():
        quality = [at_most("error less the default's", 0.001)]
        yield _gauge(job, name, load, _beside_the_default, quality, slow=name == "actors")
    job = "3 clusters of rank 3, 51 seeds"
    yield _gauge(job, "karate", karate, _over_seeds, [at_most("median error", 0.54)])
