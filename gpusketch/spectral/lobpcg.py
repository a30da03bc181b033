"""The smallest eigenpairs of a normalised Laplacian, by LOBPCG (Knyazev 2001) with multigrid.

Its steps do not multiply as the gaps close, where a polynomial filter's degree does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, Sparse
from ..core.progress import tracked
from ..core.seeds import Streams
from ..linalg.orthonormal import orthonormalize
from .multigrid import Multigrid

_MOST_STEPS, _LEAST_GAP, _ROUNDING = 60, 0.05, 1e-14
# Along a ring, a vector that is 1% off moves a cut past many links. A digit costs two steps.
_MARGIN = 0.1


class SmoothVectors(NamedTuple):
    values: Array
    """On the host, ascending, and with a few to spare."""
    vectors: Array
    converged: bool


def smoothest_vectors(
    backend: Backend, streams: Streams, W: Sparse, k: int, tol: float, known: Array | None
) -> SmoothVectors:
    """Beside the components' vectors, of which `known` shows the nodes."""
    xp, grid, nodes = backend.xp, Multigrid(backend, W), Batch([W.shape[0]])
    width = -(-(k + max(2, k // 4)) // 4) * 4
    null = (
        []
        if known is None
        else [orthonormalize(backend, streams, nodes, (known != 0) * grid.roots).q]
    )

    def beside(panel: Array, *others: Array) -> Array:
        for basis in null:  # Its inverse may have made that part far larger than the rest.
            backend.rotate(nodes, [basis], [-backend.gram(nodes, basis, panel)], add_to=panel)
        return orthonormalize(backend, streams, nodes, panel, against=[*null, *others]).q

    x = beside(streams.gaussian(backend, nodes.rows, width, np.float64))
    basis = [beside(grid.solve(beside(grid.solve(x))))]
    images = [backend.product(grid.laplacian, basis[0])]
    for _ in tracked(range(_MOST_STEPS), "multigrid steps", open_ended=True):
        projected = xp.zeros((1, *[len(basis) * width] * 2))
        spans = [slice(top, top + width) for top in range(0, len(basis) * width, width)]
        for i, j in zip(*np.tril_indices(len(basis)), strict=True):
            projected[0, spans[i], spans[j]] = block = backend.gram(nodes, basis[i], images[j])[0]
            projected[0, spans[j], spans[i]] = block.T if i != j else (block + block.T) / 2
        values, turn = backend.eigh(projected)
        order = xp.argsort(values[0])[:width]
        turns = [turn[:, span][:, :, order] for span in spans]
        x, values = backend.rotate(nodes, basis, turns), values[0][order]
        moved = backend.rotate(nodes, basis[1:], turns[1:]) if len(basis) > 1 else None
        image = backend.product(grid.laplacian, x)
        residuals = backend.rotate(nodes, [x], [-xp.diag(values)[None]], add_to=image.copy())
        corrections = grid.solve(residuals)
        # A value is too high by about this, and its vector off by the root of this over its gap.
        excess = backend.gram(nodes, residuals, corrections)[0].diagonal()
        found, excess = backend.to_host(xp.stack([values, excess]))
        gaps = np.maximum(found[-1] - found[:k], _LEAST_GAP * found[-1])
        allowed = np.minimum((_MARGIN * tol) ** 2 * gaps, tol * found[:k] / 2) + _ROUNDING * (
            found[:k] + 0.01
        )
        if converged := bool((excess[:k] <= allowed).all()):
            break
        basis = [x, beside(corrections, x)]
        basis += [] if moved is None else [beside(moved, *basis)]
        images = [image, *(backend.product(grid.laplacian, panel) for panel in basis[1:])]
    return SmoothVectors(found, x, converged)
