"""`gpusketch approx`: the clustered approximation of a file."""

from __future__ import annotations

import time
from pathlib import Path

import click
import numpy as np
import scipy.sparse as sp

from ..backends.structures import Sparse
from ..clustered.svd import clustered_svd
from ..inputs.convert import as_csr
from ..io.read import read_file
from ..lowrank.randomized import randomized_svd
from . import options
from .options import describe, show


def _cluster_counts(_: click.Context, __: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    counts = text.lower().split("x")
    if len(counts) > 2 or not all(count.isdecimal() and int(count) > 0 for count in counts):
        raise click.BadParameter(f"expected a count such as 10, or 10x6; got {text!r}")
    return int(text) if len(counts) == 1 else tuple(map(int, counts))


@click.command()
@options.input_file
@click.option(
    "--clusters",
    callback=_cluster_counts,
    metavar="C|RxC",
    help="Number of clusters, or of row and column clusters.  [default: 10]",
)
@click.option(
    "--rank",
    type=click.IntRange(1),
    default=50,
    show_default=True,
    help="Rank of each dense block.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    help="Also factor every block with this share of the non-zeros.",
)
@click.option(
    "--solver",
    type=click.Choice(["randomized", "exact"]),
    default="randomized",
    show_default=True,
    help="How the blocks are factored.",
)
@click.option(
    "--refine",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="Refinement sweeps; 0 gives the paper's method.",
)
@click.option(
    "--largest-component", is_flag=True, help="Keep only the largest connected component."
)
@click.option("--undirected", is_flag=True, help="Read each edge of an edge list both ways.")
@click.option("--compare", is_flag=True, help="Also run the truncated SVD at equal memory.")
@options.seed
@options.device
def approx(
    file: Path,
    clusters: object,
    rank: int,
    threshold: float | None,
    solver: str,
    refine: int,
    largest_component: bool,
    undirected: bool,
    compare: bool,
    seed: int,
    device: str,
) -> None:
    """Approximate a graph or sparse matrix by a clustered SVD.

    FILE is an edge list or Matrix Market file, gzipped or not, an .npy, or SciPy's .npz.
    """
    loaded = read_file(file, undirected=undirected)
    A = as_csr(loaded.matrix, file.name)
    if largest_component:
        A = _largest_component(A)
    show("input", f"{describe(A)} ({loaded.understood_as})")
    start = time.perf_counter()
    result = clustered_svd(
        A,
        rank,
        n_clusters=clusters,
        threshold=threshold,
        solver=solver,
        refine=refine,
        random_state=seed,
        device=device,
    )
    seconds = time.perf_counter() - start
    blocks = result.dense_blocks
    show(
        "blocks",
        f"{blocks.sum()} of {blocks.shape[0]} x {blocks.shape[1]} factored, holding "
        f"{result.dense_share:.1%} of the non-zeros",
    )
    show("relative error", f"{result.relative_error:.4f}")
    show("floats stored", f"{result.n_floats:,}")
    show("time", f"{seconds:.3f} s")
    show("device", result.device)
    if compare:
        # A symmetric matrix's SVD needs only one basis too.
        per_rank = 1 + (A.shape[0] if result.symmetric else sum(A.shape))
        k = min(max(round(result.n_floats / per_rank), 1), *A.shape)
        svd = randomized_svd(A, k, tol=1e-3, random_state=seed, device=device)
        show(
            "truncated SVD", f"error {svd.relative_error:.4f} at rank {k}, {k * per_rank:,} floats"
        )


def _largest_component(A: Sparse) -> Sparse:
    """Of the graph, ignoring directions; of the bipartite graph if A is rectangular."""
    from scipy.sparse.csgraph import connected_components

    m, n = A.shape
    graph = A if m == n else sp.block_array([[None, A], [A.T, None]])
    components = connected_components(graph, directed=False)[1]
    kept = components == np.bincount(components).argmax()
    return A[kept[:m]][:, kept[-n:]]
