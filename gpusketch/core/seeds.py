"""Conversion of `random_state` to the seed and streams of the counter-based generator."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .concurrency import fork_safe_lock

RandomState: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"
# NumPy's generators, including the global one, hold a lock of their own while they draw. This
# lock keeps a fork from happening meanwhile.
_draw_lock = fork_safe_lock()


class _GaussianSource(Protocol):
    """The part of a back end that draws Gaussian panels."""

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int],
    ) -> NDArray[Any]: ...


class Streams:
    """One job's Philox key. Each sketch drawn from it takes the next stream."""

    def __init__(self, random_state: RandomState, first_row: int = 0) -> None:
        """Derive the seed from `random_state`.

        Gaussian panels start at `first_row`, so that they can continue the panels that another part
        of the job begins.
        """
        self._first_row = first_row
        with _draw_lock:
            self.seed = _seed(random_state)
        self._used = 0

    def next_stream(self) -> int:
        """Return the number of a stream that this object has not yet handed out."""
        self._used += 1
        return self._used

    def gaussian(
        self, backend: _GaussianSource, rows: int, width: int, dtype: DTypeLike
    ) -> NDArray[Any]:
        """Return a panel of standard normals, drawn from the next stream."""
        return backend.gaussian(
            rows, width, dtype, self.seed, self.next_stream(), (self._first_row, 0)
        )

    def host_generator(self) -> np.random.Generator:
        """Return a NumPy generator, for the few draws that every back end makes on the host."""
        return np.random.default_rng([self.seed, self.next_stream()])


def _seed(random_state: RandomState) -> int:
    """Return a 64-bit seed: the given integer, or one drawn from the given generator."""
    if random_state is None:  # As in scikit-learn, NumPy's global generator is used.
        return int.from_bytes(np.random.bytes(8), "little")  # noqa: NPY002
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    if isinstance(random_state, bool) or not isinstance(random_state, Integral):
        raise TypeError(
            "random_state must be an int, a numpy Generator, a RandomState or None; "
            f"got {random_state!r}."
        )
    if not 0 <= int(random_state) < 2**64:
        raise ValueError(f"random_state must be between 0 and 2**64 - 1; got {random_state}.")
    return int(random_state)
