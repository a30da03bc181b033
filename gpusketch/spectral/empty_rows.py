"""Restoring the rows of zeros that spectral clustering sets aside under the cosine metric."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.options import warn
from ..data.convert import csr_of, is_sparse, rows_of


def largest_cluster(labels: Array) -> int:
    """Return the commonest of the host labels, which is the best guess for a row of zeros."""
    return int(np.bincount(labels).argmax())


def with_empty_rows(
    backend: Backend, kept: Array, labels: Array, embedding: Array, W: Any
) -> tuple[Array, Array, Any]:
    """Return the labels, embedding and affinities of all rows, given those of the `kept` rows."""
    xp = backend.xp
    n = len(kept)
    places = xp.flatnonzero(kept)
    label = largest_cluster(backend.to_host(labels))
    warn(
        f"{n - len(places):,} of the {n:,} rows of X are all zeros, and have no direction for "
        f"metric='cosine'. They are left out of the graph, and given the largest cluster, {label}."
    )
    all_labels = xp.full(n, label, labels.dtype)
    all_labels[places] = labels
    all_embedding = xp.zeros((n, embedding.shape[1]), embedding.dtype)
    all_embedding[places] = embedding
    if W is None:
        return all_labels, all_embedding, None
    if is_sparse(W):
        places = places.astype(W.indices.dtype)
        affinities: Any = csr_of(W.data, places[rows_of(W)], places[W.indices], (n, n))
    else:
        affinities = xp.zeros((n, n), W.dtype)
        affinities[places[:, None], places] = W
    return all_labels, all_embedding, affinities
