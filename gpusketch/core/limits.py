"""Refusing at once what cannot fit in memory."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_bytes() -> float:
    """The machine's memory, or the container's if that is less; infinite where it is unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(what: str, size: float, remedy: str = "") -> None:
    """`size` is a low estimate in bytes, so nothing that would have fitted is refused."""
    if size > memory_bytes():
        raise MemoryError(
            f"{what} needs at least {size / 1e9:,.1f} GB, but this machine has "
            f"{memory_bytes() / 1e9:,.1f} GB. {remedy}".rstrip()
        )
