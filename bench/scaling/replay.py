"""The model: how long a recorded job would take if its tasks were shared among cores.

Workers take a loop's tasks in order, as the thread pool's do, and a task takes as long as it did
alone. So the model ignores memory bandwidth, shared caches and the cores' changing clock rates.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# Starting and ending a loop costs this much for each doubling of its threads.
JOIN_SECONDS = 1e-6
# Workers sleep after this long without work, as in kernels/cpu/parallel.cpp.
POLL_SECONDS = 400e-6
# A sleeper starts this long after it is called. Each one that wakes calls two more.
WAKE_SECONDS = 30e-6


class Region(NamedTuple):
    """One parallel loop, and the serial work that came before it."""

    serial: float
    """The seconds since the end of the last loop."""
    threads: int
    """The most threads that the loop would use."""
    tasks: Sequence[float]
    place: str = ""
    """What was running, and the functions that called it."""


def quickest(recordings: Sequence[Sequence[Region]]) -> list[Region]:
    """Return one job's regions with each task's least time over several recordings of it."""
    return [
        same[0]._replace(
            serial=min(region.serial for region in same),
            tasks=[min(times) for times in zip(*(region.tasks for region in same), strict=True)],
        )
        for same in zip(*recordings, strict=True)
    ]


def loop_seconds(region: Region, cores: int) -> float:
    """Return the time that the region's loop takes on so many cores."""
    workers = min(cores, region.threads)
    if workers < 2:
        return sum(region.tasks)
    delay = WAKE_SECONDS if region.serial > POLL_SECONDS else 0.0
    free_at = [delay * int(math.log2(worker + 1)) for worker in range(workers)]
    end = 0.0
    for seconds in region.tasks:
        done = free_at[0] + seconds
        heapq.heapreplace(free_at, done)
        end = max(end, done)
    return end + JOIN_SECONDS * math.log2(workers)


def replayed(regions: Sequence[Region], cores: int) -> float:
    """Return the time that the whole job takes on so many cores."""
    return sum(region.serial + loop_seconds(region, cores) for region in regions)


def losses(regions: Sequence[Region], cores: int) -> Iterator[tuple[str, float]]:
    """Yield each cause of idle cores, with the seconds that it adds to the replayed job."""
    for region in regions:
        yield f"serial work in {region.place}", region.serial * (1 - 1 / cores)
        uneven = loop_seconds(region, cores) - sum(region.tasks) / cores
        yield f"few or uneven tasks in {region.place}", uneven
