"""Spectral embedding."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch
from ..core.log import stage
from ..core.options import check_rank, warn, warn_unconverged
from ..core.seeds import RandomState
from ..data.dispatch import dispatched_function
from ..data.jobs import Job, run_job
from ..data.sources import Needs
from ..data.work import spectral_work
from ..graph.affinity import AffinityGraph, given_graph
from ..graph.components import Components
from ..linalg.operators import Operator
from ..linalg.subspace import power_iteration
from .eigensolver import leading_eigenvectors
from .plan import EmbeddingOptions
from .tuning import TUNING

GRAPH_REMEDY = "Take the largest component on its own (--largest-component on the command line)"


@dispatched_function
def spectral_embedding(
    W: Any,
    k: int,
    *,
    tol: float = TUNING.default_tol,
    n_iter: int | None = None,
    normalize: str | None = None,
    random_state: RandomState = None,
    device: str = "auto",
) -> Array:
    """Return the eigenvectors of N = D^-1/2 W D^-1/2 with the k largest eigenvalues, as (n, k).

    Parameters
    ----------
    W : square, non-negative, dense or sparse
        If it is not symmetric, (W + W') / 2 is used, with a warning.
        Its diagonal is ignored. Isolated nodes lie at the origin. With more than k components,
        the vectors mark the largest and show nothing within them, which gives a warning.
    tol : float
        About how much of each vector may lie outside the leading eigenvectors. A warning says if
        that is not reached.
    n_iter : int, optional
        Use instead the iteration of Gittens, Kambadur and Boutsidis: an orthonormal basis of
        (N N')^n_iter N G for a Gaussian G with k columns. That finds the largest eigenvalues by
        magnitude, and slowly where gaps are small.
    normalize : None, "degree" or "rows"
        Leave the columns orthonormal; divide each row by the root of its degree, as Shi and Malik
        and scikit-learn do; or give each row length one, as Ng, Jordan and Weiss do.
    """
    options = EmbeddingOptions.checked("k", k, tol, n_iter, normalize)

    def compute(job: Job) -> Array:
        matrix = job.input()
        graph = given_graph(job.streams, matrix)
        dims = check_rank("k", k, matrix.shape)
        warn_of_components(job.backend, graph.components, dims, GRAPH_REMEDY)
        return job.export_rows(embed(job, graph, options))

    needs = Needs.ENTRIES | Needs.WHOLE_PANELS
    return run_job(compute, W, device, random_state, needs, "W", spectral_work(k))


def embed(job: Job, graph: AffinityGraph, options: EmbeddingOptions) -> Array:
    """Return the graph's embedding, normalised as asked, and with fixed signs."""
    backend = job.backend
    walk = graph.walk
    n = len(walk.roots)
    job.check_floats("This embedding", 3 * n * options.dims, walk.roots.dtype)
    with stage("spectral: embedding of %d nodes in %d dimensions", n, options.dims):
        if options.n_iter is None:
            vectors = _leading_vectors(job, graph, options.dims, options.tol)
        else:
            nodes = Batch([n])
            N = Operator(nodes, nodes, walk.roots.dtype, walk.symmetric_step, walk.symmetric_step)
            vectors = power_iteration(backend, job.streams, N, options.dims, options.n_iter)
    roots = walk.roots if options.normalize == "degree" else None
    vectors = _with_fixed_signs(vectors, backend.column_range(vectors), roots)
    return unit_rows(vectors) if options.normalize == "rows" else vectors


@fused
def _with_fixed_signs(vectors: Array, ranges: Array, roots: Array | None) -> Array:
    """Return the vectors with their largest entries positive, and divided by any `roots`."""
    vectors = np.where(ranges[0] + ranges[1] < 0, -vectors, vectors)
    return vectors if roots is None else vectors / roots


@fused
def unit_rows(vectors: Array) -> Array:
    """Return the rows scaled to length one. Rows of zeros stay as they are."""
    lengths = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    return vectors / np.where(lengths > 0, lengths, 1.0)


def warn_of_components(backend: Backend, components: Components, k: int, remedy: str) -> None:
    """Warn if the graph has more components than the k vectors or clusters can tell apart."""
    if not components.total > k > 1:
        return
    sizes = f"the largest holds {np.mean(backend.to_host(components.labels) == 0):.1%} of the nodes"
    if isolated := components.total - components.linked:
        sizes += f", and {isolated:,} have no edge"
    if components.linked >= k:
        outcome = "The result only tells components apart"
    else:
        outcome = "Those nodes are placed arbitrarily"
    warn(
        f"The graph has {components.total:,} components, more than the {k} asked for; {sizes}. "
        f"{outcome}. {remedy}, or ask for more."
    )


def _leading_vectors(job: Job, graph: AffinityGraph, k: int, tol: float) -> Array:
    """Return the components' own eigenvectors, followed by as many others as make k."""
    known = graph.components.eigenvectors(job.backend, graph.walk, k)
    count = known.shape[1]
    if count == k:
        return known
    found = leading_eigenvectors(
        job.backend, job.streams, graph.walk, k - count, tol, known if count else None
    )
    if found.tied:
        warn(
            f"The graph all but falls into more than {k} components: the links between them are "
            "lost in rounding, so which are told apart is chance. Widen the kernel, or ask for "
            "more."
        )
    elif not found.converged:
        warn_unconverged(
            f"The embedding had not reached tol={tol} at the limit on its steps: its "
            "eigenvalues are nearly equal. A wider kernel or more neighbours separates them."
        )
    return _side_by_side(known, found.vectors) if count else found.vectors


@fused
def _side_by_side(left: Array, right: Array) -> Array:
    return np.concatenate([left, right], axis=1)
