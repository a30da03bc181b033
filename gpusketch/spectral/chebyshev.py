"""The steps of subspace iteration with a Chebyshev filter (Zhou and Saad)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch
from ..core.seeds import Streams
from ..graph.components import exact_eigenvectors
from ..graph.walk import Walk
from ..linalg.orthonormal import orthonormalize
from ..linalg.ritz import combine, rayleigh_ritz
from .tuning import TUNING

# A residual of this many roundings is as small as the products can make it.
_ROUNDINGS = 30


def is_tied(distance_from_one: float, dtype: np.dtype[Any]) -> bool:
    """Return whether an eigenvalue is one to within rounding, as a component's is."""
    return bool(distance_from_one < 10 * _ROUNDINGS * np.finfo(dtype).eps)


class FilteredPanel:
    """A panel that converges to the k leading eigenvectors of N, beside the `known` vectors.

    The filter damps everything from -1 up to the panel's smallest Ritz value. `rayleigh_ritz` must
    follow every change of the panel, and sets the figures that the properties read.
    """

    values: Array
    """The Ritz values on the host, largest first."""
    gaps: Array
    """The distance from each wanted value to the smallest in the panel."""

    def __init__(
        self,
        backend: Backend,
        streams: Streams,
        walk: Walk,
        k: int,
        width: int,
        tol: float,
        known: Array | None,
    ) -> None:
        self._backend = backend
        self._streams = streams
        self._walk = walk
        self._k = k
        self._tol = tol
        self._nodes = Batch([len(walk.roots)])
        self._known = [] if known is None else [known]
        # The dimension of the space beside the known vectors.
        self._room = self._nodes.rows - sum(vectors.shape[1] for vectors in self._known)
        self._panel = streams.gaussian(backend, self._nodes.rows, width, walk.roots.dtype)
        self.products = 0

    def rayleigh_ritz(self) -> None:
        """Turn the panel into Ritz vectors, and measure their values and residuals."""
        backend = self._backend
        nodes = self._nodes
        panel = orthonormalize(backend, self._streams, nodes, self._panel, against=self._known).q
        self._panel = panel
        image = self._walk.symmetric_step(panel)
        self.products += 1
        values, turn = rayleigh_ritz(backend, [panel], [image], panel.shape[1], largest=True)
        errors = backend.rotate(nodes, [image, panel], [turn, -turn * values], overwrite=True)
        self._panel = combine(backend, nodes, [panel], turn, overwrite=True)
        norms = backend.xp.sqrt(backend.gram(nodes, errors, errors)[0].diagonal())
        self.values, residuals = backend.to_host(backend.xp.stack([values, norms]))
        self._residuals = residuals[: self._k]
        smallest = self.values[-1]
        self.gaps = np.maximum(self.values[: self._k] - smallest, TUNING.least_gap * (1 - smallest))

    @property
    def converged(self) -> bool:
        whole_space = len(self.values) == self._room
        return whole_space or bool((self._residuals <= self._allowed_residuals()).all())

    @property
    def tied(self) -> bool:
        """Whether the first value that is not wanted is one to within rounding."""
        k = self._k
        return len(self.values) > k and is_tied(1 - self.values[k], self._panel.dtype)

    @property
    def needs_float64(self) -> bool:
        if self._panel.dtype != np.float32 or self._walk.in_float64 is None:
            return False
        return self.tied or bool(self.gaps[-1] < 1e3 * self._eps)

    @property
    def is_on_small_plateau(self) -> bool:
        """Whether the last wanted value equals all spare ones, in a graph that is small."""
        on_plateau = self.gaps[-1] > self.values[self._k - 1] - self.values[-1]
        return bool(on_plateau) and len(self.values) < self._room <= TUNING.direct_nodes

    def use_float64(self) -> None:
        assert self._walk.in_float64 is not None
        self._walk = self._walk.in_float64()
        self._known = [
            exact_eigenvectors(self._backend, self._streams, vectors, self._walk.roots)
            for vectors in self._known
        ]
        self._panel = self._panel.astype(np.float64)

    def span_whole_space(self) -> None:
        dtype = self._panel.dtype
        self._panel = self._streams.gaussian(self._backend, self._nodes.rows, self._room, dtype)

    def filter(self) -> None:
        """Apply a filter that is about long enough to reach the tolerance."""
        last_wanted = self.values[self._k - 1]
        # On a plateau of equal values, a cut at the smallest would damp nothing.
        cut = float(max(min(self.values[-1], last_wanted - self._residuals[-1] / 2), -0.9))
        degree = self._degree(cut)
        roots = self._walk.roots
        self._panel /= roots
        self._panel = _filtered(self._backend, self._walk, self._panel, cut, degree)
        self._panel *= roots
        self.products += degree

    def vectors(self, dtype: np.dtype[Any]) -> Array:
        return self._backend.xp.ascontiguousarray(self._panel[:, : self._k], dtype)

    @property
    def _eps(self) -> float:
        return float(np.finfo(self._panel.dtype).eps)

    def _allowed_residuals(self) -> Array:
        """Return the residuals at which the wanted vectors are accurate enough.

        A residual r leaves r / gap of the rest of the spectrum in the vector. It also puts the
        value off by r^2 / gap, which must be small beside the value's distance from one.
        """
        distances = 1 - self.values[: self._k]
        scales = np.abs(self.gaps * np.minimum(self._tol * self.gaps, distances))
        return np.sqrt(self._tol * scales) + _ROUNDINGS * self._eps

    def _degree(self, cut: float) -> int:
        """Return the degree of the next filter, which damps the values from -1 to `cut`."""

        def growth(value: float) -> float:
            """Return the logarithm of what each degree gains for an eigenvalue over the cut."""
            return math.acosh(1 + max(2 * (value - cut) / (1 + cut), 0) + 1e-12)

        shortfall = (self._residuals / self._allowed_residuals()).max()
        needed = math.acosh(3 * shortfall) / growth(self.values[self._k - 1])
        # The largest value may outgrow the rest only so far as leaves them above rounding.
        safe = math.acosh(1 / math.sqrt(self._eps)) / growth(1)
        # A filter gains little until its degree nears 1 / sqrt(gap), so slow runs take longer ones.
        longest = max(TUNING.most_degree, self.products // 2)
        return int(np.clip(min(safe, needed + 1), 2, longest))


def _filtered(backend: Backend, walk: Walk, panel: Array, cut: float, degree: int) -> Array:
    """Return T(P) times the panel, which is used up.

    T is the Chebyshev polynomial of this degree, with [-1, cut] mapped to [-1, 1].
    """
    radius = (cut + 1) / 2
    centre = (cut - 1) / 2
    previous = backend.xp.zeros_like(panel)
    current = panel
    for factor in [1 / radius] + [2 / radius] * (degree - 1):
        if walk.transitions is None:
            previous = walk.step(current, factor) - factor * centre * current - previous
        else:
            backend.recurrence(walk.transitions, current, previous, factor, -factor * centre)
        previous, current = current, previous
    return current
