"""Progress bars, shown only on request."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_delay: ContextVar[float | None] = ContextVar("progress", default=None)


@contextmanager
def show_progress(delay: float = 1.0) -> Iterator[None]:
    """Show a bar on stderr for any stage within this block that lasts over `delay` seconds."""
    token = _delay.set(delay)
    try:
        yield
    finally:
        _delay.reset(token)


def tracked(steps: Iterable[T], stage: str, *, open_ended: bool = False) -> Iterable[T]:
    """Return `steps`, wrapped in a progress bar if bars were requested.

    An `open_ended` loop usually stops early, so its bar shows no total.
    """
    delay = _delay.get()
    if delay is None:
        return steps
    from tqdm import tqdm

    return tqdm(iter(steps) if open_ended else steps, stage, delay=delay, leave=False)


@contextmanager
def byte_meter(stage: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar by a number of bytes, if bars are shown."""
    delay = _delay.get()
    if delay is None:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=stage, total=total, unit="B", unit_scale=True, delay=delay, leave=False) as bar:
        yield bar.update
