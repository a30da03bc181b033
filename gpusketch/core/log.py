"""Saying what ran, through the `gpusketch` logger and, on request, on a stream.

Only figures that are on the host already may be logged, so that a log never changes the work.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

_logger = logging.getLogger("gpusketch")
_stream: ContextVar[TextIO | None] = ContextVar("log stream", default=None)


def info(message: str, *values: object) -> None:
    """Log a line at INFO. The values fill the message's % fields, as in `logging`."""
    _logger.info(message, *values)
    if (stream := _stream.get()) is not None:
        print(message % values if values else message, file=stream, flush=True)


@contextmanager
def stage(name: str, *values: object) -> Iterator[None]:
    """Log the name of a stage, which should give its size, and its time once it has ended."""
    start = time.perf_counter()
    yield
    info(f"{name}: %.1f ms", *values, 1000 * (time.perf_counter() - start))


@contextmanager
def printing_to(stream: TextIO | None) -> Iterator[None]:
    """Also print this thread's lines to the stream, if there is one. The logger is not touched."""
    token = _stream.set(_stream.get() if stream is None else stream)
    try:
        yield
    finally:
        _stream.reset(token)
