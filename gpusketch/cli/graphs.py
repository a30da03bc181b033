"""What the commands on graphs share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from ..io.dataset import Dataset
from .run import names_or_numbers

largest_component_option = click.option(
    "--largest-component", is_flag=True, help="Keep only the graph's largest connected component."
)


def row_and_column_names(data: Dataset) -> list[Any]:
    return list(map(names_or_numbers, (data.row_names, data.col_names), data.matrix.shape))


def largest_component_of(data: Dataset) -> Dataset:
    """Of the graph, ignoring directions; of the bipartite graph if rows and columns differ."""
    from scipy.sparse.csgraph import connected_components

    A, (m, n) = data.matrix, data.matrix.shape
    graph = (
        A if m == n and "bipartite" not in data.kind else sp.block_array([[None, A], [A.T, None]])
    )
    components = connected_components(graph, directed=False)[1]
    kept, (rows, columns) = (
        components == np.bincount(components).argmax(),
        row_and_column_names(data),
    )
    return replace(
        data,
        matrix=A[kept[:m]][:, kept[-n:]],
        row_names=rows[kept[:m]],
        col_names=columns[kept[-n:]],
        labels=None if data.labels is None else data.labels[kept[:m]],
    )


def as_adjacency(data: Dataset) -> Dataset:
    """A dense square table as a sparse graph, if its names or its symmetry say that it is one."""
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
