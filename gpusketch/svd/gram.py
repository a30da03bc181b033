"""The right singular vectors from the Gram matrix A'A, and the check of its digits."""

from __future__ import annotations

import numpy as np

from ..backends.fused import copied
from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.log import info, stage
from ..core.seeds import Streams
from ..data.matrix import Matrix
from ..linalg.operators import Operator, matrix_operator
from ..linalg.ritz import extreme_eigenpairs
from ..linalg.subspace import Subspace, dominant_subspace
from .plan import SVDPlan
from .tuning import TUNING

# The eigensolver errs by a float64 rounding of the largest value, which the check does not measure.
# Within this range, that leaves the smallest value five digits.
_SOLVED_RANGE = 1e10


def from_gram_matrix(
    backend: Backend, streams: Streams, A: Operator, k: int, plan: SVDPlan
) -> Subspace | None:
    """Return the leading eigenvectors of A'A, formed in one pass, if it keeps their digits.

    The values are on the host.
    """
    if not plan.gram:
        return None
    n = A.columns.rows
    with stage("SVD: the %d x %d Gram matrix and its eigenvectors", n, n):
        if A.gram:
            gram = A.gram()
        else:
            image = A.times(backend.load(np.eye(n, dtype=A.dtype)))
            gram = backend.gram(A.rows, image, image)
        if plan.gram_iteration:
            small = matrix_operator(Matrix(backend, gram[0]))
            run = plan.gram_iteration
            found = dominant_subspace(backend, streams, small, np.array([k]), run, symmetric=True)
            found = found._replace(values=backend.to_host(found.values) / small.scale)
        else:
            values, vectors = extreme_eigenpairs(backend, gram, k, largest=True, gram=True)
            found = Subspace(vectors[0], backend.to_host(values)[None], 0, True)
    first, last = found.values[0, [0, -1]]
    if plan.gram_range * last <= first and not _is_accurate(backend, streams, A, gram, found, plan):
        info("SVD: the Gram matrix is given up, as squaring cost the smallest value its digits")
        return None
    return found._replace(basis=copied(found.basis, A.dtype))


def _is_accurate(
    backend: Backend, streams: Streams, A: Operator, gram: Array, found: Subspace, plan: SVDPlan
) -> bool:
    """Return whether one more pass over A shows the Gram matrix to be accurate enough.

    Its rounding errors could swamp a small value, but those of many rows usually cancel.
    """
    first, last = found.values[0, [0, -1]]
    if plan.gram_errors is None or min(plan.resolved_range**2, _SOLVED_RANGE) * last <= first:
        return False
    with stage("SVD: measuring the Gram matrix's rounding errors"):
        errors = relative_errors(backend, streams, A, gram, found)
    info("SVD: they are %.1g in all, and %.1g in the wanted vectors", *errors)
    return all(error <= limit for error, limit in zip(errors, plan.gram_errors, strict=True))


def relative_errors(
    backend: Backend, streams: Streams, A: Operator, gram: Array, found: Subspace
) -> tuple[float, float]:
    """Return estimates of the Frobenius norms of W E W and of W E W V, where E is gram - A'A.

    W scales each found vector of V by one over the root of its value, and all other directions as
    it does the last. The first norm bounds every value's relative error, and the second, over a
    relative gap, the sine of a vector's. Each is estimated from a few random vectors.
    """
    vectors = backend.to_host(found.basis).astype(np.float64)
    values = found.values[0]
    gains = np.sqrt(values[-1] / values)[:, None]

    def weighted(panel: Array) -> Array:
        return panel + vectors @ ((gains - 1) * (vectors.T @ panel))

    rng = streams.host_generator()
    anywhere, within = (rng.standard_normal((size, TUNING.gram_probes)) for size in vectors.shape)
    probes = weighted(np.hstack([anywhere, vectors @ within])).astype(A.dtype)
    exact = backend.to_host((A.normal or A.normal_times)(backend.load(probes)))
    squared = backend.to_host(backend.product(gram[0], backend.load(probes.astype(np.float64))))
    errors = weighted(squared - exact) / values[-1]
    whole, wanted = np.sqrt(np.square(errors).sum(axis=0).reshape(2, -1).mean(axis=1))
    return float(whole), float(wanted)
