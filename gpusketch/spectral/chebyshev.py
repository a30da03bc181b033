"""The largest eigenvalues, by value, of a normalised affinity matrix."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch
from ..core.progress import tracked
from ..core.seeds import Streams
from ..graph.walk import Walk
from ..linalg.orthonormal import orthonormalize
from .lobpcg import smoothest_vectors

_MOST_DEGREE, _MOST_PRODUCTS = 80, 40_000
# Values that differ by less than this share of their distance from one count as equal.
_LEAST_GAP = 1e-3
_ROUNDINGS, _MOST_DIRECT = 30, 1000
# Multigrid costs about as much as so many products. It helps only if the values are near one.
_MULTIGRID_PRODUCTS, _SMOOTH, _LEAST_TO_COARSEN = 600, 0.008, 2000
_LEAST_TO_RENUMBER = 40_000


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array
    products: int
    converged: bool
    tied: bool
    """Whether the next eigenvalue, too, is one to within rounding."""


def largest_eigenpairs(
    backend: Backend, streams: Streams, walk: Walk, k: int, tol: float, known: Array | None = None
) -> Eigenpairs:
    """Subspace iteration with a Chebyshev filter (Zhou and Saad), on N less its `known` vectors.

    The filter damps everything from -1 up to the smallest Ritz value of an oversampled panel. It
    stops once each wanted residual is below `tol` times that value's distance from the wanted one,
    which bounds how much of the rest of the spectrum is left in its vector. A large sparse graph
    with tiny gaps goes to multigrid; other gaps too small for float32 are taken up in float64.
    """
    xp, n, dtype = backend.xp, len(walk.roots), walk.roots.dtype
    if n > _LEAST_TO_RENUMBER and walk.localized and (localized := walk.localized()):
        walk, order = localized
        found = largest_eigenpairs(
            backend, streams, walk, k, tol, None if known is None else known[order]
        )
        return found._replace(vectors=found.vectors[xp.argsort(order)])
    may_coarsen = walk.affinities is not None and n > max(_LEAST_TO_COARSEN, 20 * k)
    # A product carries values one link, so a filter needs a few for each link across a cluster.
    if may_coarsen and 3 * _depth(walk.affinities) > _MULTIGRID_PRODUCTS * k**0.5:
        if pairs := _by_multigrid(backend, streams, walk, k, tol, known):
            return pairs
        may_coarsen = False
    batch, against = Batch([n]), [] if known is None else [known]
    room = n - sum(vectors.shape[1] for vectors in against)
    panel = streams.gaussian(backend, n, min(16 * math.ceil((k + max(6, k / 4)) / 16), room), dtype)
    products = 0
    for _ in tracked(itertools.count(), "filtering"):
        panel = orthonormalize(backend, streams, batch, panel, against=against).q
        panel, values, norms = _ritz_pairs(backend, walk, panel)
        ritz, residuals = backend.to_host(xp.stack([values, norms]))
        products, eps = products + 1, float(np.finfo(panel.dtype).eps)
        gaps = np.maximum(ritz[:k] - ritz[-1], _LEAST_GAP * (1 - ritz[-1]))
        foreseen = products + _products_across(gaps[-1])
        if may_coarsen and foreseen > _MULTIGRID_PRODUCTS and 1 - ritz[-1] < _SMOOTH:
            if pairs := _by_multigrid(backend, streams, walk, k, tol, known):
                return pairs
            may_coarsen = False
        tied = len(ritz) > k and 1 - ritz[k] < 10 * _ROUNDINGS * eps
        if panel.dtype == np.float32 and walk.in_float64 and (tied or gaps[-1] < 1e3 * eps):
            wide = walk.in_float64()
            against = [_carried_over(backend, streams, vectors, wide) for vectors in against]
            walk, panel = wide, panel.astype(np.float64)
            continue
        if gaps[-1] > ritz[k - 1] - ritz[-1] and len(ritz) < room <= _MOST_DIRECT:
            panel = streams.gaussian(backend, n, room, panel.dtype)  # No filter splits a plateau.
            continue
        # A value is off by residual^2 / gap, which must also be small beside its distance from one.
        scales = np.abs(gaps * np.minimum(tol * gaps, 1 - ritz[:k]))
        allowed = np.sqrt(tol * scales) + _ROUNDINGS * eps
        converged = len(ritz) == room or bool((residuals[:k] <= allowed).all())
        if converged or products >= _MOST_PRODUCTS:
            break
        # On a plateau of equal values, a cut at the smallest would damp nothing.
        cut = max(min(ritz[-1], ritz[k - 1] - residuals[k - 1] / 2), -0.9)
        # The top may outgrow the cut only so far as leaves the rest above rounding.
        most = math.acosh(1 / math.sqrt(eps)) / math.acosh(max((3 - cut) / (1 + cut), 1 + 1e-12))
        needed = math.acosh(3 * (residuals[:k] / allowed).max()) / math.acosh(
            1 + 2 * (ritz[k - 1] - cut) / (1 + cut) + 1e-12
        )
        # A filter gains little until its degree nears 1 / sqrt(gap), so slow runs take longer ones.
        degree = int(np.clip(min(most, needed + 1), 2, max(_MOST_DEGREE, products // 2)))
        panel = walk.roots * _filtered(backend, walk, panel / walk.roots, float(cut), degree)
        products += degree
    vectors = xp.ascontiguousarray(panel[:, :k], dtype)
    return Eigenpairs(values[:k], vectors, products, converged, bool(tied))


def _products_across(gap: float) -> float:
    """About how many a filter takes to gain a factor of e^5."""
    return 5 / math.sqrt(2 * max(gap, 1e-30))


def _depth(graph: Any) -> int:
    """The links from some node to the farthest that it reaches."""
    from scipy.sparse.csgraph import breadth_first_order

    order, parents = breadth_first_order(graph, graph.indices[graph.nnz // 2])
    node, depth = order[-1], 0
    while (node := parents[node]) >= 0:
        depth += 1
    return depth


def _by_multigrid(
    backend: Backend, streams: Streams, walk: Walk, k: int, tol: float, known: Array | None
) -> Eigenpairs | None:
    assert walk.affinities is not None
    smooth = smoothest_vectors(backend, streams, walk.affinities, k, tol, known)
    # Its values bound the gaps from above, and so show when a filter could do no better.
    if not smooth.converged and _products_across(smooth.values[-1]) < _MOST_PRODUCTS:
        return None
    tied = smooth.values[k] < 10 * _ROUNDINGS * np.finfo(np.float64).eps
    vectors = backend.xp.ascontiguousarray(smooth.vectors[:, :k], walk.roots.dtype)
    return Eigenpairs(backend.load(1 - smooth.values[:k]), vectors, 0, smooth.converged, bool(tied))


def _ritz_pairs(backend: Backend, walk: Walk, panel: Array) -> tuple[Array, Array, Array]:
    """The vectors within an orthonormal panel, their values, largest first, and their residuals."""
    xp, batch, image = backend.xp, Batch([len(panel)]), walk.symmetric_step(panel)
    projected = backend.gram(batch, panel, image)
    values, turn = backend.eigh((projected + projected.swapaxes(1, 2)) / 2)
    order = xp.argsort(-values[0], kind="stable")
    values, turn = values[0][order], turn[:, :, order]
    errors = backend.rotate(batch, [image, panel], [turn, -turn * values], overwrite=True)
    panel = backend.rotate(batch, [panel], [turn], overwrite=True)
    return panel, values, xp.sqrt(backend.gram(batch, errors, errors)[0].diagonal())


def _carried_over(backend: Backend, streams: Streams, known: Array, wide: Walk) -> Array:
    """Components' eigenvectors, which are the roots of the degrees, to float64's precision."""
    return orthonormalize(backend, streams, Batch([len(known)]), (known != 0) * wide.roots).q


def _filtered(backend: Backend, walk: Walk, panel: Array, cut: float, degree: int) -> Array:
    """T_degree of P, with [-1, cut] mapped to [-1, 1]. The panel is used up."""
    radius, centre = (cut + 1) / 2, (cut - 1) / 2
    previous, current = backend.xp.zeros_like(panel), panel
    for factor in [1 / radius] + [2 / radius] * (degree - 1):
        if walk.transitions is None:
            previous = walk.step(current, factor) - factor * centre * current - previous
        else:
            backend.recurrence(walk.transitions, current, previous, factor, -factor * centre)
        previous, current = current, previous
    return current
