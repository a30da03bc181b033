"""The points in fewer dimensions, where a search for clusters costs much less."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backends.structures import Array
from ..core.seeds import Streams
from ..data.points import Points
from ..linalg.operators import matrix_operator
from ..linalg.orthonormal import orthonormalize
from ..linalg.subspace import power_iteration
from ..svd.randomized import svd_schedule, truncated_svd
from .seeding import uniform_sample

_LEAST_DIMS, _LEAST_HELD, _POINTS_PER_DIM = 32, 0.7, 64


class Reduced(NamedTuple):
    points: Points
    basis: Array
    origin: Array
    lost: float
    """The scatter outside the subspace, per point."""

    def projected(self, centres: Array | None) -> Array | None:
        if centres is None:
            return None
        return ((centres - self.origin) @ self.basis).astype(centres.dtype)


def cost_per_point(points: Points) -> int:
    """In dense dimensions; a sparse entry costs about three."""
    entries = points.entries
    return points.dims if entries is None else min(3 * entries // points.count + 1, points.dims)


def reduced_for(
    points: Points, k: int, streams: Streams, earlier: Reduced | None, *, faint: bool
) -> Reduced | None:
    """k centres span k dimensions. Fewer serve too, if they hold most of the scatter."""
    backend, spanned, cheap = (
        points.backend,
        16 * math.ceil((k + 6) / 16),
        cost_per_point(points) // 3,
    )
    dims = min(spanned, cheap // 16 * 16)
    if dims < min(spanned, _LEAST_DIMS) or points.count <= dims < spanned:
        return None
    centred = matrix_operator(points.matrix, center=True)
    if faint and min(points.count, dims) >= k:
        # Faint clusters barely stand out of the spectrum, and spare dimensions only add noise.
        schedule, unscale = svd_schedule(0.01, None), points.matrix.unscale
        svd = truncated_svd(backend, streams, centred, unscale, k, None, schedule)
        basis = backend.xp.ascontiguousarray(svd.Vt.T)
    elif earlier and dims == spanned:  # A smaller sample's basis needs only one more step.
        image = centred.transposed_times(centred.times(earlier.basis))
        basis = orthonormalize(backend, streams, centred.columns, image).q
    elif dims == spanned:
        basis = power_iteration(backend, streams, centred, dims, 2)
    else:
        few = uniform_sample(points, _POINTS_PER_DIM * dims, streams.host_generator())
        basis = power_iteration(backend, streams, matrix_operator(few.matrix, center=True), dims, 1)
    reduced = points.sketched(centred.times(basis / centred.scale))
    whole, held = ((centred.norm or 0) / centred.scale) ** 2, reduced.matrix.norm**2
    if dims < spanned and held < _LEAST_HELD * whole:
        return None
    origin = points.matrix.column_moments[0]
    return Reduced(
        reduced,
        backend.collected(basis),
        origin,
        max(whole - held, 0) / points.count,
    )
