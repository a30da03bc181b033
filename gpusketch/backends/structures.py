"""The data layouts that algorithms and back ends exchange."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
"""A dense array of the back end's namespace. CuPy's is checked as NumPy's, which it mirrors."""
HostInts: TypeAlias = NDArray[np.int64]
Operand: TypeAlias = Any
"""What a back end takes as a matrix: an Array, a Sparse or, if it is chunked, RowChunks."""


class Sparse(Protocol):
    """A canonical CSR or CSC array, SciPy's or CuPy's."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    nnz: int
    format: str

    @property
    def T(self) -> Sparse: ...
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
    """Where consecutive runs of these sizes start, followed by their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def chunks(rows: int, width: int = 1) -> Iterator[slice]:
    """Row ranges small enough that float64 temporaries of them cost nothing."""
    step = max(1, 2**17 // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


class Batch:
    """How the rows of a tall panel split into consecutive blocks, which may be empty.

    A whole matrix is a batch of one, so one algorithm serves it and a graph's many blocks.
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
    """Rows or columns grouped by label. Panels hold them in `order`, a block per label."""

    labels: Array
    order: Array
    position: Array
    """The inverse of `order`."""
    blocks: Batch

    def local(self, xp: Any) -> Array:
        """Each item's index within its block."""
        return self.position - xp.asarray(self.blocks.offsets)[self.labels]


@dataclass(eq=False)
class Tiles:
    """A sparse matrix regrouped by tile, the meeting of a block row and a block column.

    A segment is one row's entries within one tile. `indptr`, `indices` and `values` are CSR over
    the non-empty segments, ordered by tile and then by row. Tile (i, j) has number
    i * len(column_blocks) + j. Row and column indices count from the tile's corner.
    """

    indptr: Array
    indices: Array
    values: Array
    rows: Array
    segments: Batch
    counts: HostInts
    """Entries per tile, as a matrix."""
    row_blocks: Batch
    column_blocks: Batch
    cache: dict[str, Any] = field(default_factory=dict)
    """What a back end derives from the tiles and keeps as long as they live."""


class TileBatch:
    """Chosen tiles as the block-diagonal matrix that has them on its diagonal."""

    def __init__(self, tiles: Tiles, block_rows: HostInts, block_columns: HostInts) -> None:
        self.tiles = tiles
        self.block_rows, self.block_columns = block_rows, block_columns
        self.numbers = block_rows * len(tiles.column_blocks) + block_columns
        self.rows = Batch(tiles.row_blocks.sizes[block_rows])
        self.columns = Batch(tiles.column_blocks.sizes[block_columns])
        self.cache: dict[bool, Any] = {}
        """What a back end derives for the plain and the transposed product."""


BIN_SHIFT, BINS = 20, 2048
"""The magnitude histogram bins float32 bit patterns by all but their last BIN_SHIFT bits."""


class KeepRule(NamedTuple):
    """Keeps entry a with probability min(1, max(constant, x, quadratic x^2)), x = linear |a|."""

    constant: float
    linear: float
    quadratic: float
    expected: float
    """About how many entries that keeps."""


class Graph(NamedTuple):
    """An undirected graph, each edge stored both ways. Self-loops are ignored."""

    indptr: Array
    indices: Array
    weights: Array | None
    """Positive int64; None when all are one."""
    sizes: Array
    """What each node adds to the size of its part."""
