"""Matrices and panels whose chunks of rows live on Dask's workers.

Everything is an ordinary task and nothing is scattered, so Dask can recompute what a lost worker
held.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from ...backends import choose_backend
from ...backends.chunked import ChunkFunction, RowChunks, stack_rows, total
from ...backends.cuda.runtime import gpu_of, near, to_host
from ...backends.protocol import Backend
from ...backends.structures import Array, Batch, stored
from ...doctor.first_use import run_checked
from ..convert import as_matrix, check_shape, comes_from, is_sparse, unwrap, working_dtype
from ..matrix import with_values

# The number of partial results that one task adds up.
_FAN_IN = 8


def constant(value: Any) -> Delayed:
    """Return a task that holds `value`, without letting Dask search it for other tasks."""
    return delayed(value, traverse=False, pure=False)


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """Return a task that calls `function` with these arguments."""
    return delayed(function, pure=False)(*arguments)


def one_pass(name: str, function: Callable[..., Any], calls: Iterable[Any]) -> list[Delayed]:
    """Return one task for each tuple of arguments in `calls`, all in a new task group.

    If passes shared a group, it could far outnumber its inputs. The scheduler places such a group
    without regard to where the inputs lie, and so would move whole chunks.
    """
    call = delayed(function, pure=False)
    group = f"{name}-{uuid4().hex}"
    return [call(*arguments, dask_key_name=(group, n)) for n, arguments in enumerate(calls)]


def kept(parts: Sequence[Delayed]) -> list[Delayed]:
    """Start the tasks now, and return tasks for their results, which stay on the workers."""
    return list(dask.persist(*parts, optimize_graph=False))


def summed(parts: list[Delayed]) -> Any:
    """Return the sum of the tasks' results, added on the workers so that one array is sent."""
    while len(parts) > 1:
        parts = [task(total, parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)]
    return parts[0].compute(optimize_graph=False)


def run_on_worker(function: ChunkFunction, device: str, rows: Any, chunk: Any, *others: Any) -> Any:
    """Call `function` on a chunk with the worker's own back end.

    The results are moved to the host unless the chunk lives on a GPU. `chunk` and each of `others`
    may be a function that makes the array from the back end.
    """
    home = gpu_of(chunk)

    def run(backend: Backend) -> Any:
        with backend.running():
            made = (part(backend) if callable(part) else part for part in (chunk, *others))
            loaded = (None if part is None else backend.load(part) for part in made)
            result = function(backend, rows, *loaded)
            if home is not None:
                return result
            return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)

    return run_checked(run, choose_backend(device, home), device)


def _prepared(chunk: Any, name: str, rows: int, dtype: np.dtype[Any]) -> Any:
    """Return a validated chunk, dense or CSR, in the dtype of the whole array.

    Dask does not make a chunk keep to its array's dtype.
    """
    if chunk.shape[0] != rows:
        raise ValueError(
            f"A chunk of {name} has {chunk.shape[0]} rows, where its Dask array says {rows}."
        )
    chunk = as_matrix(unwrap(chunk, name), name)
    if chunk.dtype != dtype:
        with np.errstate(over="ignore"), near(chunk):
            chunk = with_values(chunk, stored(chunk).astype(dtype))
    return chunk.tocsr() if is_sparse(chunk) else chunk


class DaskRows(RowChunks):
    """A matrix with one part for each chunk of rows: a task, or a function that makes the chunk."""

    def __init__(
        self,
        parts: list[Any],
        blocks: Batch,
        width: int,
        dtype: np.dtype[Any],
        device: str,
        *,
        sparse: bool = False,
    ) -> None:
        self.parts = parts
        self.blocks = blocks
        self.device = device
        self.shape = (blocks.rows, width)
        self.dtype = dtype
        self.sparse = sparse

    @classmethod
    def of(cls, array: Any, name: str, device: str) -> DaskRows:
        """Return the non-empty chunks of a Dask array, rechunked if they do not span whole rows."""
        if any(np.isnan(array.shape)):
            raise ValueError(f"{name} has unknown chunk sizes; call its compute_chunk_sizes().")
        check_shape(array.shape, name)
        sparse = is_sparse(array._meta) or comes_from(array._meta, "sparse")
        dtype = working_dtype(array.dtype, name)
        if array.numblocks[1] > 1:
            if is_sparse(array._meta):
                raise ValueError(
                    f"{name} is chunked along its columns; sparse chunks must span whole rows."
                )
            array = array.rechunk({0: "auto", 1: -1})
        chunks = zip(array.to_delayed(optimize_graph=False)[:, 0], array.chunks[0], strict=True)
        parts = one_pass("prepare", _prepared, ((c, name, n, dtype) for c, n in chunks if n))
        blocks = Batch([rows for rows in array.chunks[0] if rows])
        # Dense chunks cost nothing to check again and may not fit in memory, so it is left to the
        # caller to persist them.
        if sparse:
            parts = kept(parts)
        return cls(parts, blocks, array.shape[1], dtype, device, sparse=sparse)

    def tasks(self, function: ChunkFunction, *tall: Any) -> list[Delayed]:
        """Return a task per chunk that calls `function` on it and on the same rows of `tall`."""
        # Dask copies the function into each task, with any panel that it holds. The panel would
        # travel less as a dependency, but the scheduler would then move whole chunks to it.
        call = partial(run_on_worker, function, self.device)
        arguments = self.blocks.slices(), self.parts, *map(self.split, tall)
        return one_pass("pass", call, zip(*arguments, strict=True))

    def split(self, tall: Any) -> list[Any]:
        """Return the part of `tall` that goes with each chunk."""
        if tall is None:
            return [None] * len(self.parts)
        if hasattr(tall, "parts"):
            return tall.parts
        return [constant(tall[rows]) for rows in self.blocks.slices()]

    def map(self, function: ChunkFunction, *tall: Any) -> tuple[Any, ...]:
        return dask.compute(*self.tasks(function, *tall), optimize_graph=False)

    def sum(self, function: ChunkFunction, *tall: Any) -> Any:
        return summed(self.tasks(function, *tall))

    def map_rows(
        self, function: ChunkFunction, *tall: Any, width: int, sparse: bool = False
    ) -> DaskRows:
        return DaskRows(
            kept(self.tasks(function, *tall)),
            self.blocks,
            width,
            self.dtype,
            self.device,
            sparse=sparse,
        )

    def transformed(self, change: ChunkFunction) -> DaskRows:
        return self.with_parts(self.tasks(change), self.blocks)

    def kept(self, mask: Array) -> DaskRows:
        def marked_rows(backend: Backend, _: slice, chunk: Any, chunk_mask: Array) -> Any:
            places = backend.xp.flatnonzero(chunk_mask)
            return backend.gather(chunk, 0, places, backend.xp.ones(len(places)))

        sizes = np.add.reduceat(mask, self.blocks.offsets[:-1], dtype=np.int64)
        parts = list(compress(self.tasks(marked_rows, mask), sizes))
        return self.with_parts(parts, Batch(sizes[sizes > 0]))

    def with_parts(self, parts: list[Any], blocks: Batch) -> DaskRows:
        """Return a matrix of the same width, dtype and device that has these chunks."""
        return DaskRows(parts, blocks, self.shape[1], self.dtype, self.device, sparse=self.sparse)

    def count_stored(self) -> int:
        return sum(self.map(lambda _, __, chunk: stored(chunk).size)) if self.sparse else self.size

    def collect(self) -> Any:
        """Fetch the whole matrix to the client."""
        return stack_rows(self.map(lambda backend, _, chunk: backend.to_host(chunk)))

    def to_dask(self) -> Any:
        if self.sparse:
            meta = sp.csr_array((0, 0), dtype=self.dtype)
        else:
            meta = np.empty((0, 0), self.dtype)
        return as_dask_array(self.parts, self.blocks, self.shape[1:], meta)

    def copy(self) -> DaskRows:
        return self.transformed(lambda _, __, chunk: chunk)

    def _with_row(self, operation: str, row: Any) -> DaskRows:
        """Return the result of calling the method `operation` of each chunk with `row`."""

        def apply(backend: Any, _: slice, chunk: Any) -> Any:
            return getattr(chunk, operation)(backend.load(row)).astype(chunk.dtype, copy=False)

        return self.map_rows(apply, width=self.shape[1])

    def __imul__(self, row: Any) -> DaskRows:
        return self._with_row("__mul__", row)

    def __iadd__(self, row: Any) -> DaskRows:
        return self._with_row("__add__", row)

    def __isub__(self, row: Any) -> DaskRows:
        return self._with_row("__sub__", row)


def as_dask_array(parts: list[Delayed], blocks: Batch, trailing: tuple[int, ...], meta: Any) -> Any:
    """Return a Dask array whose chunks of rows are the tasks' results.

    `trailing` is the shape of one row, and `meta` an empty array of the chunks' type.
    """
    from dask.highlevelgraph import HighLevelGraph

    name = f"gpusketch-{tokenize(parts[0].key)}"
    layer = {(name, n, *[0] * len(trailing)): part.key for n, part in enumerate(parts)}
    chunks = (tuple(blocks.sizes.tolist()), *((size,) for size in trailing))
    return da.Array(HighLevelGraph.from_collections(name, layer, parts), name, chunks, meta=meta)
