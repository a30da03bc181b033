"""Other libraries' truncated SVDs. Each job returns the left vectors and the singular values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..row import Peer, ladder

Job = Callable[..., tuple[Any, Any]]
_STEPS = [0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64, 100]
_TOLERANCES = [0.9, 0.7, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 0]
# PRIMME's tolerance is on a residual, and relative to the largest value.
_RESIDUALS = [0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]


def _svds(k: int, solver: str, A: Any) -> Job:
    from scipy.sparse.linalg import svds

    return lambda tol: svds(A, k, solver=solver, tol=tol, rng=0)[:2]


def _primme(k: int, A: Any) -> Job:
    import primme

    return lambda **setting: primme.svds(A, k, **setting)[:2]


def _scikit_learn(k: int, A: Any) -> Job:
    from sklearn.utils.extmath import randomized_svd

    return lambda **setting: randomized_svd(A, k, random_state=0, **setting)[:2]


def _fbpca(k: int, A: Any) -> Job:
    import fbpca

    legacy = sp.csr_matrix(A) if sp.issparse(A) else A

    def run(n_iter: int, oversampling: int) -> tuple[Any, Any]:
        np.random.seed(0)  # noqa: NPY002
        return fbpca.pca(legacy, k, raw=True, n_iter=n_iter, l=k + oversampling)[:2]

    return run


def _torch(k: int, A: Any) -> Job:
    import torch

    if hasattr(A, "indptr"):
        parts = map(torch.from_dlpack, (A.indptr, A.indices, A.data))
        tensor = torch.sparse_csr_tensor(*parts, A.shape)
    else:
        tensor = torch.from_dlpack(A)

    def run(niter: int, oversampling: int) -> tuple[Any, Any]:
        torch.manual_seed(0)
        U, s, _ = torch.svd_lowrank(tensor, k + oversampling, niter)
        return U[:, :k].cpu().numpy(), s[:k].cpu().numpy()

    return run


def _lapack(k: int, A: Any) -> Job:
    full = A.toarray() if sp.issparse(A) else A

    def run() -> tuple[Any, Any]:
        U, s, _ = np.linalg.svd(full, full_matrices=False)
        return U[:, :k], s[:k]

    return run


def _cupyx(k: int, A: Any) -> Job:
    from cupyx.scipy.sparse.linalg import svds

    return lambda tol: svds(A, k, tol=tol)[:2]


def _raft(k: int, A: Any) -> Job:
    from cupyx.scipy.sparse import csr_matrix
    from pylibraft.sparse.linalg import svds

    legacy = csr_matrix(A)
    return lambda **setting: svds(legacy, k, **setting)[:2]


def lanczos(k: int, **options: Any) -> list[Peer]:
    """Return the solvers that stop at a tolerance."""
    tolerances = ladder("tol", _TOLERANCES)
    return [
        Peer("`svds` PROPACK", partial(_svds, k, "propack"), tolerances, **options),
        Peer("`svds` ARPACK", partial(_svds, k, "arpack"), tolerances, **options),
        Peer("PRIMME", partial(_primme, k), ladder("tol", _RESIDUALS), **options),
        Peer("cupyx's `svds`", partial(_cupyx, k), tolerances, on_gpu=True, **options),
    ]


def randomized(k: int, steps: Sequence[int] = _STEPS) -> list[Peer]:
    """Return the solvers that take power steps, each with a narrow and a wide sketch."""
    peers = []
    for extra in (10, max(k, 30)):
        torch = partial(_torch, k), ladder("niter", steps, oversampling=extra)
        peers += [
            Peer("torch", *torch),
            Peer("fbpca", partial(_fbpca, k), ladder("n_iter", steps, oversampling=extra)),
            Peer(
                "scikit-learn",
                partial(_scikit_learn, k),
                ladder("n_iter", steps, n_oversamples=extra),
            ),
            Peer("torch", *torch, on_gpu=True),
        ]
    return [*peers, Peer("RAFT", partial(_raft, k), ladder("n_power_iters", steps), on_gpu=True)]


def lapack(k: int) -> Peer:
    return Peer("LAPACK", partial(_lapack, k))
