"""Tools that keep a forked child from waiting for a lock held by a thread of its parent."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def fork_safe_lock() -> threading.Lock:
    """Return a lock that a fork waits for, so that no child begins in the midst of what it guards.

    That covers any lock that a library takes inside it. Hold it only briefly.
    """
    lock = threading.Lock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


class cached_property(Generic[T]):
    """A property that is computed on first use and then stored in the instance.

    In Python 3.11, `functools.cached_property` holds one lock for all instances while it computes.
    Jobs on several threads would wait for each other, and a child that is forked during a job would
    wait for ever.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
