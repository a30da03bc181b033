"""k-means: at equal quality, beside other libraries' defaults, exact, in batches and at scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import gpusketch as gs
from tests.datasets import tdt2_1000, usps

from ..inputs import blob_labels, blobs, embeddings, patches, pixels, tokens
from ..row import Figures, Peer, Row, at_most, floor
from . import kmeans_peers as peers

Answer = tuple[np.ndarray, np.ndarray]
Load = Callable[[], np.ndarray]
NAMES = {usps: "usps", tdt2_1000: "tdt2-1000", blobs: "blobs", pixels: "pixels"}
NAMES |= {patches: "patches", tokens: "tokens", embeddings: "embeddings"}
AS_GOOD = [at_most("inertia", 1.01)]


def inertia(X: np.ndarray, answer: Answer) -> float:
    labels, centres = answer
    runs = (slice(top, top + 4096) for top in range(0, len(X), 4096))
    return float(sum(np.square(X[run] - centres[labels[run]]).sum(dtype=float) for run in runs))


def judge_inertia(X: np.ndarray, answer: Answer, reference: Figures) -> Figures:
    figures = {"inertia": inertia(X, answer) / reference["inertia"]}
    if "ARI" in reference:
        figures["ARI lost"] = reference["ARI"] - _agreement(answer[0])
    return figures


def _agreement(labels: np.ndarray) -> float:
    from sklearn.metrics import adjusted_rand_score

    return adjusted_rand_score(blob_labels(), labels)


@cache
def reference(load: Load, k: int, starts: int = 1) -> Figures:
    """Return scikit-learn's inertia or, where that would take hours, faiss's on all points."""
    X = load()
    if k > 1024:
        answer = peers.faiss(k, X)(max_points_per_centroid=len(X))
    else:
        answer = peers.scikit_learn(k, X)(n_init=starts)
    figures = {"inertia": inertia(X, answer)}
    if load is blobs:
        figures["ARI"] = _agreement(answer[0])
    return figures


def our_kmeans(k: int, X: Any, **options: Any) -> Answer:
    return peers.fitted(gs.KMeans, k, X, **options)


def _row(
    table: str,
    job: str,
    load: Load,
    k: int,
    starts: int = 1,
    sketch: str | None = "auto",
    **options: Any,
) -> Row:
    # The blobs' inertia is nearly all noise, so their planted labels must be found too.
    quality = [*AS_GOOD, at_most("ARI lost", 0.03)] if load is blobs else AS_GOOD
    return Row(
        table,
        job,
        NAMES[load],
        load,
        partial(our_kmeans, k, n_init=starts, sketch=sketch),
        quality,
        judge_inertia,
        lambda _: reference(load, k, starts),
        **options,
    )


def _equal_quality_rows() -> Iterator[Row]:
    for load, k, ratio in [(usps, 10, 4), (tdt2_1000, 30, 10), (blobs, 64, 4)]:
        rivals = peers.at_any_setting(k)
        job = f"`KMeans`, {k=}, 5 starts"
        yield _row("kmeans", job, load, k, 5, peers=rivals, targets=floor(ratio), routine="KMeans")
    for load, k in [(pixels, 256), (patches, 64)]:
        rivals = peers.at_any_setting(k)
        yield _row("kmeans", f"`KMeans`, {k=}", load, k, peers=rivals, routine="KMeans", slow=True)


def _default_rows() -> Iterator[Row]:
    """The peer runs as its users would run it, whatever its inertia."""

    def row(
        load: Load, k: int, rival: str, ratio: float | None = None, *, slow: bool = False
    ) -> Row:
        prepare = partial(peers.faiss if rival == "faiss" else peers.super_kmeans, k)
        peer = Peer(rival, prepare, quality=[])
        job, targets = f"`KMeans`, {k=}, beside {rival}", floor(ratio) if ratio else []
        return _row(
            "kmeans defaults",
            job,
            load,
            k,
            peers=[peer],
            targets=targets,
            routine="KMeans defaults",
            slow=slow,
        )

    yield row(pixels, 256, "faiss", 1)
    yield row(patches, 64, "faiss", 1.5)
    yield row(patches, 1024, "SuperKMeans")
    yield row(patches, 1024, "faiss", slow=True)
    yield row(tokens, 1024, "SuperKMeans")
    yield row(tokens, 4096, "SuperKMeans", slow=True)
    yield row(embeddings, 4096, "SuperKMeans", slow=True)


def _exact_rows() -> Iterator[Row]:
    """Both sides run Lloyd's iteration on all points, until scikit-learn's tolerance is met."""
    for load, k, starts in [
        (usps, 10, 5),
        (tdt2_1000, 30, 5),
        (pixels, 256, 1),
        (patches, 64, 1),
        (blobs, 64, 5),
    ]:
        rivals = [
            Peer("intelex", partial(peers.intelex, k), [{"n_init": starts}], quality=[]),
            Peer(
                "scikit-learn",
                partial(peers.scikit_learn, k),
                [{"n_init": starts}],
                quality=[],
            ),
        ]
        job = f"`KMeans(sketch=None)`, {k=}"
        yield _row(
            "kmeans variants",
            job,
            load,
            k,
            starts,
            None,
            peers=rivals,
            slow=load in (patches, blobs),
        )


def _sketch_rows() -> Iterator[Row]:
    for sketch in ("svd", "projection", "sparsify"):
        job = f'`KMeans(sketch="{sketch}")`, k=30'
        rivals = peers.at_any_setting(30)
        yield _row("kmeans variants", job, tdt2_1000, 30, 5, sketch, peers=rivals, slow=True)


def _in_batches(kind: Callable[..., Any], k: int, X: np.ndarray) -> Answer:
    model = kind(k, random_state=0)
    for top in range(0, len(X), 2048):
        model.partial_fit(X[top : top + 2048])
    return model.predict(X), model.cluster_centers_


def _mini_batches(k: int, X: np.ndarray) -> Callable[[], Answer]:
    from sklearn.cluster import MiniBatchKMeans

    return partial(_in_batches, MiniBatchKMeans, k, X)


def _batch_row(load: Load, k: int, *, slow: bool = False) -> Row:
    return Row(
        "kmeans variants",
        f"`partial_fit`, {k=}, batches of 2,048",
        NAMES[load],
        load,
        lambda X: _in_batches(gs.KMeans, k, X),
        AS_GOOD,
        judge_inertia,
        lambda X: {"inertia": inertia(X, _mini_batches(k, X)())},
        peers=[Peer("MiniBatchKMeans", partial(_mini_batches, k))],
        slow=slow,
    )


def _million_row() -> Row:
    return Row(
        "scale",
        "`KMeans`, k=4096",
        "a million embeddings in 128 dimensions",
        partial(embeddings, 1_000_000, 128),
        partial(our_kmeans, 4096),
        AS_GOOD,
        judge_inertia,
        lambda X: {"inertia": inertia(X, peers.faiss(4096, X)(niter=10))},
        targets=[at_most("seconds", 120)],
        slow=True,
    )


def rows() -> Iterator[Row]:
    yield from _equal_quality_rows()
    yield from _default_rows()
    yield from _exact_rows()
    yield from _sketch_rows()
    yield _batch_row(pixels, 256)
    yield _batch_row(patches, 64)
    yield _batch_row(patches, 1024, slow=True)
    yield _million_row()
