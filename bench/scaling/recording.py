"""Running a job on one core as if it had many, and timing each of its tasks."""

from __future__ import annotations

import sys
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from types import FrameType, ModuleType
from typing import Any
from unittest import mock

from gpusketch.backends.cpu import threads
from gpusketch.backends.cpu.native import instruction_sets, load_kernels

from .replay import Region


@contextmanager
def with_threads(count: int) -> Iterator[None]:
    """Give the kernels this many threads, without starting as many of BLAS's."""
    users = [
        module
        for name, module in list(sys.modules.items())
        if name.startswith("gpusketch.")
        and vars(module).get("thread_count") is threads.thread_count
    ]
    with ExitStack() as stack:
        for module in users:
            stack.enter_context(mock.patch.object(module, "thread_count", lambda: count))
        yield


def recorded(job: Callable[[], Any], cores: int, *, places: bool = False) -> list[Region]:
    """Return the job's loops, as they are cut for so many cores. The last has only serial work.

    With `places` each is named by its callers, which adds a little to the serial time.
    """
    kernels = load_kernels(instruction_sets()[-1])
    calls: list[tuple[float, str]] = [(0.0, "")]
    with with_threads(cores), ExitStack() as stack:
        if places:
            stack.enter_context(_noting_calls(kernels, calls))
        kernels._start_recording()
        try:
            last = kernels._clock()
            job()
            end = kernels._clock()
        finally:
            loops = kernels._stop_recording()
    regions = []
    for workers, times in loops:
        tasks = [after - before for before, after in pairwise(times)]
        place = calls[bisect(calls, (times[0], "")) - 1][1]
        regions.append(Region(times[0] - last, workers, tasks, place))
        last = times[-1]
    return [*regions, Region(end - last, 1, [], "the end")]


@contextmanager
def _noting_calls(kernels: ModuleType, calls: list[tuple[float, str]]) -> Iterator[None]:
    """Append the time and the callers of each kernel call to the list."""

    def noting(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            calls.append((kernels._clock(), f"{name}, from {_callers(sys._getframe(1))}"))
            return kernel(*arguments)

        return call

    with ExitStack() as stack:
        for name, kernel in list(vars(kernels).items()):
            if not name.startswith("_"):
                stack.enter_context(mock.patch.object(kernels, name, noting(name, kernel)))
        yield


def _callers(frame: FrameType | None) -> str:
    """Return the names of the two nearest functions that belong to an algorithm."""
    names: list[str] = []
    while frame and len(names) < 2:
        code = frame.f_code
        if "backends" not in code.co_filename and not code.co_name.startswith("<"):
            names.append(code.co_name)
        frame = frame.f_back
    return " in ".join(names)
