"""`gpusketch doctor --speed`: each job's time on each device, on generated data."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from ..backends.cuda import runtime
from ..backends.structures import Array, Operand, Sparse
from ..blockwise.svd import clustered_svd
from ..data.convert import as_csr
from ..kmeans.estimator import KMeans
from ..sketch.sparsify import sparsify
from ..spectral.estimator import SpectralClustering
from ..svd.randomized import randomized_svd
from ..svd.sampled import sampled_svd

_RUNS, _GROUPS = 3, 10


def print_speeds(devices: list[str], rows: int) -> None:
    click.echo(
        f"\nSeconds in float32: the median of {_RUNS} runs after a first, with the input on the "
        "device.\n"
    )
    click.echo(f"| job | input | {' | '.join(devices)} |\n{'|---' * (2 + len(devices))}|")
    for name, job, data in _jobs(rows):
        stored = f", {data.nnz:,} non-zeros" if sp.issparse(data) else ""
        times = " | ".join(_seconds(job, data, device) for device in devices)
        click.echo(f"| {name} | {data.shape[0]:,} x {data.shape[1]:,}{stored} | {times} |")


def _jobs(rows: int) -> Iterator[tuple[str, Callable[..., Any], Operand]]:
    def fit(estimator: Any, k: int, X: Any, **options: Any) -> None:
        estimator(k, **options).fit(X)

    rng, rank, dims = np.random.default_rng(0), min(50, rows // 100), min(256, rows // 10)
    graph, points = _graph(rng, rows), _points(rng, rows, dims)
    yield f"randomized_svd, k={rank}", partial(randomized_svd, k=rank), graph
    yield f"randomized_svd, k={rank}", partial(randomized_svd, k=rank), points
    yield f"clustered_svd, rank {rank}", partial(clustered_svd, rank=rank), graph
    yield f"sampled_svd, k={rank}", partial(sampled_svd, k=rank, axis="rows"), points
    yield "sparsify, density 0.1", partial(sparsify, density=0.1), points
    yield f"KMeans, k={rank}", partial(fit, KMeans, rank), points
    spectral = partial(fit, SpectralClustering, _GROUPS)
    yield f"SpectralClustering, k={_GROUPS}", partial(spectral, affinity="precomputed"), graph
    yield f"SpectralClustering, k={_GROUPS}", spectral, points[: max(rows // 10, 200)]


def _graph(rng: np.random.Generator, n: int) -> Sparse:
    """With hubs, and four edges in five within a group."""
    sources = np.repeat(np.arange(n, dtype=np.int32), 8)
    targets = (n // _GROUPS * rng.random(len(sources)) ** 3).astype(np.int32) * _GROUPS
    strays = rng.integers(_GROUPS, size=len(sources), dtype=np.int32)
    targets += np.where(rng.random(len(sources)) < 0.8, sources % _GROUPS, strays)
    edges = sp.coo_array((np.ones(len(sources), np.float32), (sources, targets)), (n, n))
    return as_csr(edges + edges.T)


def _points(rng: np.random.Generator, n: int, dims: int) -> Array:
    """Overlapping groups, with a falling spectrum."""
    points = rng.standard_normal((n, dims), np.float32)
    points += rng.standard_normal((_GROUPS, dims), np.float32)[np.arange(n) % _GROUPS]
    return points * np.arange(1, dims + 1, dtype=np.float32) ** -0.5


def _seconds(job: Callable[..., Any], data: Operand, device: str) -> str:
    gpu = runtime.libraries().cupy.cuda.Device(int(device[5:])) if ":" in device else None
    moments = []
    try:
        with gpu or nullcontext():
            data = data if gpu is None else runtime.to_device(data)
            for _ in range(1 + _RUNS):
                job(data, random_state=0, device=device)
                if gpu is not None:
                    gpu.synchronize()
                moments.append(time.perf_counter())
    except MemoryError:
        return "out of memory"
    return f"{statistics.median(np.diff(moments)):.3g}"
