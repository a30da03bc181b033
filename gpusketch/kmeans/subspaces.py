"""The points in fewer dimensions, where a search for clusters costs much less."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.fused import copied, fused
from ..backends.structures import Array
from ..core.log import info, stage
from ..data.points import Points
from ..linalg.operators import matrix_operator
from ..linalg.orthonormal import orthonormalize
from ..linalg.subspace import power_iteration
from ..svd.driver import truncated_svd
from ..svd.plan import SVDOptions
from .fitting import Fitting
from .tuning import TUNING


class ReducedPoints(NamedTuple):
    points: Points
    """The points' coordinates in the subspace."""
    basis: Array
    origin: Array
    lost: float
    """The scatter outside the subspace, for each point."""

    def projected(self, centres: Array) -> Array:
        return _projected(centres, self.origin, self.basis)


@fused
def _projected(centres: Array, origin: Array, basis: Array) -> Array:
    return ((centres - origin) @ basis).astype(centres.dtype)


@fused
def _divided(basis: Array, scale: float) -> Array:
    return basis / scale


def subspace_for(
    fitting: Fitting, points: Points, earlier: ReducedPoints | None
) -> ReducedPoints | None:
    """Return the points' leading subspace, if the plan has one and it serves.

    One that cannot span the centres serves only if it holds most of the scatter.
    """
    plan = fitting.plan
    dims = plan.subspace_dims
    if dims is None or fitting.subspace_failed or (points.count <= dims and not plan.spans_centres):
        return None
    if not points.may_sketch(dims):
        return None
    with stage("k-means: the leading subspace of %s", points.shape):
        if plan.spans_centres or (fitting.low_signal and min(points.count, dims) >= plan.k):
            basis = _spanning_basis(fitting, points, dims, earlier)
        else:  # It serves only on a steep spectrum, which shows at once.
            few = fitting.sample(points, TUNING.points_per_dim * dims)
            centred = matrix_operator(few.matrix, center=True)
            basis = power_iteration(points.backend, fitting.streams, centred, dims, 1)
            if points.count > TUNING.trial_saving * few.count and not _reduced(fitting, few, basis):
                return None
        return _reduced(fitting, points, basis)


def _reduced(fitting: Fitting, points: Points, basis: Array) -> ReducedPoints | None:
    """Return the points in this basis, or None if it had to prove itself and has not."""
    centred = matrix_operator(points.matrix, center=True)
    reduced = points.sketched(centred.times(_divided(basis, centred.scale)))
    whole = ((centred.norm or 0) / centred.scale) ** 2
    held = reduced.matrix.norm**2
    if not fitting.plan.spans_centres and held < TUNING.least_held * whole:
        info("k-means: it holds only %.0f%% of the scatter, and is not used", 100 * held / whole)
        fitting.subspace_failed = True
        return None
    origin = points.matrix.column_moments[0]
    lost = max(whole - held, 0) / points.count
    return ReducedPoints(reduced, points.backend.collected(basis), origin, lost)


def _spanning_basis(
    fitting: Fitting, points: Points, dims: int, earlier: ReducedPoints | None
) -> Array:
    """Return orthonormal columns for the centres' span, found as roughly as the clusters allow."""
    centred = matrix_operator(points.matrix, center=True)
    backend = points.backend
    streams = fitting.streams
    k = fitting.plan.k
    if fitting.low_signal and min(points.count, dims) >= k:  # Spare dimensions only add noise.
        svd = truncated_svd(backend, streams, centred, k, SVDOptions(tol=TUNING.low_signal_tol))
        return copied(svd.Vt.T)
    if earlier:  # A smaller sample's basis needs only one more power step.
        image = centred.transposed_times(centred.times(earlier.basis))
        return orthonormalize(backend, streams, centred.columns, image).q
    return power_iteration(backend, streams, centred, dims, 2)
