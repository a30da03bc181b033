"""The command's signals and its standard output, which belong to the whole process."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Terminated(BaseException):
    """A signal has asked the process to end. The argument is the signal's number."""


@contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    """Handle a signal within the block, unless it is ignored or this is not the main thread."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(number) is signal.SIG_IGN
    ):
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


@contextmanager
def ending_at_once() -> Iterator[None]:
    """Let Ctrl-C itself end the process, since Python would see it only once METIS had returned."""
    with _handling(signal.SIGINT, signal.SIG_DFL):
        yield


@contextmanager
def cleaning_up() -> Iterator[None]:
    """Let a file that is being written be removed, before a signal ends the process."""

    def terminate(number: int, _: object) -> None:
        for repeated in _TERMINATIONS:  # A second signal must not interrupt the removal.
            signal.signal(repeated, signal.SIG_IGN)
        raise _Terminated(number)

    try:
        with ExitStack() as stack:
            stack.enter_context(_handling(signal.SIGINT, signal.default_int_handler))
            for number in _TERMINATIONS:
                stack.enter_context(_handling(number, terminate))
            yield
    except _Terminated as stop:
        signal.raise_signal(stop.args[0])
        raise SystemExit(128 + stop.args[0]) from None


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Send to standard error all that is printed within the block, even by METIS's C code."""
    _flush()
    saved = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(saved, 1)
        os.close(saved)


def _flush() -> None:
    """Flush Python's and C's buffers, which would otherwise reach the wrong file later."""
    sys.stdout.flush()
    with suppress(OSError, TypeError, AttributeError):  # Windows has no one C library to ask.
        ctypes.CDLL(None).fflush(None)
