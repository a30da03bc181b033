"""Memory, growth, scale and the time of an import.

The rule: beyond its input, a job takes one copy of a sparse matrix and O((m + n) w) floats.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from tests.datasets import actors, condmat

from ..inputs import cells, dense, graph, patches
from ..memory import peak_growth
from ..row import Figures, Row, at_most
from . import reading

# The constant of the O(...), and room for small matrices and LAPACK's workspace.
_PANELS = 4
_SLACK = 24e6
_gauge = partial(Row, "memory", timed=False)


def _stored_bytes(A: Any) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if sp.issparse(A) else A.nbytes


def _peak_row(
    job: str,
    name: str,
    load: Callable[[], Any],
    run: Callable[[Any], Any],
    allowed: Callable[[Any], float],
    threads: int | None = None,
) -> Row:
    def measure(A: Any) -> Figures:
        from ..scaling.recording import with_threads  # A release lacks what this imports.

        run(A)
        with with_threads(threads) if threads else nullcontext():
            used = peak_growth(partial(run, A))
        return {"share of the rule": used / (allowed(A) + _SLACK), "MB": used / 1e6}

    job += f", {threads} threads" if threads else ""
    return _gauge(job, name, load, measure, [at_most("share of the rule", 1)])


def _by_the_rule(k: int, A: Any) -> float:
    panels = _PANELS * sum(A.shape) * (k + 14) * A.dtype.itemsize
    return panels + (_stored_bytes(A) if sp.issparse(A) else 0)


def _svd_rows() -> Iterator[Row]:
    # So many entries to a row that a second copy of them could not hide among the panels.
    heavy = "graph with 550 entries a row", partial(graph, 50_000, 40_000_000, 5000), 6
    for name, load, k in [("actors", actors, 50), ("dense", dense, 50), heavy]:
        for center in (False, True):
            job = "memory of `randomized_svd`" + (", centred" if center else "")
            run = partial(gs.randomized_svd, k=k, center=center, random_state=0)
            yield _peak_row(job, name, load, run, partial(_by_the_rule, k))
    for name, load, k in [("condmat", condmat, 50), ("actors", actors, 50), heavy]:
        run = partial(gs.clustered_svd, rank=k, random_state=0)
        yield _peak_row("memory of `clustered_svd`", name, load, run, partial(_by_the_rule, k))
    run = partial(gs.clustered_svd, rank=6, labels=np.arange(50_000) % 10)
    job = "memory of `clustered_svd`, labels given"
    yield _peak_row(job, *heavy[:2], run, partial(_by_the_rule, 6))


def _many_thread_rows() -> Iterator[Row]:
    """The same rule on 64 threads, of which each has working memory of its own."""

    def row(job: str, name: str, load: Callable[[], Any], k: int, run: Callable[..., Any]) -> Row:
        return _peak_row(f"memory of `{job}`", name, load, run, partial(_by_the_rule, k), 64)

    svd = partial(gs.randomized_svd, k=50, random_state=0)
    yield row("randomized_svd", "actors", actors, 50, svd)
    yield row("randomized_svd", "dense", dense, 50, svd)
    yield row("PCA", "cells", cells, 50, lambda X: gs.PCA(50, random_state=0).fit(X))
    large = partial(patches, 100_000, 16)
    yield row("PCA", "large patches", large, 100, lambda X: gs.PCA(100, random_state=0).fit(X))
    clustered = partial(gs.clustered_svd, rank=50, random_state=0)
    yield row("clustered_svd", "actors", actors, 50, clustered)
    nodes = partial(graph, 600_000, 10_000_000)
    yield row("clustered_svd", "graph of 600,000 nodes", nodes, 20, partial(clustered, rank=20))
    yield _lloyd_row(2000, 64)


def _lloyd_row(k: int, threads: int | None = None) -> Row:
    def run(A: np.ndarray) -> None:
        gs.KMeans(k, sketch=None, max_iter=2, init="random", n_init=1).fit(A.reshape(-1, 200))

    # The limit was once 40 bytes a point, which suited Lloyd's iteration without bounds. Hamerly's
    # bounds add two floats for this step and two for the last, and a search holds its rows'
    # numbers and results. None of that grows with k, as the two values of k show; a matrix of
    # distances would take 4 k bytes a point.
    job = f"memory of `KMeans(sketch=None)`, {k=}"
    return _peak_row(job, "dense, as 400,000 x 200", dense, run, lambda _: 100 * 400_000, threads)


def _reading_row(name: str, contents: Callable[[int], reading.Contents], lines: int) -> Row:
    """Return a row of reading's peak beyond its result, in sizes of the file."""

    def measure(path: Path) -> Figures:
        gs.read_dataset(reading.text_file(contents, 1000))  # Loads pyarrow.
        results = []
        beyond = peak_growth(lambda: results.append(gs.read_dataset(path)))
        beyond -= _stored_bytes(results[0].matrix)
        if (names := results[0].row_names) is not None:
            beyond -= names.nbytes
            beyond -= sum(map(sys.getsizeof, names)) if names.dtype == object else 0
        return {"files": beyond / path.stat().st_size}

    load = partial(reading.text_file, contents, lines)
    job = "memory of `read_dataset`"
    return Row("reading memory", job, name, load, measure, [at_most("files", 2)], timed=False)


_OUT_OF_CORE = """
import resource, sys, numpy as np, gpusketch as gs
resource.setrlimit(resource.RLIMIT_DATA, (500_000_000,) * 2)  # Counts private memory only.
A = np.load(sys.argv[1], mmap_mode="r")
routine = getattr(gs, sys.argv[2])
if sys.argv[2] == "PCA":  # Centring takes a tenth of the signal, so 10 of the 11 parts are left.
    left = 1 - routine(10, random_state=0).fit(A).explained_variance_ratio_.sum()
    print((left * 10 / 11) ** 0.5)
elif sys.argv[2] == "KMeans":
    print((routine(10, random_state=0).fit(A).inertia_ / A.size / 11) ** 0.5)
else:
    print(routine(A, 10, random_state=0).relative_error)
"""
_ON_DISK = ["randomized_svd", "PCA", "KMeans", "sampled_svd"]


def _out_of_core(_: None) -> Figures:
    """Return each routine's error over that of the noise alone."""
    rng = np.random.default_rng(0)
    basis, noise = (rng.standard_normal((rows, 4000), np.float32) for rows in (10, 5000))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "big.npy"
        A = np.lib.format.open_memmap(path, "w+", np.float32, (250_000, 4000))
        for top in range(0, len(A), 5000):
            A[top : top + 5000] = 10**0.5 * basis[rng.integers(10, size=5000)] + noise
        del A
        command = [sys.executable, "-c", _OUT_OF_CORE, path]
        return {n: float(subprocess.check_output([*command, n])) / 11**-0.5 for n in _ON_DISK}


def _growth(routine: Callable[..., Any], _: None) -> Figures:
    jobs = [partial(routine, graph(n, 50 * n // 3), 20, random_state=0) for n in (60_000, 600_000)]
    rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(6)]
    small, large = np.median(rounds[1:], axis=0)
    return {"time": large / small, "memory": peak_growth(jobs[1]) / peak_growth(jobs[0])}


def _import(_: None) -> Figures:
    """Time it with bytecode, as after `pip install`: the first run writes that.

    Names load on first use, so the time includes that of one routine.
    """
    code = """
import scipy.sparse, sys, timeit
print(timeit.timeit("from gpusketch import randomized_svd", number=1), "sklearn" in sys.modules)"""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", code]
        runs = [subprocess.check_output(command, env=environment).split() for _ in range(7)]
    return {
        "seconds": statistics.median(float(seconds) for seconds, _ in runs),
        "imports of scikit-learn": sum(loaded == b"True" for _, loaded in runs),
    }


def _livejournal_row() -> Row:
    def ours(A: Any) -> Figures:
        results = []
        run = partial(gs.clustered_svd, A, 50, n_clusters=61, random_state=0)
        peak = peak_growth(lambda: results.append(run())) + _stored_bytes(A)
        return {"error": results[0].relative_error, "GB with the input": peak / 1e9}

    return Row(
        "scale",
        "`clustered_svd`, 61 clusters, rank 50",
        "a graph of LiveJournal's size",
        partial(graph, 3_800_000, 78_000_000),
        ours,
        [at_most("error", 0.99), at_most("GB with the input", 12)],
        targets=[at_most("seconds", 25), at_most("GB with the input", 4.5)],
        slow=True,
    )


def rows() -> Iterator[Row]:
    yield from _svd_rows()
    sparsify = partial(gs.sparsify, density=0.1)
    yield _peak_row("memory of `sparsify`", "dense", dense, sparsify, lambda A: 0.1 * 8 * A.size)
    yield _lloyd_row(200)
    yield _lloyd_row(2000)
    yield from _many_thread_rows()
    for name, (contents, lines) in reading.FILES.items():
        yield _reading_row(name, contents, lines)
    limits = [at_most(routine, 1.05) for routine in _ON_DISK]
    job = "error over the noise, k=10, in 500 MB"
    yield _gauge(job, "a 4 GB file", lambda: None, _out_of_core, limits, slow=True)
    routines = {
        "randomized_svd": partial(gs.randomized_svd, n_iter=4),
        "clustered_svd": gs.clustered_svd,
    }
    for name, routine in routines.items():
        yield _gauge(
            f"growth of `{name}`",
            "graphs of 600,000 and 60,000 nodes",
            lambda: None,
            partial(_growth, routine),
            [at_most("memory", 11)],
            targets=[at_most("time", 15)],
            slow=True,
        )
    quality, targets = [at_most("imports of scikit-learn", 0)], [at_most("seconds", 0.1)]
    yield _gauge(
        "`import gpusketch`",
        "after `scipy.sparse`",
        lambda: None,
        _import,
        quality,
        targets=targets,
    )
    yield _livejournal_row()
