"""The protocols that every back end implements, and that the algorithms are written against."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from numpy.typing import DTypeLike

from .cells import Reach
from .costs import Costs
from .means import Move, Moved
from .paths import PathModel, Queries
from .qr import Padding, Pass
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
"""A function of a back end, a batch of tiles, and the slice of the whole batch that they are."""


class Backend(Protocol):
    """An array namespace and the primitives that need tuning.

    A panel is a tall C-ordered array in the input's dtype. A `Batch` splits its rows into blocks,
    and x_b means block b of panel x. Small matrices come as float64 stacks with one matrix per
    block. Each call covers the whole batch, so the number of launches and synchronisations on a GPU
    does not depend on the number of blocks.

    Arguments and results are in the back end's own memory, and a sparse matrix is canonical CSR,
    unless a method says otherwise. A prime means the transpose.
    """

    name: str
    gpu: int | None
    """The number of the GPU, or None on the CPU."""
    xp: Any
    """The array namespace: NumPy or CuPy."""
    costs: Costs

    def running(self, *, calls_user_code: bool = False) -> AbstractContextManager[None]:
        """Return the context in which every other method must be called.

        Set `calls_user_code` if the job calls the user's own operator. The `cpu` back end then does
        not limit BLAS to one thread.
        """

    def load(self, matrix: Any) -> Operand:
        """Return a validated dense or sparse matrix in this back end's memory."""

    def to_host(self, array: Operand) -> Any:
        """Return a dense or sparse array as a NumPy or SciPy array."""

    def collected(self, panel: Operand) -> Operand:
        """Return the panel in this back end's own memory, fetching it if other machines hold it."""

    def widened(self, bits: Array, packing: str) -> Array:
        """Return a dense matrix as C-ordered float32, given its bits and one of the PACKINGS."""

    def sum_squares(self, values: Array) -> float:
        """Return the sum of squares of a dense vector or matrix, accumulated in float64."""

    def row_sums(self, matrix: Array) -> Array:
        """Return the sum of each row of a dense (m, n) matrix, as a float64 array (m,)."""

    def column_moments(self, matrix: Operand) -> tuple[Array, Array]:
        """Return each column's mean, and its sum of squared deviations from that mean.

        The matrix is (m, n), dense or sparse. Both results are float64 arrays (n,).
        """

    def column_range(self, panel: Array) -> Array:
        """Return each column's minimum in row 0 and its maximum in row 1 of a (2, width) array."""

    def adjust_columns(
        self, panels: Sequence[Array], factors: Array | None, shifts: Array | None = None
    ) -> list[Array]:
        """Multiply each column of the panels by its factor, add its shift, and return the panels.

        That happens in place. The factors and shifts are vectors (width,) in the panels' dtype.
        """

    def is_symmetric(self, matrix: Sparse) -> bool:
        """Return whether a square sparse matrix equals its transpose exactly."""

    def gaussian(
        self,
        rows: int,
        width: int,
        dtype: DTypeLike,
        seed: int,
        stream: int,
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        """Return a (rows, width) panel of standard normal numbers.

        Each entry depends only on the 64-bit seed, the 32-bit stream, its row and its column, so a
        large panel can be drawn in parts. `corner` gives this part's first row and column. That
        column must be a multiple of four.
        """

    def transpose(self, matrix: Operand) -> Operand:
        """Return the transpose of a dense, CSR or CSC matrix, in the form fastest for `product`."""

    def scatters(self, rows: int, row_bytes: int, entries: int | None = None) -> bool:
        """Return whether `product` accepts a CSC matrix, and is fast on it, at this size.

        The result of the product would have `rows` rows of `row_bytes` bytes each. Given the
        number of `entries`, return whether many such products are faster than with a copy in CSR.
        """

    def product(self, matrix: Operand, panel: Array, scale: float = 1.0) -> Array:
        """Return scale * matrix @ panel, an (m, width) panel.

        The panel is (n, width) and the matrix is (m, n). The matrix may be dense, CSR or a result
        of `transpose`, or CSC if `scatters` says so.
        """

    def fuses_products(self, matrix: Operand, width: int) -> bool:
        """Return whether `normal_product` is faster than two products, for a panel this wide."""

    def normal_product(
        self, matrix: Operand, panel: Array, scale: float, mean: Array | None = None
    ) -> Array:
        """Return B'(B panel), where B is scale * (matrix less `mean` in every row).

        The matrix is (m, n), dense or CSR. The panel is (n, width), and the mean is a vector (n,)
        in the panel's dtype.
        """

    def recurrence(
        self, matrix: Sparse, current: Array, previous: Array, scale: float, shift: float
    ) -> None:
        """Overwrite `previous` with (scale * matrix + shift * I) @ current - previous.

        This is one step of a three-term recurrence, such as Chebyshev's. The matrix is (n, n), and
        both panels are (n, width).
        """

    def gram(self, batch: Batch, x: Array, y: Array) -> Array:
        """Return x_b' y_b for each block b, as a float64 stack (blocks, p, q).

        The panel x is (batch.rows, p), and y is (batch.rows, q).
        """

    def rotate(
        self,
        batch: Batch,
        panels: Sequence[Array],
        matrices: Sequence[Array],
        *,
        add_to: Array | None = None,
        overwrite: bool = False,
    ) -> Array:
        """Return the (batch.rows, q) panel whose block b is sum_t panels[t]_b @ matrices[t][b].

        `panels[t]` is (batch.rows, p_t), and `matrices[t]` is (blocks, p_t, q). If `add_to` is
        given, the sum is added to that panel in place, and that panel is returned. If `overwrite`
        is set, the result may reuse the first panel's memory.
        """

    def qr_pass(
        self,
        batch: Batch,
        panel: Array,
        against: Sequence[Array] = (),
        padding: Padding | None = None,
        rough: bool = False,
    ) -> Pass:
        """Return one pass of Cholesky QR on each block of the panel, which may be overwritten.

        The panel's parts along the orthonormal panels `against` are removed first. A `rough` pass
        is not checked, and does not wait for a GPU. qr.py describes the rest.
        """

    def lanczos_step(
        self, batch: Batch, image: Array, basis: Sequence[Array], coupling: Array
    ) -> tuple[Array, Pass]:
        """Return P'Y, and the `qr_pass` of Y against the basis, for a symmetric B and Y = B P.

        P is the last panel of the orthonormal `basis`, and Y may be overwritten. The stack
        `coupling` is Y'C, for the panels C just before P, of which there may be none. Y's parts
        along C and P are subtracted before the pass, which then has only rounding errors to remove.
        """

    def cholesky(self, grams: Array) -> tuple[Array, Array]:
        """Return the upper triangular R with R'R = G, and its inverse, for each G of a stack.

        All three stacks are (blocks, n, n). Both results are NaN for a G that is not positive
        definite.
        """

    def eigh(self, matrices: Array, count: int | None = None) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of symmetric matrices (blocks, n, n).

        The values are (blocks, n), in any order. The vectors are the columns of a stack
        (blocks, n, n), in the same order. Given a `count`, the back end may leave out all but so
        many pairs, those of largest magnitude.
        """

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Return U, s and V such that each of the matrices (blocks, n, n) is U diag(s) V'.

        U and V are (blocks, n, n), and V is not transposed. The singular values s are (blocks, n),
        in any order.
        """

    def tile(self, matrix: Sparse, rows: Partition, columns: Partition, scale: float) -> Tiles:
        """Return scale * matrix, regrouped into the tiles A_ij of block row i and block column j.

        `partition_of` makes the partitions. The methods below write r and c for the numbers of
        block rows and block columns. Their panels have rows in the partitions' order.
        """

    def tile_product(self, batch: TileBatch, panel: Array, *, transposed: bool = False) -> Array:
        """Return A_b x_b for each tile A_b of the batch, or A_b' x_b if `transposed` is set.

        The panel x is (batch.columns.rows, width), and the result is (batch.rows.rows, width). If
        `transposed` is set, the two shapes are swapped.
        """

    def solve_tiles(self, batch: TileBatch, solve: TileSolver) -> list[tuple[Any, ...]]:
        """Call `solve` on the batch, and return a list of its results.

        The list has one item, unless the tiles are spread over several workers. Then `solve` is
        called on consecutive parts of the batch, and the list has an item for each.
        """

    def tile_energies(self, tiles: Tiles) -> Array:
        """Return each tile's sum of squares, as a float64 matrix (r, c)."""

    def core(self, tiles: Tiles, u: Array, v: Array) -> Array:
        """Return the float64 array (r, c, p, q) that holds u_i' A_ij v_j at [i, j].

        For an (m, n) matrix A, the panel u is (m, p) and the panel v is (n, q).
        """

    def weighted_tile_sum(
        self, tiles: Tiles, panel: Array, weights: Array, *, transposed: bool = False
    ) -> Array:
        """Return the (m, q) panel whose block i is sum_j A_ij @ panel_j @ weights[i, j].

        For an (m, n) matrix A, the panel is (n, p) and the weights are (r, c, p, q). If
        `transposed` is set, A' takes the place of A, so m swaps with n, and r with c.
        """

    def magnitude_histogram(self, values: Array) -> HostInts:
        """Return a histogram of a dense array's magnitudes, as a host int64 array (2, BINS).

        A magnitude's bin is its float32 bit pattern without the last BIN_SHIFT bits. Row 0 holds
        each bin's count, and row 1 the sum of its members' last BIN_SHIFT bits.
        """

    def sparsify(
        self, matrix: Operand, rule: KeepRule, seed: int, stream: int, first_row: int = 0
    ) -> Sparse:
        """Return a CSR matrix of the entries that the rule keeps, each divided by its probability.

        The matrix is dense or sparse, and the result has its shape. An entry's draw depends only on
        the seed, the stream, its row and its column. If the matrix is a chunk of a larger one,
        `first_row` is the row at which it starts.
        """

    def squared_norms(self, matrix: Operand, axis: int, unit: float) -> Array:
        """Return the squared norms of the rows (axis 0) or columns (axis 1), times `unit`.

        The matrix is dense or sparse, and the result is an int64 array (matrix.shape[axis],). Each
        norm is the exact sum of the terms round(unit * entry^2), so the order of summation does not
        matter. `unit` must be a power of two that keeps every term below 2^51.
        """

    def squared_norms_and_sum(self, matrix: Operand, axis: int, unit: float) -> tuple[Array, float]:
        """Return the results of `squared_norms` and of `sum_squares`, if possible from one pass.

        The unit may be too large, which the sum then shows. In that case the norms mean nothing.
        """

    def weighted_draws(self, weights: Array, count: int, seed: int, stream: int) -> Array:
        """Return `count` independent indices, drawn in proportion to a vector of int64 weights.

        A larger count gives the same first draws as a smaller one.
        """

    def gather(self, matrix: Operand, axis: int, chosen: Array, scales: Array) -> Operand:
        """Return the chosen rows (axis 0) or columns (axis 1), each multiplied by its scale.

        `chosen` is an int64 vector, and `scales` has the same length. The result is sparse if the
        matrix is.
        """

    def squared_distances(self, points: Operand, targets: Array) -> Array:
        """Return the squared distance from each target to each point, as an array (t, n).

        The points are (n, dims), dense or sparse, and the targets are dense (t, dims). The result
        does not suffer from cancellation when they lie far from the origin.
        """

    def affinities(
        self, points: Operand, scales: Array, targets: Array, target_scales: Array
    ) -> Array:
        """Return exp(-squared distance * target's scale * point's scale), as an array (t, n).

        The points and targets are as in `squared_distances`. `scales` is (n,), and `target_scales`
        is (t,).
        """

    def nearest_centres(self, points: Operand, centres: Array) -> tuple[Array, Array]:
        """Return the int32 label of each point's nearest centre, and its squared distance.

        The points are (n, dims), dense or sparse. The centres are (starts, k, dims): a set of k for
        each start of k-means. Both results are (starts, n).
        """

    def nearest_among(
        self,
        points: Array,
        centres: Array,
        candidates: Array,
        groups: Array,
        rows: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return each point's nearest centre among the candidates of the point's group.

        The points are dense (n, dims), and the centres are (k, dims). Each row of the int32 matrix
        `candidates` lists one group's centres by their indices. `rows` selects the points to search
        for, by default all of them, and the int32 vector `groups` gives the group of each selected
        point.

        The three results have the length of `groups`. They are the int32 index of the nearest
        centre, the squared distance to it, and a lower bound on the squared distance to the second
        nearest candidate.
        """

    def nearest_neighbours(self, points: Array, k: int) -> tuple[Array, Array]:
        """Return the indices of each point's k nearest other points, and their squared distances.

        The points are dense (n, dims). Both results are (n, k), with the nearest first.
        """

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
        """Merge the targets into the lists of nearest neighbours in `found`, in place.

        The points are (n, dims), dense or sparse. `found` is a pair of (n, k) arrays: the int64
        indices of each point's nearest neighbours so far, and their squared distances in ascending
        order. An unused place has an infinite distance. Only the points in `rows`, which must be
        distinct, are updated.

        The targets are dense (t, dims), and `numbers` (t,) gives the index under which each is
        listed. If `skip_own` is set, a point skips the target whose number is its own row.
        """

    def nearest_in_two_hops(
        self, points: Array, rows: Array, links: Array, hop: int, k: int
    ) -> tuple[Array, Array]:
        """Return the k nearest candidates of the points in `rows`, and their squared distances.

        The points are dense (n, dims), and `links` is int32 (n, width), with k <= width. A point's
        candidates are its links, and the first `hop` links of its first `hop` links, but not
        itself. Both results are (len(rows), k), nearest first. An unused place has index 0 and an
        infinite distance.
        """

    def cells_in_reach(
        self, queries: Operand, centres: Array, first: int, gaps: Array, reach: Reach
    ) -> list[Array]:
        """Return, for each of these cells, the int64 numbers of the queries that should search it.

        The queries are (n, dims), dense or sparse. The centres (t, dims) are those of the cells
        from number `first` on, and `gaps` (t, cells) holds their distances to all cells' centres.
        A query's home cell is never listed. cells.py describes the rest.
        """

    def centre_sums(
        self,
        points: Operand,
        weights: Array | None,
        labels: Array,
        k: int,
        previous: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return each cluster's weighted sum of points, and its mass, in float64.

        The points are (n, dims), dense or sparse. The weights are float64 (n,), or None if all are
        one. The labels are int32 (starts, n), from 0 to k - 1.

        The sums are (starts, k, dims). The masses are (starts, k, 2), and hold a cluster's total
        weight and its number of points with positive weight. If `previous` labels are given, both
        results are the change from those labels to the new ones.
        """

    def move_centres(self, points: Operand, weights: Array | None, move: Move) -> Moved:
        """Return the clusters of an assignment, their means, and what moving there would gain.

        This is all of Lloyd's step but the assignment. The points and weights are as in
        `centre_sums`, and means.py describes the rest.
        """

    def draw_points(self, costs: Array | None, weights: Array | None, uniforms: Array) -> Array:
        """Return the int64 numbers of points that are drawn in proportion to weight times cost.

        The costs are (rows, n), and the weights float64 (n,). One of them may be None, and without
        costs there is one row. The float64 `uniforms` and the result are (rows, draws).
        """

    def greedy_seeds(self, points: Operand, weights: Array | None, uniforms: Array) -> Array:
        """Return the int64 numbers (starts, k) of the points that greedy k-means++ chooses.

        The points and weights are as in `centre_sums`, but there are at most MOST_TO_SEED points.
        `uniforms` is (k, starts, trials), with at most 16 trials. Each draws one candidate, as in
        `draw_points`, and the first seed has only its first.
        """

    def best_scores(
        self, model: PathModel, queries: Queries, known: Any, count: int
    ) -> tuple[Array, Array]:
        """Return each query's `count` best int64 columns and their scores, on the host, best first.

        paths.py gives the scores' formula. The columns that a query has in `known`, a SciPy CSR
        matrix (q, n), are passed over. A place left empty has column -1 and score -inf.
        """

    def scores_at(self, model: PathModel, queries: Queries, pairs: Any) -> Array:
        """Return a host vector with the score at each entry of a SciPy CSR matrix (q, n).

        A row of `pairs` may list its columns in any order, and more than once.
        """


class GraphKernels(Protocol):
    """The primitives that coarsen a graph for METIS and refine the partition that it returns."""

    def propagate_labels(
        self, graph: Graph, labels: Array, capacity: int, rounds: int, salt: int
    ) -> Array:
        """Return the labels (nodes,) after `rounds` rounds of label propagation.

        In a round, each node moves to the label to which its edges have the most weight. No move
        takes a label's total size past `capacity`. Ties go to the node's own label, then to the
        label of smaller total size, and are then broken by a hash with `salt`. Nodes move in GROUPS
        interleaved groups, a whole group at once. Every label must be below the number of nodes.
        """

    def contract(self, graph: Graph, labels: Array) -> Graph:
        """Return the graph in which the nodes of each label are merged into one.

        The labels (nodes,) must be 0, 1, ... without gaps. Sizes and edge weights are added up, and
        edges within a label are dropped. A row's edges may come in any order.
        """


MOST_TO_SEED = 8192
"""The most points for `greedy_seeds`, which may hold all their distances."""
GROUPS = 8
"""The number of groups in label propagation. Node i is in group i % GROUPS."""
