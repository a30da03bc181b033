"""The block-diagonal bases: factoring the dense tiles, merging their vectors, and refining."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.fused import fused
from ..backends.protocol import Backend
from ..backends.structures import Array, Batch, HostInts, Partition, TileBatch, Tiles, transposed
from ..core.options import warn_unconverged
from ..core.progress import tracked
from ..core.seeds import Streams
from ..linalg.operators import tile_operator
from ..linalg.orthonormal import orthonormalize
from ..linalg.small import eigh_by_magnitude, leading, sorted_svd
from ..linalg.subspace import dominant_subspace
from ..svd.plan import sketch_width, wide_iteration


class BlockSteps(NamedTuple):
    """The iterations that factor the tiles. With a `tol`, the Lanczos steps may end early."""

    power: int
    lanczos: int
    tol: float | None


@dataclass(frozen=True)
class Basis:
    """diag(U_1, ..., U_r) as one panel. Block i has ranks[i] orthonormal columns, then zeros."""

    panel: Array
    blocks: Batch
    ranks: HostInts


class _Vectors(NamedTuple):
    """Left or right singular vectors of the tiles (i[b], j[b])."""

    basis: Basis
    i: HostInts
    j: HostInts
    owners: HostInts
    """The block row or column that each tile gives them to."""


class BlockSolver:
    """The tiles' singular vectors, found once, from which bases of any lower ranks are made."""

    def __init__(
        self,
        backend: Backend,
        streams: Streams,
        tiles: Tiles,
        ranks: HostInts,
        steps: BlockSteps,
        oversampling: int | None,
        *,
        symmetric: bool,
    ) -> None:
        self.backend = backend
        self.streams = streams
        self.tiles = tiles
        self.symmetric = symmetric
        self._steps = steps
        self._oversampling = oversampling
        # The tiles (i, j), their values, and the power that makes those squared singular values.
        self._energies: list[tuple[HostInts, HostInts, Array, int]] = []
        if symmetric:
            # Diagonal tiles give eigenvectors; a tile above the diagonal serves its mirror too.
            self._found = self._factor(np.triu(ranks, 1))
            self._found += self._factor(np.diag(np.diag(ranks)), symmetric=True)
        else:
            self._found = self._factor(ranks)

    def bases(self, ranks: HostInts, rows: Partition, columns: Partition) -> tuple[Basis, Basis]:
        """Return U and V for these ranks of the tiles."""
        found = [self._truncated(vectors, ranks[vectors.i, vectors.j]) for vectors in self._found]
        if self.symmetric:
            both = self._merge(found, rows)
            return both, both
        return self._merge(found[:1], rows), self._merge(found[1:], columns)

    def energies(self) -> Array:
        """Return the squared singular values on the host, with tile (i, j)'s t-th at [i, j, t]."""
        out = np.zeros(
            (*self.tiles.counts.shape, max(values.shape[1] for *_, values, _ in self._energies))
        )
        for i, j, values, power in self._energies:
            out[i, j, : values.shape[1]] = np.abs(self.backend.to_host(values)) ** power
        return out

    def _factor(self, ranks: HostInts, *, symmetric: bool = False) -> list[_Vectors]:
        """Return the left and right vectors, or the eigenvectors, of every tile with a rank."""
        i, j = np.nonzero(ranks)
        if not len(i):
            return []
        batch = TileBatch(self.tiles, i, j)
        ranks = ranks[i, j]
        width = min(
            sketch_width(int(ranks.max()), self._oversampling), int(batch.columns.sizes.max())
        )
        power, lanczos, tol = self._steps
        if symmetric:  # A step is then one product and not two, so there are twice as many.
            power *= 2
        plan = wide_iteration(width, power, 1, lanczos, tol)
        seed = int(self.streams.host_generator().integers(2**63))
        first_rows = batch.rows.offsets

        def solve(backend: Backend, tiles: TileBatch, part: slice) -> tuple[Any, ...]:
            A = tile_operator(backend, tiles)
            streams = Streams(seed, int(first_rows[part.start]))
            found = dominant_subspace(backend, streams, A, ranks[part], plan, symmetric=symmetric)
            left = None
            if not symmetric:
                left = orthonormalize(backend, streams, A.rows, A.times(found.basis), ranks[part]).q
            return left, found.basis, found.values, found.converged

        lefts, rights, values, converged = zip(*self.backend.solve_tiles(batch, solve), strict=True)
        if tol is not None and not all(converged):
            warn_unconverged(
                f"The exact block solver had not converged after {lanczos} iterations. The "
                "approximation is valid, but may not be the best; raise oversampling."
            )
        self._energies.append((i, j, _stack_panels(values), 2 if symmetric else 1))
        right = _Vectors(Basis(_stack_panels(rights), batch.columns, ranks), i, j, j)
        if symmetric:
            return [right]
        return [_Vectors(Basis(_stack_panels(lefts), batch.rows, ranks), i, j, i), right]

    def _truncated(self, vectors: _Vectors, ranks: HostInts) -> _Vectors:
        """Return the first ranks[b] vectors of each tile b."""
        basis = vectors.basis
        width = max(int(ranks.max()), 1)
        if np.array_equal(ranks, basis.ranks):
            return vectors
        kept = _first_columns(self.backend.xp.asarray(ranks), basis.panel.shape[1], width)
        return vectors._replace(
            basis=Basis(
                self.backend.rotate(basis.blocks, [basis.panel], [kept]), basis.blocks, ranks
            )
        )

    def _merge(self, found: list[_Vectors], partition: Partition) -> Basis:
        """Return U_i = orth([U_ij for each dense tile j]), the paper's equations 3.8 and 3.9."""
        backend = self.backend
        xp = backend.xp
        blocks = partition.blocks
        if not found:
            empty = xp.zeros((blocks.rows, 1), self.tiles.values.dtype)
            return Basis(empty, blocks, np.zeros(len(blocks), np.int64))
        owners = np.concatenate([vectors.owners for vectors in found])
        if len(found) == 1 and np.array_equal(owners, np.arange(len(blocks))):
            return found[0].basis
        stacked = _stack([vectors.basis for vectors in found])
        ranks = np.minimum(np.bincount(owners, stacked.ranks, len(blocks)), blocks.sizes).astype(
            int
        )
        # A tile's slot is its place among its owner's tiles.
        order = np.argsort(owners, kind="stable")
        slots = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        shape = len(blocks), slots.max() + 1
        starts, counts = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        starts[owners[order], slots] = stacked.blocks.offsets[order]
        counts[owners[order], slots] = stacked.ranks[order]
        # Each row gathers its slots side by side; a 0/1 matrix then closes up the unused columns.
        used = (np.arange(stacked.panel.shape[1]) < counts[..., None]).reshape(len(blocks), -1)
        targets = xp.asarray(np.where(used, used.cumsum(axis=1) - 1, -1))
        shifts = starts - blocks.offsets[:-1, None]
        side_by_side = _side_by_side(stacked.panel, shifts, partition.labels, partition.order)
        selection = _selection(targets, max(int(ranks.max()), 1))
        panel = backend.rotate(blocks, [side_by_side], [selection])
        return Basis(orthonormalize(backend, self.streams, blocks, panel, ranks).q, blocks, ranks)


@fused
def _first_columns(counts: Array, height: int, width: int) -> Array:
    """Return the 0/1 matrices that keep the first counts[b] columns of each block b."""
    kept = np.arange(width, like=counts) < counts[:, None, None]
    return np.eye(height, width, like=counts) * kept


@fused
def _selection(targets: Array, width: int) -> Array:
    """Return the 0/1 matrices that move column t of block b to targets[b, t], or drop it at -1."""
    return (targets[..., None] == np.arange(width, like=targets)).astype(np.float64)


@fused
def _side_by_side(panel: Array, shifts: HostInts, labels: Array, order: Array) -> Array:
    """Return the panel whose row t, in block b, joins the rows t + shifts[b] of `panel`."""
    rows = np.arange(len(order), like=order)[:, None] + shifts[labels[order]]
    return panel[np.minimum(rows, len(panel) - 1)].reshape(len(order), -1)


def _stack(bases: list[Basis]) -> Basis:
    sizes = np.concatenate([basis.blocks.sizes for basis in bases])
    ranks = np.concatenate([basis.ranks for basis in bases])
    return Basis(_stack_panels([basis.panel for basis in bases]), Batch(sizes), ranks)


def _stack_panels(panels: Sequence[Array]) -> Array:
    return panels[0] if len(panels) == 1 else _padded_and_stacked(panels)


@fused
def _padded_and_stacked(panels: Sequence[Array]) -> Array:
    """Return the panels one below another, padded with zeros to the same width."""
    blocks = Batch([len(panel) for panel in panels])
    width = max(panel.shape[1] for panel in panels)
    out = np.zeros((blocks.rows, width), panels[0].dtype, like=panels[0])
    for rows, panel in zip(blocks.slices(), panels, strict=True):
        out[rows, : panel.shape[1]] = panel
    return out


def refine_bases(
    backend: Backend, streams: Streams, tiles: Tiles, u: Basis, v: Basis, core: Array, sweeps: int
) -> tuple[Basis, Basis, Array]:
    """Return U, V and the core S = U'AV after sweeps that fit each basis to all of its tiles.

    U_i <- orth(sum_j A_ij V_j S_ij') is a power step towards the leading left vectors of block
    row i of A V, so it cannot raise the error. Symmetric input (u is v) moves both sides at once
    and has no such guarantee: there, a sweep that did not help is dropped.
    """

    def refit(basis: Basis, other: Basis, weights: Array, *, transposed: bool = False) -> Basis:
        panel = backend.weighted_tile_sum(tiles, other.panel, weights, transposed=transposed)
        panel = orthonormalize(backend, streams, basis.blocks, panel, basis.ranks).q
        return replace(basis, panel=panel)

    for _ in tracked(range(sweeps), "refining"):
        moved = refit(u, v, transposed(core))
        if u is v:
            moved_core = backend.core(tiles, moved.panel, moved.panel)
            if backend.sum_squares(moved_core.ravel()) <= backend.sum_squares(core.ravel()):
                break
            u, v, core = moved, moved, moved_core
        else:
            u = moved
            v = refit(v, u, backend.core(tiles, u.panel, v.panel).swapaxes(0, 1), transposed=True)
            core = backend.core(tiles, u.panel, v.panel)
    return u, v, core


def diagonalize(
    backend: Backend, tiles: Tiles, u: Basis, v: Basis, core: Array, diagonal: Array
) -> tuple[Basis, Basis, Array]:
    """Rotate the bases so that the marked core blocks are diagonal. U S V' does not change."""
    i, j = np.nonzero(diagonal)
    if not len(i):
        return u, v, core
    width = min(core.shape[2:])
    blocks = _corners(core, i * core.shape[1] + j, width)
    live = leading(np, u.ranks[i], width)

    def turned(basis: Basis, owners: HostInts, vectors: Array) -> tuple[Basis, Array]:
        turns = _within_identities(vectors, owners, len(basis.blocks), basis.panel.shape[1])
        panel = backend.rotate(basis.blocks, [basis.panel], [turns], overwrite=True)
        return replace(basis, panel=panel), turns

    if u is v:
        u, left = turned(u, i, eigh_by_magnitude(backend, blocks, live)[1])
        v, right = u, left
    else:
        left, _, right = sorted_svd(backend, blocks, live)
        u, left = turned(u, i, left)
        v, right = turned(v, j, right)
    # With many clusters, computing the core again takes fewer multiply-adds than turning it.
    p, q = core.shape[2:]
    if core.size * (p + q) > q * (tiles.counts.sum() + tiles.segments.rows * p):
        return u, v, backend.core(tiles, u.panel, v.panel)
    return u, v, _turned_core(left, core, right)


@fused
def _corners(core: Array, numbers: HostInts, width: int) -> Array:
    """Return the leading square of each of these blocks, which are numbered row by row."""
    return core.reshape(-1, *core.shape[2:])[numbers, :width, :width]


@fused
def _within_identities(corners: Array, owners: HostInts, count: int, size: int) -> Array:
    """Return `count` identity matrices, in which those of `owners` begin with these corners."""
    width = corners.shape[1]
    out = np.broadcast_to(np.eye(size, like=corners), (count, size, size)).copy()
    out[owners, :width, :width] = corners
    return out


@fused
def _turned_core(left: Array, core: Array, right: Array) -> Array:
    """Return the core whose block (i, j) is left[i]' core[i, j] right[j]."""
    return transposed(left)[:, None] @ core @ right[None]
