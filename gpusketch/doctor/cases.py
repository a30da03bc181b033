"""A small test problem for each primitive.

A case takes a back end `b` and a sample `s`, and returns a tuple of everything that must agree with
the reference. It does its own arithmetic on the host, so that a GPU compiles only the primitive.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.cells import Reach
from ..backends.means import Clusters, Move
from ..backends.partitions import partition_of
from ..backends.paths import PathModel, Queries, Steps
from ..backends.protocol import Backend
from ..backends.qr import Padding
from ..backends.structures import (
    PACKINGS,
    Array,
    Batch,
    KeepRule,
    Operand,
    Sparse,
    TileBatch,
    Tiles,
    stored,
    transposed,
)

Case = Callable[[Backend, "Sample"], tuple[Any, ...]]
CASES: dict[str, Case] = {}


@dataclass(frozen=True)
class Sample:
    """Test inputs: an m x n matrix and panels of some width, at sizes that fill no tile exactly."""

    dtype: Any
    index: Any
    """The dtype of a sparse matrix's indices."""
    m: int = 83
    n: int = 601
    width: int = 19
    brief: bool = False
    """Whether to try only the commonest kernel of a primitive that has several."""
    large_order: int = 0
    """If set, the solvers also get one matrix of this order, which a GPU gives to cuSOLVER."""

    def normal(self, *shape: int, dtype: Any = None) -> Array:
        """Return standard normal numbers on the host. The shape is also the seed."""
        return np.random.default_rng(shape).standard_normal(shape).astype(dtype or self.dtype)

    def sparse(self) -> Sparse:
        """Return an m x n CSR matrix on the host that has a full row and an empty one."""
        values = self.normal(self.m, self.n)
        values[1:][np.abs(values[1:]) < 2] = 0
        values[2:3] = 0
        A = sp.csr_array(values)
        return sp.csr_array(
            (A.data, A.indices.astype(self.index), A.indptr.astype(self.index)), A.shape
        )

    def matrices(self, b: Backend) -> list[Operand]:
        """Return three m x n matrices in the back end's memory: C-ordered, F-ordered and CSR."""
        dense = self.normal(self.m, self.n)
        return [b.load(A) for A in (dense, np.asfortranarray(dense), self.sparse())]

    def panel(self, b: Backend, rows: int) -> Array:
        return b.load(self.normal(rows, self.width))

    def small(self, *leading: int) -> Array:
        """Return a float64 stack of shape (*leading, width, width) on the host."""
        return self.normal(*leading, self.width, self.width, dtype=np.float64)

    def basis(self) -> list[Array]:
        """Return two orthonormal panels on the host, with room for more beside them."""
        q = np.linalg.qr(self.normal(self.n + 8 * self.width, 2 * self.width)).Q
        return [np.ascontiguousarray(part) for part in np.split(q, 2, axis=1)]

    def stacks(self) -> list[Array]:
        """Return the solvers' stacks of square matrices, on the host."""
        stacks = [self.small(1), self.small(3)]
        if self.large_order:
            stacks.append(self.normal(1, self.large_order, self.large_order, dtype=np.float64))
        return stacks

    @property
    def batch(self) -> Batch:
        return Batch([self.m, 0, self.n])

    def tiles(self, b: Backend) -> Tiles:
        """Return twice the sparse matrix, split into 3 x 2 tiles."""
        rows = partition_of(b, np.arange(self.m) % 3, 3)
        columns = partition_of(b, np.arange(self.n) % 2, 2)
        return b.tile(b.load(self.sparse()), rows, columns, 2.0)


def case(function: Case) -> Case:
    """Register the function as the case for the primitive of the same name."""
    CASES[function.__name__] = function
    return function


@case
def widened(b: Backend, s: Sample) -> tuple[Any, ...]:
    values = 30 * s.normal(s.m, s.n, dtype=np.float32).clip(-4, 4)
    forms = {
        "uint8": np.abs(values).astype(np.uint8) * 2,
        "int8": values.astype(np.int8),
        "float16": np.asfortranarray(values, np.float16),
        "bfloat16": (values.view(np.int32) >> 16).astype(np.int16),
    }
    return tuple(b.widened(b.load(A.view(PACKINGS[name])), name) for name, A in forms.items())


@case
def sum_squares(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.sum_squares(A) for A in s.matrices(b)[:2])


@case
def row_sums(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.row_sums(A) for A in s.matrices(b)[:2])


@case
def column_moments(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(part for A in s.matrices(b) for part in b.column_moments(A))


@case
def column_range(b: Backend, s: Sample) -> tuple[Any, ...]:
    return (b.column_range(s.panel(b, s.n)),)


@case
def adjust_columns(b: Backend, s: Sample) -> tuple[Any, ...]:
    factors, shifts = map(b.load, s.normal(2, s.width))
    calls = (factors, None), (None, shifts), (factors, shifts)
    return tuple(b.adjust_columns([s.panel(b, s.n)], *call)[0] for call in calls)


@case
def is_symmetric(b: Backend, s: Sample) -> tuple[Any, ...]:
    A = s.sparse()[:, : s.m][: s.n]
    return tuple(b.is_symmetric(b.load(square)) for square in (A, (A + A.T).tocsr()))


@case
def gaussian(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The numbers are drawn in single precision whatever the dtype, so they are compared in it.
    drawn = b.gaussian(s.n, s.width, s.dtype, 2**63 + 5, 3, (2**33, 8))
    return (b.to_host(drawn).astype(np.float32),)


@case
def transpose(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.product(b.transpose(A), s.panel(b, s.m)) for A in s.matrices(b))


@case
def product(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.product(A, s.panel(b, s.n), 0.5) for A in s.matrices(b))


@case
def normal_product(b: Backend, s: Sample) -> tuple[Any, ...]:
    # A matrix's runs in memory must be long, and the panel narrow, for the CPU to take one pass.
    larger = Sample(s.dtype, s.index, s.m + 130, s.n + 130, s.width % 16)
    panel, mean = larger.panel(b, larger.n), b.load(larger.normal(larger.n))
    matrices = larger.matrices(b)
    return tuple(b.normal_product(A, panel, 0.5, own) for A in matrices for own in (None, mean))


@case
def recurrence(b: Backend, s: Sample) -> tuple[Any, ...]:
    A = s.sparse()[:, : s.m][: s.n]
    current = s.normal(A.shape[0], s.width)
    previous = b.load(current * current)
    b.recurrence(b.load(A), b.load(current), previous, 0.5, -3.0)
    return (previous,)


@case
def gram(b: Backend, s: Sample) -> tuple[Any, ...]:
    host = s.normal(s.batch.rows, s.width)
    x = b.load(host)
    return b.gram(s.batch, x, x), b.gram(s.batch, x, b.load(host * host))


@case
def rotate(b: Backend, s: Sample) -> tuple[Any, ...]:
    x = s.normal(s.batch.rows, s.width)
    matrices = b.load(s.small(3))
    return (b.rotate(s.batch, [b.load(x), b.load(x * x)], [matrices, transposed(matrices)]),)


@case
def qr_pass(b: Backend, s: Sample) -> tuple[Any, ...]:
    basis = [b.load(part) for part in s.basis()]
    rows = Batch([len(basis[0])])
    ranks = np.array([(s.width + 1) // 2])
    padding = Padding(ranks, b.load(np.arange(s.width) < ranks[:, None]))
    calls = (basis, None, False), (basis[:0], None, True), (basis[:0], padding, False)
    return tuple(p for call in calls for p in b.qr_pass(rows, s.panel(b, rows.rows), *call)[:4])


@case
def lanczos_step(b: Backend, s: Sample) -> tuple[Any, ...]:
    basis = s.basis()
    rows = Batch([len(basis[0])])
    coupling = (s.normal(rows.rows, s.width).T @ basis[0])[None].astype(np.float64)
    on_device = [b.load(part) for part in basis]
    corner, done = b.lanczos_step(rows, s.panel(b, rows.rows), on_device, b.load(coupling))
    return corner, *done[:4]


@case
def cholesky(b: Backend, s: Sample) -> tuple[Any, ...]:
    x = s.small(3)
    return b.cholesky(b.load(x @ transposed(x) + np.eye(s.width)))


@case
def eigh(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The vectors' order and signs are arbitrary, so this case and the next compare products.
    solved = [map(b.to_host, b.eigh(b.load(x + transposed(x)))) for x in s.stacks()]
    return tuple(w * values[:, None] ** 3 @ transposed(w) for values, w in solved)


@case
def svd(b: Backend, s: Sample) -> tuple[Any, ...]:
    solved = [map(b.to_host, b.svd(b.load(x))) for x in s.stacks()]
    return tuple(u * values[:, None] ** 2 @ transposed(v) for u, values, v in solved)


@case
def magnitude_histogram(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.magnitude_histogram(stored(A)) for A in s.matrices(b))


@case
def sparsify(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The rules expect no entries, so a back end that allocates by that count must grow its output.
    rules = KeepRule(0.2, 0, 0, 0), KeepRule(0, 0.3, 0, 0), KeepRule(0, 0.1, 7, 0)
    return tuple(b.sparsify(A, rule, 2**63 + 5, 3, 2**33) for A in s.matrices(b) for rule in rules)


@case
def squared_norms(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.squared_norms(A, axis, 2.0**30) for A in s.matrices(b) for axis in (0, 1))


@case
def squared_norms_and_sum(b: Backend, s: Sample) -> tuple[Any, ...]:
    found = (b.squared_norms_and_sum(A, axis, 2.0**30) for A in s.matrices(b) for axis in (0, 1))
    return tuple(part for both in found for part in both)


@case
def weighted_draws(b: Backend, s: Sample) -> tuple[Any, ...]:
    return (b.weighted_draws(b.load(np.arange(s.n) % 7 << 48), 300, 2**63 + 5, 3),)


@case
def gather(b: Backend, s: Sample) -> tuple[Any, ...]:
    chosen = b.load(np.array([0, 2, 3, 4]))
    scales = b.load(s.normal(4))
    return tuple(b.gather(A, axis, chosen, scales) for A in s.matrices(b) for axis in (0, 1))


@case
def squared_distances(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.squared_distances(A, b.load(s.normal(s.width, s.n))) for A in s.matrices(b))


@case
def affinities(b: Backend, s: Sample) -> tuple[Any, ...]:
    scales, target_scales = (b.load(np.abs(s.normal(size)) / s.n**0.5) for size in (s.m, s.width))
    return tuple(
        b.affinities(A, scales, b.load(s.normal(s.width, s.n)), target_scales)
        for A in s.matrices(b)
    )


@case
def nearest_centres(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The largest set of centres takes the path through a GPU's tensor cores.
    few, some, many = (b.load(s.normal(*shape, s.n)) for shape in [(3, s.width), (1, 70), (2, 110)])
    if s.brief:
        return b.nearest_centres(s.matrices(b)[0], some)
    pairs = [(A, few) for A in s.matrices(b)]
    pairs += [(pairs[0][0], some), (pairs[0][0], many)]
    return tuple(part for pair in pairs for part in b.nearest_centres(*pair))


@case
def nearest_among(b: Backend, s: Sample) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    centres = b.load(s.normal(110, s.m))
    points = b.load(s.normal(s.n, s.m))
    found: list[Array] = []
    for lists, length, rows in [
        (5, s.width % 100 + 2, None),
        (1, 110, rng.integers(s.n, size=150)),
    ]:
        candidates = rng.permuted(np.tile(np.arange(110, dtype=np.int32), (lists, 1)), axis=1)
        count = s.n if rows is None else len(rows)
        # Only even groups are used, so the odd ones are empty.
        groups = rng.integers(lists, size=count, dtype=np.int32) // 2 * 2
        listed = b.load(candidates[:, :length].copy())
        chosen = None if rows is None else b.load(rows)
        found += b.nearest_among(points, centres, listed, b.load(groups), chosen)
    return tuple(found)


@case
def nearest_neighbours(b: Backend, s: Sample) -> tuple[Any, ...]:
    return b.nearest_neighbours(b.load(s.normal(s.m, s.width)), 4)


@case
def shortlist(b: Backend, s: Sample) -> tuple[Any, ...]:
    lists: list[Array] = []
    everyone, odd = b.load(np.arange(s.m)), b.load(np.arange(1, s.m, 2))
    for A in s.matrices(b):
        found = b.xp.zeros((s.m, 3), np.int64), b.load(np.full((s.m, 3), np.inf, s.dtype))
        # The first targets are the matrix's own rows, so that some distances are zero.
        own = b.load(sp.csr_array(b.to_host(A))[:4].toarray())
        b.shortlist(A, everyone, own, everyone[:4], found, skip_own=True)
        others = b.load(s.normal(s.width, s.n))
        b.shortlist(A, odd, others, b.load(s.m + np.arange(s.width)), found)
        lists += found
    return tuple(lists)


@case
def nearest_in_two_hops(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The last point links only to itself and one other.
    links = np.random.default_rng(0).integers(s.m, size=(s.m, 6), dtype=np.int32)
    links[-1] = [s.m - 1] * 5 + [0]
    points, rows = b.load(s.normal(s.m, s.width)), b.load(np.arange(s.m)[::-2].copy())
    indices, squares = map(b.to_host, b.nearest_in_two_hops(points, rows, b.load(links), 3, 4))
    return indices, np.where(np.isinf(squares), -1, squares)


@case
def cells_in_reach(b: Backend, s: Sample) -> tuple[Any, ...]:
    # All distances are whole numbers, so that no rounding can move a query across a limit.
    rng = np.random.default_rng(0)
    queries, centres = (rng.integers(4, size=(size, 9)).astype(s.dtype) for size in (s.m, 3))
    own, limits = (b.load(rng.integers(9, size=s.m).astype(s.dtype) + part) for part in (0.5, 1))
    reach = Reach(b.load(rng.integers(5, size=s.m, dtype=np.int32)), own, limits)
    earlier = reach._replace(searched=b.load(np.ones(s.m, s.dtype)))
    given = b.load(centres), 1, b.load(rng.integers(1, 6, size=(3, 5)).astype(s.dtype))
    calls = (queries, reach), (queries, earlier), (sp.csr_array(queries), reach)
    return tuple(part for X, rule in calls for part in b.cells_in_reach(b.load(X), *given, rule))


@case
def centre_sums(b: Backend, s: Sample) -> tuple[Any, ...]:
    now, before = (
        b.load(labels)
        for labels in np.random.default_rng(0).integers(37, size=(2, 2, s.m), dtype=np.int32)
    )
    variants = (None, None), (b.load(np.arange(s.m) % 3 / 2), before)
    return tuple(
        part
        for A in s.matrices(b)
        for weights, previous in variants
        for part in b.centre_sums(A, weights, now, 37, previous)
    )


@case
def move_centres(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The last of the twelve clusters is empty.
    now, before = map(b.load, np.random.default_rng(0).integers(11, size=(2, 2, s.m), dtype="i4"))
    centres, last_means = map(b.load, s.normal(2, 2, 12, s.n))
    first = Move(now, b.load(s.normal(2, s.m) ** 2), centres)
    parts: list[Any] = []
    for A in s.matrices(b):
        for weights, spherical in (None, False), (b.load(np.arange(s.m) % 3 / 2), True):
            last = Clusters(before, *b.centre_sums(A, weights, before, 12))
            later = first._replace(last=last, last_means=last_means, momentum=0.7)
            for move in first, later._replace(spherical=spherical):
                *arrays, figures = b.move_centres(A, weights, move)
                parts += [*arrays, *b.to_host(figures).sum(axis=1).T]
    return tuple(parts)


@case
def draw_points(b: Backend, s: Sample) -> tuple[Any, ...]:
    costs, weights = b.load(s.normal(3, s.n) ** 2), b.load(np.arange(1, s.n + 1) % 3 / 2)
    uniforms = b.load(np.random.default_rng(0).random((3, 300)))
    calls = (costs, None, uniforms), (costs, weights, uniforms), (None, weights, uniforms[:1])
    return tuple(b.draw_points(*arguments) for arguments in calls)


@case
def greedy_seeds(b: Backend, s: Sample) -> tuple[Any, ...]:
    # With many points in few dimensions, no two candidates gain the same.
    A = Sample(s.dtype, s.index, 300, 40).sparse()
    uniforms = b.load(np.random.default_rng(0).random((4, 2, 9)))
    calls = (A, None), (A, b.load(np.arange(300) % 3 / 2)), (s.normal(300, 3), None)
    return tuple(b.greedy_seeds(b.load(X), weights, uniforms) for X, weights in calls)


@case
def tile(b: Backend, s: Sample) -> tuple[Any, ...]:
    tiles = s.tiles(b)
    return tiles.indptr, tiles.indices, tiles.values, tiles.rows, tiles.segments.sizes, tiles.counts


@case
def tile_product(b: Backend, s: Sample) -> tuple[Any, ...]:
    batch = TileBatch(s.tiles(b), np.array([0, 0, 2]), np.array([0, 1, 1]))
    forward = b.tile_product(batch, s.panel(b, batch.columns.rows))
    return forward, b.tile_product(batch, forward, transposed=True)


@case
def tile_energies(b: Backend, s: Sample) -> tuple[Any, ...]:
    return (b.tile_energies(s.tiles(b)),)


@case
def core(b: Backend, s: Sample) -> tuple[Any, ...]:
    return (b.core(s.tiles(b), s.panel(b, s.m), s.panel(b, s.n)),)


@case
def weighted_tile_sum(b: Backend, s: Sample) -> tuple[Any, ...]:
    tiles = s.tiles(b)
    forward = b.weighted_tile_sum(tiles, s.panel(b, s.n), b.load(s.small(3, 2)))
    return forward, b.weighted_tile_sum(tiles, forward, b.load(s.small(2, 3)), transposed=True)


def _path_problems(b: Backend, s: Sample) -> list[tuple[PathModel, Queries]]:
    """Return problems of 21 queries for n columns, with and without a low-rank part."""
    last = s.sparse()
    steps = Steps(b.load(last.T.tocsr()), b.load(last))
    near, far = (Sample(s.dtype, s.index, 21, size).sparse() for size in (s.m, s.n))
    vectors = s.normal(s.m) / s.n, 1 + s.normal(s.n) ** 2, s.normal(1, s.n)[0]
    labels = np.arange(s.n, dtype=np.int32) % 3
    return [
        (
            PathModel(steps, *map(b.load, (*vectors, s.normal(s.n, width), labels))),
            Queries(near, far, b.load(s.normal(21, 3, width))),
        )
        for width in ((s.width,) if s.brief else (s.width, 0))
    ]


@case
def best_scores(b: Backend, s: Sample) -> tuple[Any, ...]:
    # The first query knows every column.
    parts: list[Any] = []
    for model, queries in _path_problems(b, s):
        columns, scores = b.best_scores(model, queries, queries.far, min(5, s.n))
        parts += [columns, np.isinf(scores), np.where(columns < 0, 0, scores)]
    return tuple(parts)


@case
def scores_at(b: Backend, s: Sample) -> tuple[Any, ...]:
    return tuple(b.scores_at(*problem, problem[1].far) for problem in _path_problems(b, s))
