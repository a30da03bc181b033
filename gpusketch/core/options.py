"""Checks of scalar arguments, and warnings that point at the caller."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def check_int(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int, or raise if it is not an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def check_rank(name: str, value: object, shape: tuple[int, int]) -> int:
    """Return `value` as an int, or raise if it is not between 1 and the shorter side's length."""
    rank = check_int(name, value, 1)
    if rank > min(shape):
        raise ValueError(
            f"{name}={rank} is impossible for a matrix of shape {shape}; use at most {min(shape)}."
        )
    return rank


def check_real(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float, or raise if it is not a finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not (low <= float(value) <= high and math.isfinite(value)):
        allowed = f"finite and at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}; got {value}.")
    return float(value)


def check_share(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is not in (0, 1]."""
    share = check_real(name, value, 0, 1)
    if share == 0:
        raise ValueError(f"{name} must be above 0 and at most 1; got {value}.")
    return share


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool, or raise if it is not Python's or NumPy's True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(name: str, value: T, choices: Collection[T]) -> T:
    """Return `value`, or raise if it is not one of `choices`, which are strings or None."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the nearest caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("gpusketch.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Issue a ConvergenceWarning. Its module is slow to import, so it is imported only now."""
    from .convergence import ConvergenceWarning

    warn(message, ConvergenceWarning)
