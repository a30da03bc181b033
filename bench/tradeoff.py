"""`make tradeoff`: time against inertia for k=1024 on the tokens, drawn in docs/tradeoff.png."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from . import machine

K = 1024
Point = tuple[str, float, float]
"""A setting's name, its seconds, and its inertia over the total scatter."""


def measured() -> dict[str, list[Point]]:
    """Run each library once at each of its settings. Every time includes labelling all points."""
    from .inputs import tokens
    from .rows import kmeans_peers as peers
    from .rows.kmeans import inertia, our_kmeans

    X = tokens()
    scatter = len(X) * float(X.var(axis=0, dtype=float).sum())
    flat = {"hierarchical": False, "sampling_fraction": 1.0, "max_points_per_cluster": 10**6}
    libraries: dict[str, tuple[Callable[..., Any], dict[str, dict[str, Any]]]] = {
        "gpusketch": (
            partial(our_kmeans, K, X),
            {effort: {"effort": effort} for effort in ("low", "normal", "high")},
        ),
        "faiss": (peers.faiss(K, X), {f"niter={n}": {"niter": n} for n in (1, 3, 10, 25)}),
        "SuperKMeans": (
            peers.super_kmeans(K, X),
            {"default": {}, "refined": {"iters_refinement": 2}, "flat": flat},
        ),
        "MiniBatchKMeans": (peers.mini_batch(K, X), {"default": {}}),
    }
    our_kmeans(2, X[:10])  # The import is not timed.
    found: dict[str, list[Point]] = {}
    for library, (job, settings) in libraries.items():
        for name, setting in settings.items():
            time.sleep(0.5)  # The last job's threads stop spinning.
            start = time.perf_counter()
            answer = job(**setting)
            point = name, time.perf_counter() - start, inertia(X, answer) / scatter
            found.setdefault(library, []).append(point)
            print(f"{library}, {name}: {point[1]:.3g} s, inertia {point[2]:.4f}", flush=True)
    return found


def draw(found: dict[str, list[Point]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for library, points in found.items():
        _, seconds, inertias = zip(*points, strict=True)
        axes.plot(seconds, inertias, "o-", label=library)
        for name, *place in points:
            axes.annotate(name, place, (5, 4), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xlabel="seconds", ylabel="inertia over the total scatter")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    axes.margins(x=0.1)
    cores = f"{machine.threads()} cores with {machine.widest_instructions()}"
    axes.set_title(f"k={K} on 250,000 word embeddings, {cores}", fontsize=10)
    axes.legend()
    figure.savefig(machine.ROOT / "docs" / "tradeoff.png", dpi=100)


if __name__ == "__main__":
    machine.choose_kernels(machine.widest_instructions())  # Only then may NumPy load.
    draw(measured())
