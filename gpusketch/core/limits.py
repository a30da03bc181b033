"""The memory limit, so that a job that cannot fit is refused before it starts."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# The files that hold a container's memory limit, under cgroup v2 and v1.
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_bytes() -> float:
    """Return the lesser of the machine's and the container's memory, or infinity if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(what: str, size: float, remedy: str = "") -> None:
    """Raise MemoryError if `size` bytes exceed the memory.

    Pass a low estimate, so that nothing that would have fitted is refused.
    """
    if size > memory_bytes():
        raise MemoryError(
            f"{what} needs at least {size / 1e9:,.1f} GB, but this machine has "
            f"{memory_bytes() / 1e9:,.1f} GB. {remedy}".rstrip()
        )
