"""Options and helpers that the commands on graphs share."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from ..backends.structures import Array
from ..io.dataset import Dataset
from ..io.writing import write_table
from .run import names_or_numbers

largest_component_option = click.option(
    "--largest-component", is_flag=True, help="Keep only the graph's largest connected component."
)


def row_and_column_names(data: Dataset) -> list[Any]:
    """Return the row names and the column names, using numbers from 0 where there are none."""
    return list(map(names_or_numbers, (data.row_names, data.col_names), data.matrix.shape))


def named_links(
    found: tuple[Array, Array], data: Dataset, rows: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the sources, targets and scores of the links that `top_links` found for these rows."""
    sources, columns = row_and_column_names(data)
    sources = sources if rows is None else sources[rows]
    targets, scores = found
    places = np.nonzero(targets >= 0)
    return sources[places[0]], columns[targets[places]], scores[places]


def write_links(
    found: tuple[Array, Array], data: Dataset, path: Path, rows: Array | None = None
) -> None:
    write_table(path, ["source", "target", "score"], named_links(found, data, rows), names=2)


def largest_component_of(data: Dataset) -> Dataset:
    """Return the dataset restricted to its largest connected component, ignoring directions.

    If the matrix is not square or was read as bipartite, its rows and columns are separate nodes.
    """
    from scipy.sparse.csgraph import connected_components

    A = data.matrix
    m, n = A.shape
    is_bipartite = m != n or "bipartite" in data.kind
    graph = sp.block_array([[None, A], [A.T, None]]) if is_bipartite else A
    components = connected_components(graph, directed=False)[1]
    kept = components == np.bincount(components).argmax()
    rows, columns = row_and_column_names(data)
    return replace(
        data,
        matrix=A[kept[:m]][:, kept[-n:]],
        row_names=rows[kept[:m]],
        col_names=columns[kept[-n:]],
        labels=None if data.labels is None else data.labels[kept[:m]],
        row_numbers=None if data.row_numbers is None else data.row_numbers[kept[:m]],
    )


def as_adjacency(data: Dataset) -> Dataset:
    """Return a dense square table as a sparse graph if its names or symmetry show that it is one.

    Any other dataset keeps its matrix, and so does a table that could hold distances.
    """
    A = data.matrix
    if not isinstance(A, np.ndarray) or A.shape != A.shape[::-1] or len(A) < 3 or A.min() < 0:
        return data
    rows, columns = data.row_names, data.col_names
    named_alike = rows is not None and columns is not None and rows.dtype == object
    if not ((named_alike and np.array_equal(rows, columns)) or np.array_equal(A, A.T)):  # type: ignore[arg-type]
        return data
    if not A.diagonal().any() and np.count_nonzero(A) == A.size - len(A):
        doubt = (
            "took the rows for points, as these may be distances; "
            "--affinity precomputed takes them for a graph"
        )
        return replace(data, doubts=[*data.doubts, doubt])
    doubt = (
        "took the square table for a graph; --affinity nearest_neighbors takes its rows for points"
    )
    return replace(data, matrix=sp.csr_array(A), doubts=[*data.doubts, doubt])
