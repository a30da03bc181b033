"""Progress bars, shown only on request."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_delay: ContextVar[float | None] = ContextVar("progress", default=None)


@contextmanager
def show_progress(delay: float = 1.0) -> Iterator[None]:
    """Within this block, any stage that lasts over `delay` seconds shows a bar on stderr."""
    token = _delay.set(delay)
    try:
        yield
    finally:
        _delay.reset(token)


def tracked(steps: Iterable[T], stage: str, *, open_ended: bool = False) -> Iterable[T]:
    """An `open_ended` loop usually stops early, so its length would mislead."""
    if (delay := _delay.get()) is None:
        return steps
    from tqdm import tqdm

    return tqdm(iter(steps) if open_ended else steps, stage, delay=delay, leave=False)
