"""The largest eigenvalues, by value, of a normalised affinity matrix."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch
from ..progress import tracked
from ..randomness import Streams
from .orthonormal import orthonormalize

_MOST_DEGREE, _MOST_PRODUCTS = 80, 4000
_LEAST_GAP = 1e-3


class Walk(NamedTuple):
    """A random walk P = D^-1 W. It has the spectrum of N = D^-1/2 W D^-1/2, within [-1, 1]."""

    step: Callable[[Array, float], Array]
    """Given x and c, a new panel c P x."""
    roots: Array
    """The square roots of the degrees, as a column, with 1 for an isolated node."""

    def symmetric_step(self, panel: Array) -> Array:
        return self.roots * self.step(panel / self.roots, 1.0)


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array
    products: int
    converged: bool


def largest_eigenpairs(
    backend: Backend, streams: Streams, walk: Walk, k: int, tol: float
) -> Eigenpairs:
    """Subspace iteration with a Chebyshev filter (Zhou and Saad), on N.

    The filter damps everything from -1 up to the smallest Ritz value of an oversampled panel. It
    stops once each wanted residual is below `tol` times that value's distance from the wanted one,
    which bounds how much of the rest of the spectrum is left in its vector.
    """
    xp, n, dtype = backend.xp, len(walk.roots), walk.roots.dtype
    batch, eps = Batch([n]), float(np.finfo(dtype).eps)
    panel = streams.gaussian(backend, n, min(16 * math.ceil((k + max(6, k / 4)) / 16), n), dtype)
    products = 0
    for _ in tracked(itertools.count(), "filtering"):
        panel, _ = orthonormalize(backend, streams, batch, panel)
        image = walk.symmetric_step(panel)
        projected = backend.gram(batch, panel, image)
        values, turn = backend.eigh((projected + projected.swapaxes(1, 2)) / 2)
        order = xp.argsort(-values[0], kind="stable")
        values, turn = values[0][order], turn[:, :, order]
        errors = backend.rotate(batch, [image, panel], [turn, -turn * values], overwrite=True)
        panel = backend.rotate(batch, [panel], [turn], overwrite=True)
        norms = xp.sqrt(backend.gram(batch, errors, errors)[0].diagonal())
        ritz, residuals = backend.to_host(xp.stack([values, norms]))
        products += 1
        allowed = tol * np.maximum(ritz[:k] - ritz[-1], _LEAST_GAP) + 30 * eps
        converged = len(ritz) == n or bool((residuals[:k] <= allowed).all())
        if converged or products >= _MOST_PRODUCTS:
            break
        # On a plateau of equal values, a cut at the smallest would damp nothing.
        cut = max(min(ritz[-1], ritz[k - 1] - residuals[k - 1] / 2), -0.9)
        # The top may outgrow the cut only so far as leaves the rest above rounding.
        most = math.acosh(1 / math.sqrt(eps)) / math.acosh(max((3 - cut) / (1 + cut), 1 + 1e-9))
        needed = math.acosh(3 * (residuals[:k] / allowed).max()) / math.acosh(
            1 + 2 * (ritz[k - 1] - cut) / (1 + cut) + 1e-12
        )
        degree = int(np.clip(min(most, needed + 1), 2, _MOST_DEGREE))
        panel = walk.roots * _filtered(backend, walk, panel / walk.roots, float(cut), degree)
        products += degree
    return Eigenpairs(values[:k], xp.ascontiguousarray(panel[:, :k]), products, converged)


def _filtered(backend: Backend, walk: Walk, panel: Array, cut: float, degree: int) -> Array:
    """T_degree of P, with [-1, cut] mapped to [-1, 1]."""
    radius, centre, batch = (cut + 1) / 2, (cut - 1) / 2, Batch([len(panel)])
    minus_one = -backend.xp.eye(panel.shape[1], dtype=panel.dtype)[None]
    weights = [2 * centre / radius * minus_one, minus_one]
    previous, current = (
        panel,
        backend.rotate(batch, [panel], [weights[0] / 2], add_to=walk.step(panel, 1 / radius)),
    )
    for _ in range(degree - 1):
        following = walk.step(current, 2 / radius)
        previous, current = (
            current,
            backend.rotate(batch, [current, previous], weights, add_to=following),
        )
    return current
