"""The memory limit, so that a job that cannot fit is refused before it starts."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# The files that hold a container's memory limit, under cgroup v2 and v1.
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# A projection from the start of a file may be far out, so it counts only once that start alone
# takes this share of the memory, or this many bytes.
_TELLING_SHARE = 1 / 8
_TELLING_BYTES = 1 << 30


def memory_bytes() -> float:
    """Return the memory that this process may use, which `ulimit` may have capped."""
    limits = [_machine_bytes()]
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)


@cache
def _machine_bytes() -> float:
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
        raise _refusal(f"{what} needs at least {size / 1e9:,.1f} GB", remedy)


def check_projected(what: str, size: float, share: float, remedy: str = "") -> None:
    """Raise MemoryError if a job would not fit, given that `share` of it has taken `size` bytes."""
    check_fits(what, size, remedy)
    limit = memory_bytes()
    if size > share * limit and size > min(_TELLING_SHARE * limit, _TELLING_BYTES):
        need = f"Judging by its start, {what.lower()} needs about {size / share / 1e9:,.1f} GB"
        raise _refusal(need, remedy)


def _refusal(need: str, remedy: str) -> MemoryError:
    limit = f"the limit of memory here is {memory_bytes() / 1e9:,.1f} GB"
    return MemoryError(f"{need}, but {limit}. {remedy}".rstrip())
