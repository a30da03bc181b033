"""The program that times one contender: our working tree, the release, or the peers.

Each has a process of its own, so that two versions of gpusketch can take turns, and so that a
peer that falls far behind can be stopped.
"""

from __future__ import annotations

import os
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from . import machine
from .row import Setting

# A shorter job is repeated for this long, and its median counts as one timing.
_LEAST_SECONDS = 0.1


class Contender:
    """The commands that a worker takes."""

    def __init__(self) -> None:
        self._on_gpu = os.environ.get("GPUSKETCH_DEVICE", "").startswith("cuda")
        self._name: str | None = None
        self._input: str | None = None
        self._jobs: dict[int | None, Callable[..., Any]] = {}

    def installation(self) -> str:
        """Import all of gpusketch, check that its device works, and return its file."""
        import gpusketch

        for name in gpusketch.__all__:
            getattr(gpusketch, name)
        gpusketch.randomized_svd([[1.0]], 1)
        return gpusketch.__file__

    def select(self, name: str) -> None:
        from .rows import ROWS

        if name == self._name:
            return
        self._row = ROWS[name]
        if self._row.input != self._input:
            self._jobs, self._data = {}, None  # The last input is freed first.
            self._data = self._row.place(self._row.load())
            self._input = self._row.input
            if self._on_gpu and hasattr(self._data, "shape") and not hasattr(self._data, "dask"):
                from gpusketch.backends.cuda.runtime import to_device

                self._data = to_device(self._data)
        self._jobs = {None: partial(self._row.ours, self._data)}
        self._name = name

    def prepare(self, peer: int) -> None:
        if peer not in self._jobs:
            self._jobs[peer] = self._row.peers[peer].prepare(self._data)

    def answer(self, peer: int | None, setting: Setting) -> tuple[float, Any]:
        """Run a job once, and return its seconds and its answer."""
        seconds, answer = self._run(peer, setting)
        if self._on_gpu:
            answer = _on_host(answer)
        answer = self._row.summarize(answer)
        _wait_until_idle()
        return seconds, answer

    def time(self, peer: int | None, setting: Setting) -> float:
        """Return a job's seconds. A setting's "threads" limits the libraries' thread pools."""
        times: list[float] = []
        options = dict(setting)
        with threadpool_limits(options.pop("threads")) if "threads" in options else nullcontext():
            while sum(times) < _LEAST_SECONDS:
                times.append(self._run(peer, options)[0])
        _wait_until_idle()
        return statistics.median(times)

    def pools(self) -> dict[str, dict[str, Any]]:
        return machine.thread_pools()

    def _run(self, peer: int | None, setting: Setting) -> tuple[float, Any]:
        start = time.perf_counter()
        answer = self._jobs[peer](**setting)
        if self._on_gpu:
            sys.modules["cupy"].cuda.Device().synchronize()
        return time.perf_counter() - start, answer


def _on_host(answer: Any) -> Any:
    from gpusketch.backends.cuda.runtime import to_host

    return tuple(map(to_host, answer)) if isinstance(answer, tuple) else to_host(answer)


def _wait_until_idle() -> None:
    """Wait for BLAS and OpenMP threads to stop spinning, or they would slow the next contender."""
    for _ in range(50):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.002:
            return


def serve(connection: Connection) -> None:
    """Answer each command with ("done", its result) or (an exception's class, its traceback)."""
    contender = Contender()
    while True:
        try:
            command, arguments = connection.recv()
        except EOFError:
            return
        try:
            connection.send(("done", getattr(contender, command)(*arguments)))
        except Exception as error:
            connection.send((type(error).__name__, traceback.format_exc()))


if __name__ == "__main__":
    descriptor, instructions = sys.argv[1:]
    warnings.simplefilter("ignore")
    if instructions == "AVX2":
        sys.modules["gpusketch.backends._kernels_avx512"] = None  # type: ignore[assignment]
    serve(Connection(int(descriptor)))
