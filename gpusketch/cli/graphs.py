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
