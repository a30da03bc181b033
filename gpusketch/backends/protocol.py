"""What an algorithm may ask of a back end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from .costs import Costs
from .structures import (
    Array,
    Batch,
    Graph,
    HostInts,
    KeepRule,
    Operand,
    Partition,
    Sparse,
    TileBatch,
    Tiles,
)

TileSolver = Callable[["Backend", TileBatch, slice], tuple[Any, ...]]
"""Called with a back end, some tiles, and their places in the whole batch."""


class Backend(Protocol):
    """An array namespace and the primitives that need tuning.

    A panel is a tall C-ordered array in the input's dtype, split by a `Batch`. Small matrices
    are float64 stacks with one matrix per block. Each call covers the whole batch, so the
    number of launches and synchronisations on a GPU does not depend on the number of blocks.
    """

    name: str
    gpu: int | None
    xp: Any
    costs: Costs

    def running(self, *, calls_user_code: bool = False) -> AbstractContextManager[None]:
        """The context in which every other method must be called."""

    def load(self, matrix: Any) -> Operand:
        """A validated dense or sparse matrix, in this back end's memory."""

    def to_host(self, array: Operand) -> Any:
        """A dense or sparse array as NumPy's or SciPy's."""

    def collected(self, panel: Operand) -> Operand:
        """The panel in this back end's own memory, should it be spread over other machines."""

    def sum_squares(self, values: Array) -> float:
        """The sum of squares of a vector or matrix, accumulated in float64."""

    def row_sums(self, matrix: Array) -> Array:
        """Of a dense matrix, in float64."""

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        """Each column's mean and its sum of squared deviations from it, in float64."""

    def column_range(self, panel: Array) -> Array:
        """Each column's least and greatest entry, as two rows."""

    def is_symmetric(self, matrix: Sparse) -> bool:
        """Whether a square matrix equals its transpose exactly."""

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        """Standard normals that depend only on seed, stream, row and column.

        `corner` is the first row and column; the column is a multiple of four.
        """

    def transpose(self, matrix: Operand) -> Operand:
        """The transpose of a dense, CSR or CSC matrix, in the form that `product` is fastest on."""

    def scatters(self, rows: int, row_bytes: int) -> bool:
        """Whether `product` takes CSC, and is fast on it, for a result of this size."""

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        """scale * matrix @ panel."""

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        """Overwrites `previous` with (scale * matrix + shift) @ current - previous, for CSR."""

    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        """x_b' y_b for each block b, in float64."""

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        """The sum over t of panels[t]_b @ matrices[t][b], for each block b.

        With `add_to`, the sum is added to that panel in place. With `overwrite`, the first
        panel's memory may be reused.
        """

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        """Upper triangular R with R'R = G, and its inverse; NaN for each G that is not definite."""

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Eigenvalues, in any order, and eigenvectors of symmetric matrices."""

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        """U, s and V, not transposed, of square matrices; s is in any order."""

    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        """scale * matrix, regrouped by tile."""

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        """A_b x_b, or A_b' x_b, for each tile of the batch."""

    def solve_tiles(self, batch: TileBatch, solve: TileSolver) -> list[tuple[Any, ...]]:
        """`solve` on the whole batch, or on consecutive parts of it if those live apart."""

    def tile_energies(self, tiles: Tiles) -> Array:
        """Each tile's sum of squares, as a float64 matrix."""

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        """u_i' A_ij v_j at [i, j], in float64."""

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        """For each block row i of A, or of A', the sum over j of A_ij panel_j weights[i, j]."""

    def magnitude_histogram(self, values: Array) -> HostInts:
        """For each bin of |values| as float32, its count and the sum of its lower bits."""

    def sparsify(
        self, matrix: Operand, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        """The entries that the rule keeps, each divided by its probability."""

    def squared_norms(self, matrix: Operand, axis: int, unit: float) -> Array:
        """Of rows (axis 0) or columns, as exact sums of round(unit * entry^2), each below 2^51."""

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        """Independent indices in proportion to int64 weights. More draws extend fewer."""

    def gather(self, matrix: Operand, axis: int, chosen: Array, scales: Array) -> Operand:
        """The chosen rows (axis 0) or columns, each times its scale."""

    def squared_distances(self, points: Operand, targets: Array) -> Array:
        """From each target to each point, without cancellation far from the origin."""

    def affinities(
        self, points: Operand, scales: Array, targets: Array, target_scales: Array
    ) -> Array:
        """exp(-squared distance * target's scale * point's scale), laid out as the distances."""

    def nearest_centres(self, points: Operand, centres: Array) -> tuple[Array, Array]:
        """Labels and squared distances, (starts, n), for centres of shape (starts, k, dims)."""

    def nearest_among(
        self,
        points: Array,
        centres: Array,
        candidates: Array,
        groups: Array,
        rows: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """For each dense point of `rows`, the nearest of the centres `candidates[its group]`, its
        squared distance, and at most that of the runner-up. Groups and candidates are int32."""

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        """Each dense point's k nearest others, nearest first, and their squared distances."""

    def shortlist(
        self,
        points: Operand,
        rows: Array,
        targets: Array,
        numbers: Array,
        found: tuple[Array, Array],
        *,
        skip_own: bool = False,
    ) -> None:
        """Enters the targets, by their `numbers`, into these distinct rows of `found`: each point's
        nearest so far and their squared distances. With `skip_own`, not the row's own number."""

    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        """Each cluster's weighted sum, and its weight and count of weighted points, in float64.

        With `previous` labels, their change. Shapes are (starts, k, dims) and (starts, k, 2).
        """


class GraphKernels(Protocol):
    """The primitives that shrink a graph for METIS and polish its answer."""

    def propagate_labels(
        self, graph: Graph, labels: Array, capacity: int, rounds: int, salt: int
    ) -> Array:
        """Labels after each node has moved, `rounds` times, to its most heavily linked label.

        No move takes a label's total size past `capacity`. Ties go to the node's own label, then to
        the smaller, then by a hash with `salt`. Nodes move in GROUPS interleaved groups, a whole
        group at once.
        """

    def contract(self, graph: Graph, labels: Array) -> Graph:
        """The graph with the nodes of each label merged. Labels are 0, 1, ... without gaps."""


GROUPS = 8


def partition_of(backend: Backend, labels: Array, count: int) -> Partition:
    xp = backend.xp
    given, labels = labels, xp.asarray(labels).astype(np.int32)
    # NumPy sorts 16-bit keys by radix.
    order = xp.argsort(labels.astype(np.int16) if count < 2**15 else labels, kind="stable")
    position = xp.empty_like(order)
    position[order] = xp.arange(len(labels))
    if isinstance(given, np.ndarray):
        return Partition(
            labels, order, position, Batch(np.bincount(given.astype(int), None, count))
        )
    offsets = xp.searchsorted(labels[order], xp.arange(count + 1, dtype=np.int32))
    return Partition(labels, order, position, Batch(np.diff(backend.to_host(offsets))))
