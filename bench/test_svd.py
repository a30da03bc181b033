"""randomized_svd and clustered_svd beside their peers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd as sklearn_svd

import gpusketch as gs
from gpusketch.backends.cuda.runtime import to_host
from tests.datasets import actors, condmat, tdt2

from . import gpu_peers
from .harness import cheapest
from .inputs import dense

RANK = 50
ITERATIONS = range(6, 13)
TOLERANCES = [0.5, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01, 0]


def captured_energy(A, U):
    basis = np.linalg.qr(np.asarray(to_host(U), np.float64))[0].astype(A.dtype)
    return np.square(A.T @ basis, dtype=np.float64).sum()


def svd_peers(case, A, good):
    fbpca, torch = pytest.importorskip("fbpca"), pytest.importorskip("torch")
    legacy = sp.csr_matrix(A) if sp.issparse(A) else A
    tensor = (
        torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape)
        if sp.issparse(A)
        else torch.from_numpy(A)
    )

    def lowrank(steps):
        return [torch.svd_lowrank(tensor, RANK + 10, steps)[0][:, :RANK]]

    def pca(steps):
        return fbpca.pca(legacy, RANK, raw=True, n_iter=steps, l=RANK + 10)

    def lanczos(solver, tol):
        return svds(A, RANK, solver=solver, tol=tol, rng=0)

    return {
        "scikit-learn": lambda: sklearn_svd(A, RANK, random_state=0),
        **cheapest("fbpca n_iter", pca, ITERATIONS, good, case),
        **cheapest("torch niter", lowrank, ITERATIONS, good, case),
        **cheapest("svds arpack tol", partial(lanczos, "arpack"), TOLERANCES, good, case),
        **cheapest("svds propack tol", partial(lanczos, "propack"), TOLERANCES, good, case),
    }


@pytest.mark.parametrize(
    ("load", "floor"), [(actors, 5), (tdt2, 4), (dense, 3)], ids=["actors", "tdt2", "dense"]
)
def test_randomized_svd(contest, device, load, floor):
    A = load()
    target = captured_energy(A, sklearn_svd(A, RANK, random_state=0)[0])
    placed = contest.place(A)
    make_peers = (
        partial(gpu_peers.svd, RANK, ITERATIONS, TOLERANCES)
        if contest.on_gpu
        else partial(svd_peers, load.__name__)
    )
    peers = make_peers(placed, lambda result: captured_energy(A, result[0]) >= target)
    ours = partial(gs.randomized_svd, placed, RANK, random_state=0, device=device)
    ratio = captured_energy(A, contest.run(ours, peers, floor=floor).U) / target
    contest.quality(f"energy {ratio:.4f} x scikit-learn's", met=ratio >= 1)


def metis_and_sklearn(A, symmetric):
    """The paper's Algorithm 2 as one would write it with these libraries."""
    import pymetis

    graph = A - sp.diags_array(A.diagonal()) if symmetric else sp.bmat([[None, A], [A.T, None]])
    graph = graph.tocsr()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    labels = np.asarray(pymetis.part_graph(10, adjacency).vertex_part)
    rows, columns = labels[: A.shape[0]], labels[-A.shape[1] :]
    strips = [A[rows == i] for i in range(10)]
    blocks = [sklearn_svd(strips[i][:, columns == i], RANK, random_state=0) for i in range(10)]
    return [
        [blocks[i][0].T @ (strips[i][:, columns == j] @ blocks[j][2].T) for j in range(10)]
        for i in range(10)
    ]


@pytest.mark.parametrize(
    ("load", "floor", "most_error"),
    [(condmat, 6, 0.833), (actors, 6, 0.965)],
    ids=["condmat", "actors"],
)
def test_clustered_svd(contest, device, load, floor, most_error):
    A = load()
    symmetric = load is condmat
    ours = partial(
        gs.clustered_svd, contest.place(A), RANK, n_clusters=10, random_state=0, device=device
    )
    k = ours().n_floats // (1 + (A.shape[0] if symmetric else sum(A.shape)))
    peers = {
        "METIS + scikit-learn": partial(metis_and_sklearn, A, symmetric),
        **{f"svds {s} k={k}": partial(svds, A, k, solver=s, rng=0) for s in ("arpack", "propack")},
    }
    if contest.on_gpu:
        peers = gpu_peers.svd(k, (), [0], contest.place(A), lambda _: True)
    error = contest.run(ours, peers, floor=floor).relative_error
    contest.quality(f"error {error:.4f} (at most {most_error})", met=error <= most_error)


def test_sampled_svd(contest, device):
    A = dense()
    placed, peer = contest.place(A), partial(sklearn_svd, A, 20, random_state=0)
    ours = partial(gs.sampled_svd, placed, 20, n_samples=400, random_state=0, device=device)
    error = contest.run(ours, {"scikit-learn": peer}, floor=10).relative_error
    squares = 1 / np.arange(1, 4001)
    excess = error**2 - squares[20:].sum() / squares.sum()
    promised = 2 * (20 / 400) ** 0.5  # Drineas et al.'s bound on the expected excess.
    contest.quality(f"excess {excess:.4f} of the squared norm", met=0 <= excess <= promised)
