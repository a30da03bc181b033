"""The Rayleigh-Ritz step, which finds the best approximate eigenvectors within a subspace."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch


def rayleigh_ritz(
    backend: Backend, basis: Sequence[Array], images: Sequence[Array], count: int, *, largest: bool
) -> tuple[Array, Array]:
    """Return the `count` largest or smallest Ritz values of B, and their vectors' coordinates.

    `basis` holds the panels of an orthonormal basis K, and `images` those of B K. The values and
    coordinates are eigenpairs of K'BK, and `combine` turns the coordinates into Ritz vectors.
    """
    rows = Batch([len(basis[0])])
    blocks = [
        [backend.gram(rows, panel, image)[0] for image in images[: i + 1]]
        for i, panel in enumerate(basis)
    ]
    return extreme_eigenpairs(backend, _symmetric_matrix(blocks), count, largest=largest)


@fused
def _symmetric_matrix(blocks: list[list[Array]]) -> Array:
    """Return a stack of one symmetric matrix, given its blocks on and below the diagonal."""
    spans = _spans([row[-1] for row in blocks])
    matrix = np.empty((1, spans[-1].stop, spans[-1].stop), like=blocks[0][0])
    for own, row in zip(spans, blocks, strict=True):
        matrix[0, own, own] = (row[-1] + row[-1].T) / 2
        for other, block in zip(spans, row[:-1], strict=False):
            matrix[0, own, other] = block
            matrix[0, other, own] = block.T
    return matrix


def extreme_eigenpairs(
    backend: Backend, matrix: Array, count: int, *, largest: bool, gram: bool = False
) -> tuple[Array, Array]:
    """Return the `count` largest or smallest eigenvalues, extreme first, and their vectors.

    The small symmetric matrix and the vectors are stacks of one, as the primitives take them. The
    largest values of a `gram` matrix are those of largest magnitude, so no others need be found.
    """
    return _extreme(*backend.eigh(matrix, count if gram and largest else None), count, largest)


@fused
def _extreme(values: Array, vectors: Array, count: int, largest: bool) -> tuple[Array, Array]:
    order = np.argsort(-values[0] if largest else values[0], kind="stable")[:count]
    return values[0][order], vectors[:, :, order]


def combine(
    backend: Backend,
    batch: Batch,
    basis: Sequence[Array],
    coordinates: Array,
    *,
    add_to: Array | None = None,
    overwrite: bool = False,
) -> Array:
    """Return the vectors that have these coordinates in a basis of several panels.

    `add_to` and `overwrite` are those of `Backend.rotate`.
    """
    parts = [coordinates[:, span] for span in _spans(basis)]
    return backend.rotate(batch, basis, parts, add_to=add_to, overwrite=overwrite)


def _spans(basis: Sequence[Array]) -> list[slice]:
    """Return the columns that each panel takes in the whole basis."""
    ends = accumulate((panel.shape[1] for panel in basis), initial=0)
    return [slice(first, end) for first, end in pairwise(ends)]
