"""Rough estimates of each routine's work, from which "auto" decides between the CPU and a GPU.

The passes were fitted to the CPU's times in docs/benchmarks.md, and the operations were counted on
the virtual GPU. An estimate accepts options that are not yet checked, and never raises an error.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

from ..backends.costs import (
    CPU_COSTS,
    GPU_COSTS,
    GPU_FLOAT64_FACTOR,
    GPU_START_SHARE,
    TRANSFER_BYTE,
    simd_width,
)

# This rank or number of clusters is assumed if the caller gives a share, a rule or nothing.
_USUAL_COUNT = 50


class Size(NamedTuple):
    """The size of a routine's input."""

    rows: int
    columns: int
    entries: int
    itemsize: int
    """The bytes of an entry in the working precision."""

    @property
    def sparse(self) -> bool:
        return self.entries < self.rows * self.columns

    @property
    def bytes(self) -> int:
        """The bytes of the entries, and of their indices if the input is sparse."""
        return self.entries * (self.itemsize + 4 * self.sparse)


class Work(NamedTuple):
    """What a routine does with an input of some size."""

    operations: int
    """The launches, copies and library calls that it issues on a GPU."""
    bytes: float
    """The bytes that it moves from and to main memory."""
    multiply_adds: float
    result_bytes: float


Estimate = Callable[[Size], Work]


def seconds(work: Work, size: Size) -> tuple[float, float]:
    """Return the estimated time of the work on the CPU and on a GPU, for input on the host."""
    wide = size.itemsize > 4
    cpu, gpu = (
        work.operations * costs.operation
        + work.bytes * costs.byte
        + work.multiply_adds * costs.multiply_add * (factor if wide else 1)
        for costs, factor in ((CPU_COSTS, 2), (GPU_COSTS, GPU_FLOAT64_FACTOR))
    )
    return cpu, gpu + (size.bytes + work.result_bytes) * TRANSFER_BYTE + GPU_START_SHARE


def one_pass(width: object = 1, *, stored: bool = True) -> Estimate:
    """Return the estimate for one product of the input with `width` columns, such as centres.

    Unless the product is `stored`, the result has only one number for each row.
    """

    def estimate(size: Size) -> Work:
        columns = _count(width, size.rows)
        moved, multiply_adds = _product(size, columns, stored=stored)
        result_bytes = size.rows * (columns if stored else 1) * size.itemsize
        return Work(30, moved, multiply_adds, result_bytes)

    return estimate


def svd_work(k: object = None, operations: int = 170) -> Estimate:
    """Return the estimate for a randomized SVD of rank k."""

    def estimate(size: Size) -> Work:
        rank = _count(k, min(size.rows, size.columns))
        width = simd_width(rank + 10)
        moved, multiply_adds = _product(size, width)
        # Each product's result is orthogonalised. Sparse spectra are flatter, and need more steps.
        panel = (size.rows + size.columns) / 2 * width
        products = 16 if size.sparse else 6
        return Work(
            operations,
            products * moved,
            products * (multiply_adds + 2 * panel * width),
            (size.rows + size.columns) * rank * size.itemsize,
        )

    return estimate


def clustered_svd_work(rank: object) -> Estimate:
    """Return the estimate for a clustered SVD, whose blocks together cost about one SVD."""
    return svd_work(rank, operations=300)


def host_work(size: Size) -> Work:
    """Return the estimate for a routine that "auto" never moves to a GPU.

    For links, a GPU forms whole rows of scores, of which the CPU visits only a part. And
    `PCA.partial_fit` keeps its batches on the host.
    """
    return Work(0, 0, 0, 0)


def kmeans_work(k: object, *, sampled: bool = True) -> Estimate:
    """Return the estimate for k-means, which takes far fewer passes if it searches on samples."""

    def estimate(size: Size) -> Work:
        centres = simd_width(_count(k, size.rows))
        moved, multiply_adds = _product(size, centres, stored=False)
        # Comparing a distance with the least so far costs about as much as eight dimensions do.
        multiply_adds += 8 * size.rows * centres
        passes = 5 if sampled else 50
        return Work(200, passes * moved, passes * multiply_adds, 4 * size.rows)

    return estimate


def neighbours_work(points: int | None = None) -> Estimate:
    """Return the estimate for finding each row's neighbours among so many points, or the rows."""

    def estimate(size: Size) -> Work:
        # A row is compared with a few thousand points.
        compared = min(points or size.rows, 5000)
        return Work(30, size.bytes, size.entries * compared, 200 * size.rows)

    return estimate


def spectral_work(k: object, *, of_points: bool = False) -> Estimate:
    """Return the estimate for k eigenvectors of a graph, which is given or made from points."""

    def estimate(size: Size) -> Work:
        vectors = _count(k, size.rows)
        # A point gets about 15 edges, after it has been compared with a few thousand others.
        graph = Size(size.rows, size.rows, 15 * size.rows, size.itemsize) if of_points else size
        search = size.entries * min(size.rows, 5000) if of_points else 0
        moved, multiply_adds = _product(graph, simd_width(vectors + 5))
        products = 300 if graph.sparse else 30
        result_bytes = size.rows * vectors * size.itemsize
        return Work(350, products * moved, products * multiply_adds + search, result_bytes)

    return estimate


def _product(size: Size, width: int, *, stored: bool = True) -> tuple[float, float]:
    """Return the bytes and multiply-adds of a product with a panel, whose result may be stored."""
    # Each entry of a sparse matrix fetches a row of the panel.
    panel_rows = (size.entries if size.sparse else size.columns) + stored * size.rows
    return size.bytes + panel_rows * width * size.itemsize, size.entries * width


def _count(given: object, most: int) -> int:
    return max(min(int(given) if isinstance(given, Integral) else _USUAL_COUNT, most), 1)
