"""The least bytes and flops of each primitive, from host arguments. All else counts as free."""

import numpy as np
import scipy.sparse as sp


def size(*arrays):
    return sum(A.nnz * 8 if sp.issparse(A) else A.nbytes for A in arrays if A is not None)


def sparse_times(entries, rows, width):
    """Each entry fetches a row of the panel, which is far larger than any cache."""
    return entries * (8 + 4 * width) + 4 * rows * width, 2 * entries * width


def product(A, panel, scale=1):
    if sp.issparse(A):
        return sparse_times(A.nnz, A.shape[0], panel.shape[1])
    return size(A, panel) + 4 * len(A) * panel.shape[1], 2 * A.size * panel.shape[1]


def recurrence(A, current, previous, scale, shift):
    moved, flops = product(A, current)
    return moved + size(previous), flops


def shortlist(points, rows, targets, numbers, found, skip_own=False):
    return 4 * len(rows) * points.shape[1] + size(targets), 2 * len(rows) * targets.size


def gram(batch, x, y):
    same = np.may_share_memory(x, y)
    return size(x, None if same else y), x.size * y.shape[1] * (2 - same)


def rotate(batch, panels, matrices, add_to=None, overwrite=False):
    width = matrices[0].shape[2]
    return size(*panels, add_to) + 4 * batch.rows * width, size(*panels) / 2 * width


def tile_product(batch, panel, transposed=False):
    rows = (batch.columns if transposed else batch.rows).rows
    return sparse_times(batch.tiles.counts.ravel()[batch.numbers].sum(), rows, panel.shape[1])


def core(tiles, u, v):
    moved, flops = sparse_times(len(tiles.values), tiles.segments.rows, v.shape[1])
    return moved, flops + 2 * tiles.segments.rows * u.shape[1] * v.shape[1]


def nearest_centres(points, centres):
    targets, found = centres.size // points.shape[1], 8 * len(centres) * points.shape[0]
    if sp.issparse(points):
        return sparse_times(points.nnz, 0, targets)[0] + found, 2 * points.nnz * targets
    return size(points) + found, 2 * points.size * targets


def nearest_among(points, centres, candidates, groups, rows=None):
    entries = len(groups) * points.shape[1]
    return 4 * entries + 16 * len(groups), 2 * entries * candidates.shape[1]


def centre_sums(points, weights, labels, k, previous=None):
    moved = 1 if previous is None else (labels != previous).any(axis=0).mean()
    return size(labels, previous) + moved * size(points), 0


def one_pass(A, *_, **__):
    return size(A), 0


def copy(A, *_):
    return 2 * size(A) * sp.issparse(A), 0


ROOFLINES = {
    **{rule.__name__: rule for rule in (product, gram, rotate, tile_product, core)},
    **{rule.__name__: rule for rule in (nearest_centres, nearest_among, centre_sums)},
    **{rule.__name__: rule for rule in (recurrence, shortlist)},
    **dict.fromkeys(["sum_squares", "column_range", "magnitude_histogram", "sparsify"], one_pass),
    **dict.fromkeys(["squared_norms", "row_sums"], one_pass),
    **dict.fromkeys(["transpose", "tile", "is_symmetric"], copy),
    "gaussian": lambda rows, width, *_: (4 * rows * width, 0),
    "squared_distances": lambda x, y: (size(x) + 4 * len(y) * x.shape[0], 2 * x.size * len(y)),
    "nearest_neighbours": lambda x, k: (size(x), 2 * x.size * len(x)),
    # An edge's end, and the sector that holds that end's label.
    "propagate_labels": lambda graph, _, __, rounds, *___: (36 * rounds * len(graph.indices), 0),
    "contract": lambda graph, _: (36 * len(graph.indices), 0),
}
