"""The randomized, sampled and clustered SVDs, and sparsification."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusketch as gs
from tests.datasets import actors, condmat, tdt2

from ..inputs import dense, graph
from ..row import Figures, Peer, Row, at_least, at_most, floor, ladder
from . import svd_peers

RANK = 50


def our_svd(k: int, A: Any, **options: Any) -> tuple[Any, Any]:
    result = gs.randomized_svd(A, k, random_state=0, **options)
    return result.U, result.s


def energy(A: Any, U: Any) -> float:
    """Return the squared norm of A's projection on the span of U."""
    basis = np.linalg.qr(np.asarray(U, np.float64))[0].astype(A.dtype)
    return float(np.square(A.T @ basis, dtype=np.float64).sum())


def scikit_learns_energy(k: int, A: Any) -> Figures:
    from sklearn.utils.extmath import randomized_svd

    return {"energy": energy(A, randomized_svd(A, k, random_state=0)[0])}


def judge_energy(A: Any, answer: tuple[Any, Any], reference: Figures) -> Figures:
    return {"energy": energy(A, answer[0]) / reference["energy"]}


def energy_row(
    table: str, job: str, name: str, load: Callable[[], Any], k: int, **options: Any
) -> Row:
    """Return a row in which all must capture the energy that scikit-learn's default does."""
    options = {"ours": partial(our_svd, k)} | options
    reference = partial(scikit_learns_energy, k)
    return Row(
        table,
        job,
        name,
        load,
        quality=[at_least("energy", 1)],
        judge=judge_energy,
        reference=reference,
        **options,
    )


def _default_rows() -> Iterator[Row]:
    lanczos, randomized = svd_peers.lanczos(RANK), svd_peers.randomized(RANK, range(2, 13))
    row = partial(energy_row, "svd", "`randomized_svd`, k=50", k=RANK, routine="SVD")
    # The likely winner goes first, so that the others are given up sooner.
    yield row("actors", actors, peers=lanczos + randomized, targets=floor(5))
    yield row("tdt2", tdt2, peers=lanczos + randomized, targets=floor(5))
    yield row("dense", dense, peers=randomized + lanczos, targets=floor(4))


def _accuracy_row(
    table: str, name: str, load: Callable[[], Any], k: int, tol: float | None, **options: Any
) -> Row:
    """Return a row in which each singular value must be within `tol`, or else 5%."""

    def judge(A: Any, answer: tuple[Any, Any], _: Figures) -> Figures:
        return {"error": np.abs(np.sort(answer[1])[::-1] / _true_values(load, k) - 1).max()}

    job = f"`randomized_svd`, {k=}" + (f", tol={tol:g}" if tol else "")
    ours = partial(our_svd, k, tol=tol)
    return Row(
        table,
        job,
        name,
        load,
        ours,
        [at_most("error", tol or 0.05)],
        judge,
        routine="SVD",
        **options,
    )


@cache
def _true_values(load: Callable[[], Any], k: int) -> np.ndarray:
    from scipy.sparse.linalg import svds

    A = load().astype(np.float64)
    if min(A.shape) > 5000:
        return svds(A, k, rng=0)[1][::-1]
    return _whole_spectrum(load)[:k]


@cache
def _whole_spectrum(load: Callable[[], Any]) -> np.ndarray:
    A = load()
    return np.linalg.svdvals(A.toarray() if sp.issparse(A) else A)


def _accuracy_rows() -> Iterator[Row]:
    for k in (50, 1):
        peers = svd_peers.lanczos(k)
        yield _accuracy_row(
            "svd", "tdt2 in float64", lambda: tdt2().astype(np.float64), k, 1e-8, peers=peers
        )
    shapes = {
        "dense 8,000 x 600": partial(dense, 8000, 600, np.float64),
        "dense 1,200 x 1,200": partial(dense, 1200, 1200, np.float64),
        "dense 600 x 8,000": partial(dense, 600, 8000, np.float64),
        "graph of 3,000 nodes": lambda: graph(3000, 60_000).astype(np.float64),
    }
    for name, load in shapes.items():
        for k in (1, 10, 100, 500):
            peers = svd_peers.lanczos(k) + svd_peers.randomized(k)
            # A full SVD can win only where many values are wanted.
            peers.insert(0 if k == 500 else len(peers), svd_peers.lapack(k))
            for tol in (None, 1e-10):
                yield _accuracy_row(
                    "sweep", name, load, k, tol, peers=peers, targets=floor(1), slow=k >= 100
                )
    peers = svd_peers.lanczos(5) + svd_peers.randomized(5)
    yield _accuracy_row("sweep", "condmat", condmat, 5, None, peers=peers, targets=floor(1))


def _metis_and_scikit_learn(A: Any) -> Callable[..., float]:
    """Return the paper's Algorithm 2, as one would write it with these libraries."""
    import pymetis
    from sklearn.utils.extmath import randomized_svd

    symmetric = A.shape[0] == A.shape[1]

    def run(n_iter: int) -> float:
        edges = A - sp.diags_array(A.diagonal()) if symmetric else sp.bmat([[None, A], [A.T, None]])
        edges = edges.tocsr()
        adjacency = pymetis.CSRAdjacency(np.int64(edges.indptr), np.int64(edges.indices))
        labels = np.asarray(pymetis.part_graph(10, adjacency).vertex_part)
        rows, columns = labels[: A.shape[0]], labels[-A.shape[1] :]
        strips = [A[rows == i] for i in range(10)]
        blocks = [[strip[:, columns == j] for j in range(10)] for strip in strips]
        svds = [
            randomized_svd(blocks[i][i], RANK, n_iter=n_iter, random_state=0) for i in range(10)
        ]
        core = [svds[i][0].T @ (blocks[i][j] @ svds[j][2].T) for i, j in np.ndindex(10, 10)]
        return (1 - np.square(core, dtype=np.float64).sum() / _squared_norm(A)) ** 0.5

    return run


def _squared_norm(A: Any) -> float:
    return float(np.square(A.data, dtype=np.float64).sum())


def _clustered_row(name: str, load: Callable[[], Any], equal_rank: int, most_error: float) -> Row:
    """A truncated SVD of `equal_rank` has our memory, and cannot reach our error. It need only
    capture the energy that scikit-learn's default does at that rank."""

    def ours(A: Any) -> float:
        return gs.clustered_svd(A, RANK, n_clusters=10, random_state=0).relative_error

    def judge(A: Any, answer: Any, reference: Figures) -> Figures:
        if np.isscalar(answer):
            return {"error": answer}
        captured = energy(A, answer[0])
        error = (1 - captured / _squared_norm(A)) ** 0.5
        return {"error": error, "energy": captured / reference["energy"]}

    # The plain algorithm has no refinement, so it is allowed a slightly higher error.
    plain = ladder("n_iter", [1, 2, 3, 4, 7]), [at_most("error", most_error + 0.005)]
    return Row(
        "svd",
        "`clustered_svd`, 10 clusters, rank 50",
        name,
        load,
        ours,
        [at_most("error", most_error)],
        judge,
        partial(scikit_learns_energy, equal_rank),
        peers=[
            *svd_peers.lanczos(equal_rank, quality=[at_least("energy", 1)]),
            Peer("METIS and scikit-learn", _metis_and_scikit_learn, *plain),
        ],
        targets=floor(4),
        routine="clustered SVD",
    )


def _sampled_row() -> Row:
    """The excess is the share of the squared norm that is lost beyond the best rank 20's loss."""
    squares = 1 / np.arange(1, 4001)

    def ours(A: Any) -> tuple[Any, Any]:
        result = gs.sampled_svd(A, 20, n_samples=400, random_state=0)
        return result.U, result.s

    def judge(A: Any, answer: tuple[Any, Any], _: Figures) -> Figures:
        return {"excess": (squares[:20].sum() - energy(A, answer[0])) / squares.sum()}

    return Row(
        "svd",
        "`sampled_svd`, k=20, 400 samples",
        "dense",
        dense,
        ours,
        [at_most("excess", 0.035)],
        judge,
        peers=svd_peers.randomized(20),
        targets=floor(14),
        routine="sampled SVD",
    )


def _numpy_mask(A: np.ndarray) -> Callable[..., Any]:
    def run() -> Any:
        chances = np.abs(A)
        chances *= np.float32(0.1) / chances.mean()
        kept = np.random.default_rng(0).random(A.shape, np.float32) < chances
        places, (m, n) = np.flatnonzero(kept), A.shape
        values = A.ravel()[places] / np.minimum(chances.ravel()[places], 1)
        starts = np.searchsorted(places, n * np.arange(m + 1))
        return sp.csr_array((values, places % n, starts), A.shape)

    return run


def _sparsify_row() -> Row:
    def judge(A: np.ndarray, sketch: Any, _: Figures) -> Figures:
        bias = np.abs(sketch.data).sum(dtype=np.float64) / np.abs(A).sum(dtype=np.float64) - 1
        return {"density error": abs(sketch.nnz / A.size - 0.1), "bias": abs(bias)}

    return Row(
        "svd",
        "`sparsify`, density 0.1",
        "dense",
        dense,
        lambda A: gs.sparsify(A, 0.1, random_state=0),
        [at_most("density error", 2e-4), at_most("bias", 2e-3)],
        judge,
        peers=[Peer("a NumPy mask", _numpy_mask)],
        targets=floor(12),
        routine="sparsify",
    )


def rows() -> Iterator[Row]:
    yield from _default_rows()
    yield _sampled_row()
    yield _sparsify_row()
    yield _clustered_row("condmat", condmat, 55, 0.833)
    yield _clustered_row("actors", actors, 51, 0.965)
    yield from _accuracy_rows()
