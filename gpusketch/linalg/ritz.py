"""The Rayleigh-Ritz step, which finds the best approximate eigenvectors within a subspace."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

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
    spans = _spans(basis)
    projected = backend.xp.zeros((1, spans[-1].stop, spans[-1].stop))
    for i, panel in enumerate(basis):
        for j, image in enumerate(images[: i + 1]):
            block = backend.gram(rows, panel, image)[0]
            if i == j:
                block = (block + block.T) / 2
            else:
                projected[0, spans[j], spans[i]] = block.T
            projected[0, spans[i], spans[j]] = block
    return extreme_eigenpairs(backend, projected, count, largest=largest)


def extreme_eigenpairs(
    backend: Backend, matrix: Array, count: int, *, largest: bool
) -> tuple[Array, Array]:
    """Return the `count` largest or smallest eigenvalues, extreme first, and their vectors.

    The small symmetric matrix and the vectors are stacks of one, as the primitives take them.
    """
    values, vectors = backend.eigh(matrix)
    order = backend.xp.argsort(-values[0] if largest else values[0], kind="stable")[:count]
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
