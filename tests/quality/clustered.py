"""clustered_svd under a budget, beside its own default and the truncated SVD at equal memory."""

import numpy as np
from scipy.sparse.linalg import eigsh

import gpusketch as gs

from . import graphs
from .family import Family, Verdict, remembered, worst

# The solvers are randomized, so equal errors differ by about this share.
NOISE = 1e-3


def svd_error(A, k):
    values = eigsh(A.astype(np.float64), k, v0=np.cos(np.arange(A.shape[0])), tol=1e-5)[0]
    return np.sqrt(max(1 - np.square(values).sum() / np.square(A.data).sum(), 0))


def judge(A, _):
    verdicts = []
    for rank, seed in [(3, 0), (20, 1), (50, 2)]:
        default = gs.clustered_svd(A, rank, random_state=seed)
        options = {"memory": default.n_floats, "random_state": seed}
        ours = gs.clustered_svd(A, n_clusters="auto", **options)
        rivals = {
            "the default": min(
                default.relative_error, gs.clustered_svd(A, **options).relative_error
            ),
            "the SVD": float(remembered(svd_error, A, default.n_floats // (A.shape[0] + 1))),
        }
        for name, error in rivals.items():
            strain = (
                (ours.relative_error - error) / NOISE
                if ours.n_floats <= default.n_floats
                else np.inf
            )
            text = f"rank {rank}: error {ours.relative_error:.4f} against {error:.4f} of {name}"
            verdicts.append(Verdict(strain, text))
    return worst(verdicts)


def families():
    for name, make in {
        "10 blocks": lambda rng: graphs.blocks(rng, 3000, 10, 20, 0.8),
        "10 blocks with hubs": lambda rng: graphs.blocks(rng, 6000, 10, 20, 0.8, hubs=True),
        "3 Zipf blocks with hubs": lambda rng: graphs.blocks(rng, 4000, 3, 30, 0.6, "zipf", True),
        "60 blocks": lambda rng: graphs.blocks(rng, 6000, 60, 20, 0.9),
        "hubs alone": lambda rng: graphs.blocks(rng, 1500, 1, 20, 0, hubs=True),
        "regular": lambda rng: graphs.regular(rng, 3000, 8),
        "grid": lambda rng: graphs.grid(rng, 50, 70),
        "roads": lambda rng: graphs.roads(rng, 4000),
        "bipartite": lambda rng: graphs.bipartite(rng, 3000, 6),
        "components": lambda rng: graphs.components(rng, [20, 35] * 60, graphs.complete),
    }.items():
        yield Family("clustered_svd", name, make, judge, quick=name == "hubs alone")
