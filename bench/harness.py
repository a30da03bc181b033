"""Times a job in turns with its peers, each set to the cheapest effort that meets the quality."""

import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

ROUNDS = 5
Job = Callable[[], Any]


def settle() -> None:
    """Lets the previous contender's BLAS or OpenMP threads stop spinning."""
    time.sleep(0.3)


def cheapest(
    name: str, run: Callable[[Any], Any], efforts: Iterable[Any], good: Callable[[Any], bool]
) -> dict[str, Job]:
    """The peer at the first of its rising `efforts` that is good enough, or else at the last."""
    for effort in efforts:
        try:
            if good(run(effort)):
                return {f"{name}={effort}": partial(run, effort)}
        except np.linalg.LinAlgError:
            continue
    return {f"{name}={effort} (short of the quality)": partial(run, effort)}


class Contest:
    """pytest-benchmark times our job; the peers run as its set-up, which interleaves the two."""

    def __init__(self, benchmark: Any, synchronize: Callable[[], None]) -> None:
        self.benchmark, self.synchronize = benchmark, synchronize
        self.row = benchmark.extra_info

    def run(self, ours: Job, peers: dict[str, Job], *, floor: float | None = None) -> Any:
        times: dict[str, list[float]] = {name: [] for name in peers}

        def finished(job: Job) -> Any:
            result = job()
            self.synchronize()
            return result

        def run_peers() -> None:
            for name, peer in peers.items():
                settle()
                start = time.perf_counter()
                finished(peer)
                times[name].append(time.perf_counter() - start)
            settle()

        finished(ours)  # Lazy imports and kernel compilation happen once per process.
        result = self.benchmark.pedantic(partial(finished, ours), setup=run_peers, rounds=ROUNDS)
        self.row.update(
            seconds=self.benchmark.stats.stats.median,
            peers={name: statistics.median(seconds) for name, seconds in times.items()},
            floor=floor,
        )
        return result

    def quality(self, text: str, *, met: bool) -> None:
        self.row["quality"] = text
        assert met, f"the time does not count: {text}"
