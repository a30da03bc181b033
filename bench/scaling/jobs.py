"""The jobs whose scaling is modelled, and the speed-up that each should reach on 16 cores."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpusketch as gs
from tests.datasets import actors, tdt2

from ..inputs import cells, patches, pixels, tokens


class Job(NamedTuple):
    job: str
    input: str
    load: Callable[[], Any]
    run: Callable[[Any], Any]
    floor: float

    @property
    def name(self) -> str:
        return f"{self.job} | {self.input}".replace("`", "")


def _svd(name: str, load: Callable[[], Any], floor: float) -> Job:
    run = partial(gs.randomized_svd, k=50, random_state=0)
    return Job("`randomized_svd`, k=50", name, load, run, floor)


def _fit(kind: Any, k: int, name: str, load: Callable[[], Any], floor: float) -> Job:
    return Job(f"`{kind.__name__}`, {k=}", name, load, kind(k, random_state=0).fit, floor)


_clustered = partial(gs.clustered_svd, rank=50, n_clusters=10, random_state=0)

JOBS = [
    _svd("actors", actors, 10),
    _svd("tdt2", tdt2, 8),
    _fit(gs.PCA, 100, "tokens", tokens, 12),
    _fit(gs.PCA, 50, "cells", cells, 12),
    _fit(gs.PCA, 100, "cells made dense", lambda: cells().toarray(), 12),
    Job("`clustered_svd`, 10 clusters, rank 50", "actors", actors, _clustered, 9),
    _fit(gs.KMeans, 256, "pixels", pixels, 8),
    _fit(gs.KMeans, 64, "patches", patches, 9),
    _fit(gs.KMeans, 1024, "patches", patches, 12),
    _fit(gs.SpectralClustering, 20, "100,000 patches", partial(patches, 100_000), 10),
]
