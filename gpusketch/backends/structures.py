"""The data layouts that algorithms and back ends exchange."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
"""A dense NumPy or CuPy array. mypy checks both as NumPy's, since CuPy mirrors its interface."""
HostInts: TypeAlias = NDArray[np.int64]
Operand: TypeAlias = Any
"""What a back end takes as a matrix: an Array, a Sparse or, if it is chunked, RowChunks."""


class Sparse(Protocol):
    """A SciPy or CuPy array in CSR or CSC format, with sorted indices and no duplicates."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    nnz: int
    format: str

    @property
    def T(self) -> Sparse: ...
    def copy(self) -> Sparse: ...
    def tocsr(self) -> Sparse: ...
    def toarray(self) -> Array: ...
    def tocoo(self) -> Any: ...
    def astype(self, dtype: Any) -> Sparse: ...
    def diagonal(self, k: int = 0) -> Array: ...
    def __getitem__(self, key: Any) -> Sparse: ...
    def __add__(self, other: Sparse) -> Sparse: ...
    def __sub__(self, other: Sparse) -> Sparse: ...
    def __mul__(self, factor: Any) -> Sparse: ...
    def __truediv__(self, divisor: float) -> Sparse: ...
    def __matmul__(self, other: Sparse | Array) -> Any: ...


def offsets_of(sizes: ArrayLike) -> HostInts:
    """Return the offsets at which consecutive runs of these sizes start, and then their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def key_type(count: int) -> np.dtype[Any]:
    """Return the narrowest type for sort keys below `count`. A radix sort takes a pass a byte."""
    kinds = np.uint8, np.int16, np.int32, np.int64
    return next(np.dtype(kind) for kind in kinds if count - 1 <= np.iinfo(kind).max)


PACKINGS = {"uint8": np.uint8, "int8": np.uint8, "float16": np.int16, "bfloat16": np.int16}
"""The short dtypes that `Backend.widened` converts, and the integers that hold their bits."""


def stored(matrix: Operand) -> Array:
    """Return the stored values of a sparse matrix, or a dense matrix as it is."""
    return matrix.data if hasattr(matrix, "tocsr") else matrix


def transposed(matrices: Array) -> Array:
    """Return a view of a stack with each of its matrices transposed."""
    return matrices.swapaxes(-1, -2)


def chunks(rows: int, width: int = 1, entries: int = 2**17) -> Iterator[slice]:
    """Return consecutive slices of the rows, each of about this many entries.

    By default they are so short that their float64 temporaries are cheap.
    """
    step = max(1, entries // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


class Batch:
    """A split of a tall panel's rows into consecutive blocks, which may be empty.

    A whole matrix is a batch of one, so the same algorithm serves both a matrix and the many blocks
    of a graph.
    """

    def __init__(self, sizes: ArrayLike) -> None:
        self.sizes: HostInts = np.asarray(sizes, dtype=np.int64)
        self.offsets = offsets_of(self.sizes)
        self.rows = int(self.offsets[-1])

    def __len__(self) -> int:
        return len(self.sizes)

    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.offsets.tolist())]


class Partition(NamedTuple):
    """A grouping of rows or columns by label. Panels hold them in `order`, one block per label."""

    labels: Array
    order: Array
    position: Array
    """The inverse of `order`."""
    blocks: Batch

    def local(self, xp: Any) -> Array:
        """Return each item's index within its block."""
        return self.position - xp.asarray(self.blocks.offsets)[self.labels]


@dataclass(eq=False)
class Tiles:
    """A sparse matrix regrouped by tile. A tile is where a block row meets a block column.

    A segment is one row's entries within one tile. `indptr`, `indices` and `values` form a CSR
    matrix whose rows are the non-empty segments, ordered by tile and then by row. Tile (i, j) has
    number `i * len(column_blocks) + j`. Row and column indices count from the tile's corner.
    """

    indptr: Array
    indices: Array
    values: Array
    rows: Array
    """The row of each segment."""
    segments: Batch
    """The split of the segments into one block per tile."""
    counts: HostInts
    """The number of entries of tile (i, j), at [i, j]."""
    row_blocks: Batch
    column_blocks: Batch
    cache: dict[str, Any] = field(default_factory=dict)
    """Data that a back end derives from the tiles and keeps as long as they live."""


class TileBatch:
    """A block-diagonal matrix whose block b is the tile (block_rows[b], block_columns[b])."""

    def __init__(self, tiles: Tiles, block_rows: HostInts, block_columns: HostInts) -> None:
        self.tiles = tiles
        self.block_rows = block_rows
        self.block_columns = block_columns
        self.numbers = block_rows * len(tiles.column_blocks) + block_columns
        self.rows = Batch(tiles.row_blocks.sizes[block_rows])
        self.columns = Batch(tiles.column_blocks.sizes[block_columns])
        self.cache: dict[bool, Any] = {}
        """Data that a back end derives for `tile_product`, keyed by its `transposed` flag."""


BIN_SHIFT = 20
"""The number of low bits that the magnitude histogram drops from a float32 to find its bin."""
BINS = 2048
"""The number of bins: the exponent's eight bits and three bits of the mantissa remain."""


class KeepRule(NamedTuple):
    """The probability with which sparsification keeps an entry a.

    It is min(1, max(constant, x, quadratic * x^2)), where x = linear * |a|.
    """

    constant: float
    linear: float
    quadratic: float
    expected: float
    """The approximate number of entries that the rule keeps."""


class Edges(NamedTuple):
    """The directed edges of a graph in CSR form. The weights are as in Graph."""

    indptr: Array
    indices: Array
    weights: Array | None


class Graph(NamedTuple):
    """An undirected graph in CSR form, with each edge stored both ways. Self-loops are ignored."""

    indptr: Array
    indices: Array
    weights: Array | None
    """The edges' positive int64 weights, or None if all are one."""
    sizes: Array
    """The amount that each node adds to the size of its part."""
