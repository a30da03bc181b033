"""k-means on data that arrives in batches. Of earlier batches, only centres and weights remain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.structures import Array
from ..inputs.convert import as_csr, csr_of, rows_of
from ..points import Points
from .lloyd import Stop, cluster_means, lloyd, pulls_of
from .regroup import regrouped

# A batch whose points cost this many times the mean so far may hold new clusters.
_SURGE = 1.5
# Once a cluster has this many points, a batch can no longer pay for merging it.
_SETTLED_SIZE = 64
_STEPS, _LEAST_GAIN = Stop(2, gain=0.01), 0.2
# Old clusters are single points, and may lie close. A wider split would hand them to each other.
_NUDGE = 1e-3


class History(NamedTuple):
    weights: Array
    """Of the clusters."""
    rows: int
    """How many have been seen."""
    cost: float
    """The batches' mean, per unit of weight. Beside the last batch's, a drift would not show."""


def absorbed(
    batch: Points, centres: Array, history: History, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The centres and their weights, with the batch added to the running means.

    Each time the rows seen double, and whenever costs surge, old clusters may also merge to free
    centres for the batch.
    """
    xp, k, found = batch.backend.xp, centres.shape[1], batch.assign(centres)
    cost = float(batch.backend.to_host(found.inertia)[0]) / batch.total_weight
    doubled = (history.rows + batch.count).bit_length() > history.rows.bit_length()
    if cost > _SURGE * history.cost or (doubled and history.rows < _SETTLED_SIZE * k):
        both = _together(batch, centres[0], history.weights)
        fit = regrouped(
            both,
            lloyd(both, centres, _STEPS._replace(max_iter=1)),
            _STEPS,
            rng,
            _LEAST_GAIN,
            _NUDGE,
        )
        sums, masses = both.sums(fit.assignment.labels, k)
        centres = fit.centres
    else:
        sums, masses = batch.sums(found.labels, k)
        sums += centres * history.weights[:, None]
        masses += xp.stack([history.weights, history.weights > 0], axis=1)
    return cluster_means(batch, sums, masses, centres), pulls_of(batch, sums, masses)[0]


def _together(batch: Points, centres: Array, weights: Array) -> Points:
    xp, (k, dims), new = batch.backend.xp, centres.shape, batch.data
    if batch.sparse:
        old = as_csr(centres)
        parts = (old.data, new.data), (rows_of(old), rows_of(new) + k), (old.indices, new.indices)
        values, rows, columns = map(xp.concatenate, parts)
        data = csr_of(values, rows, columns, (k + batch.count, dims))
    else:
        data = xp.concatenate([centres, new])
    own = xp.ones(batch.count) if batch.weights is None else batch.weights
    return Points(batch.backend, data, xp.concatenate([weights, own]), spherical=batch.spherical)
