"""PCA and tight tolerances beside their peers, and a sweep over rank, accuracy and shape."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import svds
from sklearn import decomposition
from sklearn.utils.extmath import randomized_svd as sklearn_svd

import gpusketch as gs
from examples.planted_graph import planted_graph
from tests.datasets import tdt2, with_spectrum

from .harness import cheapest, remembered, settle
from .inputs import cells
from .test_scaling import SEEDED, seconds


def test_pca_of_cells(contest, device):
    X = cells()
    full = X.toarray()
    exact = decomposition.PCA(50, svd_solver="covariance_eigh")
    truth = exact.fit(full).components_

    def right(components):
        return int((np.abs((components * truth).sum(axis=1)) >= 0.99).sum())

    def irlba():
        run_pca = pytest.importorskip("scranpy").run_pca
        return run_pca(sp.csc_matrix(X.T), number=50, num_threads=2)["rotation"].T

    slower = {
        "arpack": lambda: decomposition.PCA(50, **SEEDED).fit(X).components_,
        "irlba": irlba,
    }
    found = {n: remembered(f"cells-{n}", partial(timed_once, f, right)) for n, f in slower.items()}
    peers = {"scikit-learn, dense covariance": partial(exact.fit, full)}
    model = contest.run(partial(gs.PCA(50, device=device, **SEEDED).fit, X), peers, floor=3)
    for name, (once, count) in found.items():
        contest.row["peers"][name + " (short of the quality)" * (count < 50)] = once
    contest.quality(f"{right(model.components_)} of 50 right", met=right(model.components_) == 50)


def timed_once(job, judge):
    results = []
    return seconds(lambda: results.append(job())), judge(results[0])


def test_narrow_pca(contest, device):
    X = np.random.default_rng(0).standard_normal((50_000, 100), np.float32)
    peers = {"scikit-learn": partial(decomposition.PCA(10).fit, X)}
    model = contest.run(partial(gs.PCA(10, device=device, **SEEDED).fit, X), peers, floor=1.5)
    truth = np.linalg.eigh(np.cov(X.T))[1][:, :-11:-1].T
    least = np.abs((model.components_ * truth).sum(axis=1)).min()
    contest.quality(f"least cosine {least:.5f}", met=least >= 0.99)


def lanczos_peers(A, k, good, case=None):
    def solve(solver, tol):
        return svds(A, k, solver=solver, tol=tol, rng=0)[1][::-1]

    tolerances = [0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 0]
    found = (
        cheapest(f"{s} tol", partial(solve, s), tolerances, good, case)
        for s in ("arpack", "propack")
    )
    return {name: job for peer in found for name, job in peer.items()}


@pytest.mark.parametrize(("k", "floor"), [(50, 2), (1, 1.5)])
def test_eight_digits(contest, device, k, floor):
    A = tdt2().astype(np.float64)
    truth = svds(A, k, rng=0)[1][::-1]
    peers = lanczos_peers(A, k, lambda s: np.abs(s / truth - 1).max() <= 1e-8, f"digits-{k}")
    ours = partial(gs.randomized_svd, A, k, tol=1e-8, device=device, **SEEDED)
    error = np.abs(contest.run(ours, peers, floor=floor).s / truth - 1).max()
    contest.quality(f"error {error:.1g}", met=error <= 1e-8)


SHAPES = {
    "dense 8,000 x 600": lambda: with_spectrum(8000, 600, np.arange(1, 601) ** -0.5),
    "dense 1,200 x 1,200": lambda: with_spectrum(1200, 1200, np.arange(1, 1201) ** -0.5),
    "dense 600 x 8,000": lambda: with_spectrum(600, 8000, np.arange(1, 601) ** -0.5),
    "graph of 3,000": lambda: planted_graph(3000, 60_000).astype(np.float64),
}


def fastest(job):
    settle()
    first = seconds(job)
    return first if first > 0.3 else min(first, seconds(job), seconds(job))


@pytest.mark.parametrize("shape", SHAPES)
def test_sweep(report, shape):
    """In float64. Each peer is at its cheapest setting that is accurate enough."""
    A, ratios = SHAPES[shape](), []
    full = cache(lambda: A.toarray() if sp.issparse(A) else A)
    lapack = cache(
        lambda: timed_once(partial(np.linalg.svd, full(), False), lambda r: r.S.tolist())
    )
    direct, truth = remembered(f"sweep-{shape}", lapack)

    def peers_best(k, tol):
        def good(s):
            return np.abs(s / truth[:k] - 1).max() <= (tol or 0.05)

        peers = lanczos_peers(A, k, good) if k <= 100 else {}
        peers |= cheapest(
            "n_iter", lambda q: sklearn_svd(A, k, n_iter=q, **SEEDED)[1], ["auto"], good
        )
        return min(
            [direct, *(fastest(job) for name, job in peers.items() if "short of" not in name)]
        )

    for k in (1, 10, 100, 500):
        for tol in (None, 1e-10):
            ours = partial(gs.randomized_svd, A, k, tol=tol, device="cpu", **SEEDED)
            assert np.abs(ours().s / truth[:k] - 1).max() <= (tol or 0.05)
            theirs = remembered(f"sweep-{shape}-{k}-{tol}", partial(peers_best, k, tol))
            ratios.append(f"{theirs / fastest(ours):.1f}")
    report(f"sweep, k=1, 10, 100, 500, default then 1e-10: | {shape} | {' | '.join(ratios)} |")
