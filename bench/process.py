"""Starting a worker, sending it commands, and stopping it."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import sysconfig
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from .machine import BUILD, ROOT

LOG = BUILD / "workers.log"


class WorkerError(Exception):
    """A command raised an exception in the worker, or the worker died."""

    def __init__(self, kind: str, details: str) -> None:
        super().__init__(details)
        self.kind = kind


class Worker:
    """A process that runs bench/worker.py. It starts on demand, and again after it is stopped."""

    def __init__(self, instructions: str, package: Path | None = None) -> None:
        """`package` is the folder of an installed gpusketch, to use instead of the working tree."""
        self._instructions = instructions
        self._package = package
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self._process:
            return
        self._connection, theirs = Pipe()
        flags, paths = [], [ROOT]
        if self._package:
            # Without the site module, the editable installation cannot take over the import.
            flags, paths = ["-S", "-P"], [self._package, ROOT, sysconfig.get_path("purelib")]
        LOG.parent.mkdir(parents=True, exist_ok=True)
        with LOG.open("a") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    *flags,
                    "-m",
                    "bench.worker",
                    str(theirs.fileno()),
                    self._instructions,
                ],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
                pass_fds=[theirs.fileno()],
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        theirs.close()

    def check_installation(self) -> None:
        """Raise unless the worker has the gpusketch that it was meant to have."""
        found, wanted = Path(self.ask("installation")), (self._package or ROOT) / "gpusketch"
        if found.parent.resolve() != wanted.resolve():
            raise WorkerError("ImportError", f"A worker imported {found}, and not {wanted}.")

    def ask(self, command: str, *arguments: Any, patience: float | None = None) -> Any:
        """Return the command's result. After `patience` seconds, stop it and raise TimeoutError."""
        self.start()
        self._connection.send((command, arguments))
        if not self._connection.poll(patience):
            self.stop()
            raise TimeoutError
        try:
            status, result = self._connection.recv()
        except (EOFError, ConnectionError):
            self.stop()
            raise WorkerError("Crash", f"A worker died; see {LOG}.") from None
        if status != "done":
            raise WorkerError(status, result)
        return result

    def stop(self) -> None:
        """End the process, and any Dask cluster that it started."""
        if self._process:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._connection.close()
            self._process = None
