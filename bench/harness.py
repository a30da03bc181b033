"""Times a job in turns with its peers, each set to the cheapest effort that meets the quality."""

import json
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from gpusketch.backends.cuda import runtime
from tests.datasets import ROOT

ROUNDS, FAR_BEHIND = 5, 2.0
PEERS = ROOT / ".cache" / "peers"
Job = Callable[[], Any]


def settle() -> None:
    """Lets the previous contender's BLAS or OpenMP threads stop spinning."""
    time.sleep(0.3)


def remembered(name: str, measure: Job) -> Any:
    """A slow reference's figures. They stay in .cache, so delete that on another machine."""
    path = PEERS / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def cheapest(
    name: str,
    run: Callable[[Any], Any],
    efforts: Sequence[Any],
    good: Callable[[Any], bool],
    case: str | None = None,
) -> dict[str, Job]:
    """The peer at the first of its rising `efforts` that is good enough, or else at the last.

    The search takes longer than the timing, so its outcome is remembered for a named `case`.
    """

    def search() -> tuple[Any, bool]:
        for effort in efforts:
            with suppress(np.linalg.LinAlgError):
                if good(run(effort)):
                    return effort, True
        return efforts[-1], False

    effort, enough = search() if case is None else remembered(f"effort-{case}-{name}", search)
    return {f"{name}={effort}{'' if enough else ' (short of the quality)'}": partial(run, effort)}


class Contest:
    """pytest-benchmark times our job; the peers run as its set-up, which interleaves the two.

    A peer that took over FAR_BEHIND times the fastest cannot decide the ratio, and runs only once.
    """

    def __init__(self, benchmark: Any, device: str) -> None:
        self.benchmark, self.device, self.row = benchmark, device, benchmark.extra_info
        self.on_gpu = device.startswith("cuda")

    def place(self, A: Any) -> Any:
        """The input where the contenders expect it: transfers are not part of a GPU's time."""
        return runtime.to_device(A) if self.on_gpu else A

    def finished(self, job: Job) -> Any:
        result = job()
        if self.on_gpu:
            runtime.libraries().cupy.cuda.Device().synchronize()
        return result

    def run(self, ours: Job, peers: dict[str, Job], *, floor: float | None = None) -> Any:
        times: dict[str, list[float]] = {name: [] for name in peers}

        def run_peers() -> None:
            fastest = min((min(seconds) for seconds in times.values() if seconds), default=np.inf)
            for name, peer in peers.items():
                if min(times[name], default=0) <= FAR_BEHIND * fastest:
                    settle()
                    start = time.perf_counter()
                    self.finished(peer)
                    times[name].append(time.perf_counter() - start)
            settle()

        # Lazy imports and kernel compilation happen once per process.
        for job in (ours, *peers.values()) if self.on_gpu else (ours,):
            self.finished(job)
        result = self.benchmark.pedantic(
            partial(self.finished, ours), setup=run_peers, rounds=ROUNDS
        )
        threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        assert len(set(threads.values())) == 1, f"the contenders had unequal threads: {threads}"
        self.row.update(
            seconds=self.benchmark.stats.stats.median,
            peers={name: statistics.median(seconds) for name, seconds in times.items()},
            floor=None if self.on_gpu else floor,
        )
        return result

    def quality(self, text: str, *, met: bool) -> None:
        self.row["quality"] = text
        assert met, f"the time does not count: {text}"
