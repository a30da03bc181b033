"""The steps of the randomized SVD. `plan.py` decides which of them run."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.log import info, stage
from ..core.seeds import Streams
from ..linalg.operators import Operator, deflated
from ..linalg.orthonormal import orthonormalize
from ..linalg.ritz import combine
from ..linalg.small import sorted_svd
from ..linalg.stopping import NarrowPanelsUnsafe
from ..linalg.subspace import Subspace, dominant_subspace
from .gram import from_gram_matrix
from .plan import SVDOptions, SVDPlan, plan_svd
from .result import SVDResult, flipped, relative_error, with_fixed_signs
from .tuning import TUNING


def truncated_svd(
    backend: Backend,
    streams: Streams,
    A: Operator,
    k: int,
    options: SVDOptions,
    *,
    round_number: int = 1,
) -> SVDResult:
    """Return the k leading singular triplets of A. The values are on the host, at A's scale.

    The right vectors V are found as eigenvectors of A'A, and the SVD of A V gives the rest.
    Small matrices are stacks of one, as the back end's primitives take them.
    """
    if A.rows.rows < A.columns.rows:
        return flipped(truncated_svd(backend, streams, A.T, k, replace(options, needs_u=True)))
    plan = plan_svd(A.shape, k, options, backend.costs)
    info("SVD plan for %s, k=%d: %s", A.shape, k, plan)

    found = from_gram_matrix(backend, streams, A, k, plan)
    if found and plan.stops_at_gram:
        return _without_u(backend, A, found)
    found = found or _by_narrow_panels(backend, streams, A, k, plan)
    found = found or _by_wide_panels(backend, streams, A, k, plan)
    with stage("SVD: triplets of the %d x %d image", A.rows.rows, found.basis.shape[1]):
        svd = svd_in_subspace(backend, streams, A, found.basis, k, aligned=found.aligned)
    svd = replace(svd, n_iter=found.n_iter, converged=found.converged)

    resolved = int((plan.resolved_range * svd.s >= svd.s[0]).sum())
    if resolved < k and round_number < TUNING.most_rounds:
        info("SVD: %d values are lost beside the largest, and get a further round", k - resolved)
        svd = _with_small_values(backend, streams, A, svd, resolved, options, plan, round_number)
    if round_number == 1 and _is_lost_in_noise(A, svd, plan):
        info("SVD: the operator's products are too noisy for the smallest value")
        svd = replace(svd, converged=False)
    return svd


def svd_in_subspace(
    backend: Backend, streams: Streams, A: Operator, basis: Array, k: int, *, aligned: bool = True
) -> SVDResult:
    """Return the rank-k SVD of A V V' for an orthonormal panel V, which is used up.

    The values are on the host, at A's scale. The triangle of Cholesky QR is exact to rounding only
    if V is `aligned` with the singular vectors, and is otherwise computed anew.
    """
    image = A.times(basis)
    q, triangle, _ = orthonormalize(backend, streams, A.rows, image if aligned else image.copy())
    if not aligned:
        triangle = backend.gram(A.rows, q, image)
    left, s, right = sorted_svd(backend, triangle, np.ones(triangle.shape[:2], bool))
    u = backend.rotate(A.rows, [q], [left[:, :, :k]], overwrite=True)
    v = backend.rotate(A.columns, [basis], [right[:, :, :k]], overwrite=True)
    u, v = with_fixed_signs(backend, u, v)
    s = backend.to_host(s[0, :k])
    error = None if A.norm is None else relative_error(float(s @ s), A.norm)
    return SVDResult(u, s, v.T, error, 0, True, backend.name)


def _without_u(backend: Backend, A: Operator, found: Subspace) -> SVDResult:
    """Return the values and the right vectors as A'A gave them, which spares a pass over A."""
    s = np.sqrt(found.values[0])
    error = None if A.norm is None else relative_error(float(s @ s), A.norm)
    return SVDResult(None, s, found.basis.T, error, found.n_iter, found.converged, backend.name)


def _by_narrow_panels(
    backend: Backend, streams: Streams, A: Operator, k: int, plan: SVDPlan
) -> Subspace | None:
    if plan.narrow is None:
        return None
    with stage("SVD: Lanczos on %d x %d panels", A.columns.rows, plan.narrow.width):
        try:
            found = dominant_subspace(backend, streams, A, np.array([k]), plan.narrow)
        except NarrowPanelsUnsafe as cause:
            info("SVD: narrow panels are given up, as %s", str(cause))
            return None
    _log_steps(found)
    return found if found.converged else None


def _by_wide_panels(
    backend: Backend, streams: Streams, A: Operator, k: int, plan: SVDPlan
) -> Subspace:
    """Return the subspace from the run that always serves, or else the whole space."""
    if plan.wide is None:
        identity = backend.load(np.eye(A.columns.rows, dtype=A.dtype))
        return Subspace(identity, identity[:0], 0, True, aligned=False)
    with stage("SVD: Lanczos on %d x %d panels", A.columns.rows, plan.wide.width):
        found = dominant_subspace(backend, streams, A, np.array([k]), plan.wide)
    _log_steps(found)
    return found


def _log_steps(found: Subspace) -> None:
    outcome = "converged" if found.converged else "not converged"
    info("SVD: %s after %d iterations", outcome, found.n_iter)


def _with_small_values(
    backend: Backend,
    streams: Streams,
    A: Operator,
    svd: SVDResult,
    resolved: int,
    options: SVDOptions,
    plan: SVDPlan,
    round_number: int,
) -> SVDResult:
    """Return the SVD with all but its first `resolved` triplets found anew, in A without those."""
    k = len(svd.s)
    first_columns = backend.load(np.eye(k, resolved)[None])
    u = backend.rotate(A.rows, [svd.U], [first_columns])
    v = backend.rotate(A.columns, [svd.Vt.T], [first_columns])
    remainder = deflated(backend, streams, A, u, v, plan.resolved_range)
    rest = truncated_svd(
        backend, streams, remainder, k - resolved, options, round_number=round_number + 1
    )
    basis = combine(backend, A.columns, [v, rest.Vt.T], backend.load(np.eye(k)[None]))
    basis = orthonormalize(backend, streams, A.columns, basis).q
    return replace(
        svd_in_subspace(backend, streams, A, basis, k),
        n_iter=max(svd.n_iter, rest.n_iter),
        converged=svd.converged and rest.converged,
    )


def _is_lost_in_noise(A: Operator, svd: SVDResult, plan: SVDPlan) -> bool:
    """Return whether the error of A's own products is more than the smallest value allows.

    That can happen to a caller's LinearOperator that is centred after each product.
    """
    rounding = 1000 * np.finfo(A.dtype).eps * svd.s[0]
    return bool(A.noise > max(plan.tol * svd.s[-1], rounding))
