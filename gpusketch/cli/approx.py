"""`gpusketch approx`: the clustered approximation of a file."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import click
import numpy as np

from ..blockwise.approximation import ClusteredApproximation
from ..blockwise.partition import PARTITIONERS
from ..blockwise.svd import clustered_svd
from ..data.convert import as_csr
from ..io.dataset import Dataset
from ..svd.randomized import randomized_svd
from .graphs import (
    largest_component_of,
    largest_component_option,
    row_and_column_names,
    write_links,
)
from .options import choice
from .run import Run, computing_command


def _cluster_counts(_: click.Context, __: click.Parameter, text: str | None) -> object:
    """Parse --clusters into a count, a pair of row and column counts, "auto" or None."""
    if text in (None, "auto"):
        return text
    counts = str(text).lower().split("x")
    if len(counts) > 2 or not all(count.isdecimal() and int(count) > 0 for count in counts):
        raise click.BadParameter(f"expected a count such as 10, or 10x6, or auto; got {text!r}")
    return int(counts[0]) if len(counts) == 1 else tuple(map(int, counts))


# A graph has clear communities if the factored blocks' share of the non-zeros is at least this far
# along the way from their share of the blocks to 1.
_CLEAR_COMMUNITIES = 0.6


@computing_command(
    "Write each node's cluster or links (.csv, .tsv, .parquet), or save the approximation (.npz).",
    "the blocks, and error against memory",
    expects_graph=True,
    example="graph.txt.gz --undirected --clusters auto --memory 1000000 --compare",
)
@click.option(
    "--clusters",
    "n_clusters",
    callback=_cluster_counts,
    metavar="C|RxC|auto",
    help="Number of clusters, or of row and column clusters. With --memory, auto searches "
    "for a good count.  [default: 10]",
)
@click.option(
    "-k", "--rank", type=click.IntRange(1), help="Rank of each dense block.  [default: 50]"
)
@click.option(
    "--memory", type=click.IntRange(1), help="In place of --rank: the most floats to store."
)
@choice(
    "--partitioner",
    choices=dict(
        zip(
            PARTITIONERS,
            (
                "balanced parts with few edges between them, and the lowest errors",
                "k-means on the leading eigenvectors",
                "k-means on the singular vectors of rows and columns together",
            ),
            strict=True,
        )
    ),
    default="metis",
    help="How the clusters are found.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    help="Factor every block with this share of the non-zeros.",
)
@choice(
    "--solver",
    choices={"randomized": "a few sketched iterations", "exact": "to full accuracy, and slower"},
    default="randomized",
    help="How each block is factored.",
)
@click.option(
    "--refine", type=click.IntRange(0), default=0, help="Sweeps that lower the error further."
)
@click.option(
    "--drop",
    type=click.FloatRange(0, 1),
    help="Leave out core blocks with at most this share of the energy.",
)
@largest_component_option
@click.option("--compare", is_flag=True, help="Also run the truncated SVD at equal memory.")
@click.option(
    "--links",
    type=click.IntRange(1),
    metavar="N",
    help="Write each row's N likeliest new links to the -o table.",
)
@click.option(
    "--katz", type=click.FloatRange(0), metavar="BETA", help="Score those links by Katz's measure."
)
def approx(
    run: Run,
    largest_component: bool,
    compare: bool,
    links: int | None,
    katz: float | None,
    **options: Any,
) -> None:
    """Approximate a graph or sparse matrix by a clustered SVD."""
    if (links and not run.wants_table) or (katz is not None and not links):
        raise ValueError("--katz needs --links, which needs -o with a .csv, .tsv or .parquet file.")
    if options["rank"] is None and options["memory"] is None:
        options["rank"] = 50
    data = run.read()
    data.matrix = as_csr(data.matrix)
    if largest_component:
        data = largest_component_of(data)
    A = data.matrix
    run.describe(data)
    result = run.timed(
        partial(clustered_svd, A, **options, **run.settings), lambda result: result.device
    )
    blocks = result.dense_blocks
    share = result.dense_share
    run.report(
        "blocks",
        f"{blocks.sum()} of {blocks.shape[0]} x {blocks.shape[1]} factored, holding {share:.1%} "
        "of the non-zeros",
        clusters=blocks.shape,
        dense_share=share,
    )
    run.report(
        "relative error", f"{result.relative_error:.4f}", relative_error=result.relative_error
    )
    run.report("floats stored", f"{result.n_floats:,}", n_floats=result.n_floats)
    if options["n_clusters"] is None:
        hint = f"--clusters auto --memory {result.n_floats} often has a lower error at this size"
        run.report("hint", hint)

    @cache
    def svd_curve() -> list[tuple[int, float]]:
        """Return the truncated SVD's floats and relative error at each rank up to equal memory."""
        # Like the clustered approximation, the SVD of a symmetric matrix needs only one basis.
        per_rank = 1 + (A.shape[0] if result.symmetric else sum(A.shape))
        k = min(max(round(result.n_floats / per_rank), 1), *A.shape)
        svd = randomized_svd(A, k, tol=1e-2, **run.settings)
        shares = np.cumsum((svd.s / (svd.s[0] or 1)).astype(np.float64) ** 2)
        errors = np.sqrt(1 - shares / (shares[-1] or 1) * (1 - (svd.relative_error or 0) ** 2))
        return [(per_rank * rank, float(error)) for rank, error in enumerate(errors, 1)]

    def curves() -> dict[str, Any]:
        """Return the clustered and truncated SVD's curves of error against memory, for the plot."""
        labels = (
            result.row_labels
            if np.array_equal(result.row_labels, result.col_labels)
            else (result.row_labels, result.col_labels)
        )
        rank = options["rank"] or int(result.row_ranks.max())
        smaller = (
            clustered_svd(
                A,
                max(rank // part, 1),
                labels=labels,
                threshold=options["threshold"],
                **run.settings,
            )
            for part in (2, 4, 8)
        )
        return {
            "clustered": [result, *smaller],
            "truncated SVD": svd_curve()[:: -max(len(svd_curve()) // 8, 1)],
        }

    # Without clear communities the plain SVD may do better, so compare even without --compare.
    chance = blocks.sum() / blocks.size
    if compare or (blocks.size > 1 and share - chance < _CLEAR_COMMUNITIES * (1 - chance)):
        floats, error = svd_curve()[-1]
        k = len(svd_curve())
        if error < result.relative_error:
            advice = f"the plain SVD does better here: `gpusketch svd -k {k}`"
            run.report("note", advice, svd_is_better=True)
        run.report(
            "truncated SVD",
            f"error {error:.4f} at rank {k}, {floats:,} floats",
            svd_error=error,
            svd_rank=k,
            svd_floats=floats,
        )
    if links:
        scorer = result if katz is None else result.katz(katz)
        run.write(partial(write_links, scorer.top_links(links, exclude=A), data))
    elif run.wants_table:
        _write_clusters(run, result, data)
    else:
        run.save(result, data)
    run.draw(
        lambda plot, ax: plot.block_structure(A, result, ax),
        lambda plot, ax: plot.error_against_memory(curves(), ax),
    )


def _write_clusters(run: Run, result: ClusteredApproximation, data: Dataset) -> None:
    """Write each node's cluster, listing rows and columns separately if they differ."""
    rows, columns = row_and_column_names(data)
    if np.array_equal(rows, columns) and np.array_equal(result.row_labels, result.col_labels):
        run.write_rows(data, ["cluster"], [result.row_labels])
        return
    table = [
        np.concatenate([rows, columns], dtype=None if rows.dtype == columns.dtype else object),
        np.repeat(["row", "column"], [len(rows), len(columns)]),
        np.concatenate([result.row_labels, result.col_labels]),
    ]
    run.write_table(["name", "side", "cluster"], table)
