"""Selecting the few smallest entries of each row, for NumPy and CuPy alike."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

# A long row is first searched in groups of this many entries.
_GROUP = 32
# Up to this many entries, one sort is faster than the several operations of a selection.
_MOST_TO_SORT = 4096


def smallest(
    xp: Any, values: NDArray[Any], k: int, *, stable: bool = False
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the places and the values of each row's k smallest entries, in ascending order.

    Equal entries come in the order of their places. Of several that equal the k-th, any may be
    returned. If `stable`, the first are, at the cost of a sort.
    """
    if stable or values.size <= _MOST_TO_SORT:
        places = xp.argsort(values, axis=1, kind="stable")[:, :k]
        return places, xp.take_along_axis(values, places, axis=1)
    if values.shape[1] // _GROUP > 4 * k:
        candidates = _in_best_groups(xp, values, k)
    else:
        candidates = xp.argpartition(values, k - 1, axis=1)[:, :k]
    candidates = xp.sort(candidates, axis=1)
    found = xp.take_along_axis(values, candidates, axis=1)
    # Exactly k candidates need only be sorted.
    order, found = smallest(xp, found, k, stable=found.shape[1] == k)
    return xp.take_along_axis(candidates, order, axis=1), found


def _in_best_groups(xp: Any, values: NDArray[Any], k: int) -> NDArray[Any]:
    """Return the places in the k groups with the least minima, and those left over from grouping.

    The k smallest entries lie among them, and a minimum is far cheaper than a partition.
    """
    rows, width = values.shape
    groups = width // _GROUP
    grouped = groups * _GROUP
    minima = values[:, :grouped].reshape(rows, _GROUP, groups).min(axis=1)
    members = smallest(xp, minima, k)[0][:, None] + groups * xp.arange(_GROUP)[:, None]
    left_over = xp.broadcast_to(xp.arange(grouped, width), (rows, width - grouped))
    return xp.concatenate([members.reshape(rows, -1), left_over], axis=1)
