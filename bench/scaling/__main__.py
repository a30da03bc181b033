"""Model each job's speed-up on 16 and 64 cores, and check the model on one and two real ones."""

from __future__ import annotations

import argparse
import os
import re
import sys
import timeit
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import pytest

from .. import machine
from ..row import Unavailable
from .jobs import JOBS, Job
from .recording import recorded, with_threads
from .replay import losses, quickest, replayed

_REAL_CORES = 1, 2
_MODELLED_CORES = 16, 64
# The run fails if the model is this many times too fast or too slow on the real cores.
_MOST_ERROR = 1.5
_HEADER = [
    *("job", "input", "1 core", "2 cores", "model over real, 1 and 2 cores"),
    *("speed-up, 16 cores", "floor", "speed-up, 64 cores"),
]


def measure(run: Callable[[], Any], rounds: int) -> tuple[dict[int, float], dict[int, float]]:
    """Return the real and the replayed seconds by number of cores.

    All take turns, and the least times count, since other work on the machine only ever adds.
    """
    real, recordings = defaultdict(list), defaultdict(list)
    for _ in range(rounds):
        for cores in _REAL_CORES:
            with with_threads(cores):
                real[cores].append(timeit.timeit(run, number=1))
        for cores in _REAL_CORES[1:] + _MODELLED_CORES:
            recordings[cores].append(recorded(run, cores))
    model = {cores: replayed(quickest(runs), cores) for cores, runs in recordings.items()}
    model[1] = replayed(quickest(recordings[_REAL_CORES[1]]), 1)
    return {cores: min(seconds) for cores, seconds in real.items()}, model


def print_row(job: Job, run: Callable[[], Any], rounds: int) -> bool:
    """Print the job's line of the table, and return whether the model agrees with the real runs."""
    real, model = measure(run, rounds)
    errors = [model[cores] / real[cores] for cores in _REAL_CORES]
    some, many = (model[1] / model[cores] for cores in _MODELLED_CORES)
    cells = [job.job, job.input, *(f"{1000 * real[cores]:,.0f} ms" for cores in _REAL_CORES)]
    cells += [", ".join(f"{error:.2f}" for error in errors), f"**{some:.1f}**"]
    cells += [f"{job.floor:g}" + (", missed" if some < job.floor else ""), f"{many:.1f}"]
    print(f"| {' | '.join(cells)} |", flush=True)
    return all(1 / _MOST_ERROR < error < _MOST_ERROR for error in errors)


def print_profile(job: Job, run: Callable[[], Any], cores: int, rounds: int) -> None:
    """Print what keeps the cores idle for longest."""
    regions = quickest([recorded(run, cores, places=True) for _ in range(rounds)])
    alone, shared = (1000 * replayed(regions, count) for count in (1, cores))
    print(f"{job.name}: {alone:.1f} ms of work takes {shared:.1f} ms on {cores} cores")
    lost: Counter[str] = Counter()
    for cause, seconds in losses(regions, cores):
        lost[cause] += seconds
    for cause, seconds in lost.most_common(15):
        print(f"{1000 * seconds:9.2f} ms  {cause}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.scaling", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only jobs whose names match")
    parser.add_argument("--profile", action="store_true", help="say why 16 cores are idle")
    parser.add_argument("--rounds", type=int, default=5, help="the runs of each kind")
    options = parser.parse_args()
    if machine.threads() < max(_REAL_CORES):
        sys.exit("Checking the model takes two cores.")
    os.environ["GPUSKETCH_DEVICE"] = "cpu"
    warnings.simplefilter("ignore")
    if not options.profile:
        print(f"| {' | '.join(_HEADER)} |\n|{' --- |' * len(_HEADER)}")
    wrong = []
    for job in JOBS:
        if not re.search(options.pattern, job.name):
            continue
        try:
            run = partial(job.run, job.load())
        except (Unavailable, pytest.skip.Exception) as reason:
            print(f"skipped {job.name}: {reason}", file=sys.stderr)
            continue
        run()
        if options.profile:
            print_profile(job, run, _MODELLED_CORES[0], options.rounds)
        elif not print_row(job, run, options.rounds):
            wrong.append(job.name)
    for name in wrong:
        print(f"FAILED {name}: the model and a real run differ by over {_MOST_ERROR} times")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
