"""The peers on a GPU: CuPy's own, and RAFT, cuML and PyTorch where they are installed."""

from functools import partial
from importlib.util import find_spec

from .harness import cheapest


def svd(k, iterations, tolerances, A, good):
    import cupyx.scipy.sparse as sparse
    from cupyx.scipy.sparse.linalg import svds

    peers = cheapest("cupyx svds tol", lambda tol: svds(A, k, tol=tol), tolerances, good)
    if iterations and find_spec("torch"):
        import torch

        if sparse.issparse(A):
            parts = map(torch.from_dlpack, (A.indptr, A.indices, A.data))
            tensor = torch.sparse_csr_tensor(*parts, A.shape)
        else:
            tensor = torch.from_dlpack(A)
        peers |= cheapest(
            "torch niter",
            lambda q: [torch.svd_lowrank(tensor, k + 10, q)[0][:, :k].contiguous()],
            iterations,
            good,
        )
    if sparse.issparse(A) and find_spec("pylibraft"):
        from pylibraft.sparse.linalg import svds as raft_svds

        legacy = sparse.csr_matrix(A)
        peers |= cheapest(
            "RAFT svds n_power_iters",
            lambda q: raft_svds(legacy, k, n_power_iters=q),
            iterations or [7],
            good,
        )
    return peers


def cuml(estimator, X, **options):
    """That cuML estimator's fit."""
    import pytest

    model = getattr(pytest.importorskip("cuml.cluster"), estimator)(random_state=0, **options)
    return {f"cuML {estimator}": partial(model.fit, X)}
