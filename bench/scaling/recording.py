"""Running a job on one core as if it had many, and timing each of its tasks."""

from __future__ import annotations

import sys
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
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
        and getattr(module, "__dict__", {}).get("thread_count") is threads.thread_count
    ]
    fixed = partial(int, count)  # A mock's own calls would add to the serial time.
    with ExitStack() as stack:
        for module in users:
            stack.enter_context(mock.patch.object(module, "thread_count", fixed))
        yield


def recorded(job: Callable[[], Any], cores: int, *, places: bool = False) -> list[Region]:
    """Return the job's loops, as they are cut for so many cores. The last has only serial work.

    With `places`, each kernel call's start and end begin regions too, and all are named.
    """
    kernels = load_kernels(instruction_sets()[-1])
    marks: list[tuple[float, str]] = []
    with with_threads(cores), ExitStack() as stack:
        if places:
            stack.enter_context(_marking_calls(kernels, marks))
        kernels._start_recording()
        try:
            last = kernels._clock()
            job()
            marks.append((kernels._clock(), "Python before the end"))
        finally:
            loops = kernels._stop_recording()
    regions = []
    for times, workers in sorted([*loops, *(([time], 1) for time, _ in marks)]):
        tasks = [after - before for before, after in pairwise(times)]
        place = marks[bisect(marks, (times[0], ""))][1]
        regions.append(Region(times[0] - last, workers, tasks, place))
        last = times[-1]
    return regions


@contextmanager
def _marking_calls(kernels: ModuleType, marks: list[tuple[float, str]]) -> Iterator[None]:
    """Append the times at which each kernel call starts and ends, and what ran until then."""

    def marking(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            place = f"{name}, from {_callers(sys._getframe(1))}"
            marks.append((kernels._clock(), f"Python before {place}"))
            result = kernel(*arguments)
            marks.append((kernels._clock(), f"the kernel {place}"))
            return result

        return call

    with ExitStack() as stack:
        for name, kernel in list(vars(kernels).items()):
            if not name.startswith("_"):
                stack.enter_context(mock.patch.object(kernels, name, marking(name, kernel)))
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
