"""`make profile`: the share of each row's time that each CPU primitive takes, or their rates."""

from __future__ import annotations

import argparse
import os
import re
import time
import timeit
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import gpusketch as gs
from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.structures import Batch
from gpusketch.doctor.cases import CASES
from tests.datasets import actors, usps

from .inputs import blobs, dense
from .row import Row
from .rows import ROWS


def print_profile(row: Row) -> None:
    job = partial(row.ours, row.place(row.load()))
    spent: Counter[str] = Counter()

    def timed(name: str, primitive: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = primitive(*arguments, **options)
            spent[name] += time.perf_counter() - start
            return result

        return call

    job()
    with ExitStack() as stack:
        for name in CASES:
            primitive = timed(name, getattr(CpuBackend, name))
            stack.enter_context(mock.patch.object(CpuBackend, name, primitive))
        total = timeit.timeit(job, number=1)
    shares = ", ".join(f"{name} {part / total:.0%}" for name, part in spent.most_common(5))
    print(f"{row.name}: {total:.3g} s; {shares}", flush=True)


def _rates(*jobs: tuple[float, Callable[[], Any]]) -> list[float]:
    """Return each job's billions of units a second. They take turns, and so meet the same load."""

    def seconds(job: Callable[[], Any]) -> float:
        time.sleep(0.3)  # The last job's threads stop spinning.
        return timeit.timeit(job, number=1)

    rounds = [[units / 1e9 / seconds(job) for units, job in jobs] for _ in range(6)]
    return list(np.median(rounds[1:], axis=0))


def print_rates() -> None:
    """Print the hottest kernels' rates as shares of the machine's own limits."""
    import torch

    cpu, A, X, S = CpuBackend(), dense(), blobs(), actors()
    square, tall = A[:4000], cpu.gaussian(S.shape[1], 64, np.float32, 0, 0)
    rows, turn, narrow = Batch([len(tall)]), np.eye(64)[None], tall[:4000]
    sparsify = partial(gs.sparsify, A, 0.1, device="cpu", random_state=0)

    gemm = 2 * 4000**3, lambda: square @ square
    reads = (A.nbytes, torch.from_numpy(A).sum), (A.nbytes, partial(cpu.sum_squares, A))
    for name, flops, job in [
        ("dense product", 128 * A.size, partial(cpu.product, A, narrow)),
        ("its transpose", 128 * A.size, partial(cpu.product, A.T, tall[:20000])),
        ("rotate", 128 * tall.size, partial(cpu.rotate, rows, [tall], [turn])),
        ("nearest_centres", 128 * X.size, partial(cpu.nearest_centres, X, X[None, :64])),
        (
            "nearest_neighbours",
            len(usps()) * usps().size,
            partial(cpu.nearest_neighbours, usps(), 9),
        ),
    ]:
        ours, limit = _rates((flops, job), gemm)
        print(f"{name}: {ours / limit:.0%} of BLAS's square sgemm, at {limit:.0f} GFLOP/s")
    for name, size, job in [
        (
            "sparse product, counting each panel row fetched",
            256 * S.nnz,
            partial(cpu.product, S, tall),
        ),
        ("squared_norms", A.nbytes, partial(cpu.squared_norms, A, 1, 2.0**40)),
        ("sparsify, both passes against one read", A.nbytes, sparsify),
    ]:
        ours, *limits = _rates((size, job), *reads)
        print(f"{name}: {ours / max(limits):.0%} of the read bandwidth, {max(limits):.1f} GB/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.profile", description=__doc__)
    parser.add_argument("pattern", nargs="?", help="the rows to profile; without it, the rates")
    pattern = parser.parse_args().pattern
    os.environ["GPUSKETCH_DEVICE"] = "cpu"
    if pattern is None:
        print_rates()
    else:
        for chosen in ROWS.values():
            if chosen.timed and re.search(pattern, chosen.name):
                print_profile(chosen)
