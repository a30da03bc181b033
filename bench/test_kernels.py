"""Where each job's time goes, and its hottest kernels against the machine's own limits."""

import time
from collections import Counter
from functools import partial

import numpy as np
import pytest

import gpusketch as gs
from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.structures import Batch
from gpusketch.doctor.cases import CASES
from tests.datasets import actors, condmat, facebook, tdt2, tdt2_1000, usps

from .harness import settle
from .inputs import blobs, dense
from .test_scaling import SEEDED, medians

JOBS = {
    "randomized_svd actors": lambda: gs.randomized_svd(actors(), 50, **SEEDED),
    "randomized_svd tdt2": lambda: gs.randomized_svd(tdt2(), 50, **SEEDED),
    "randomized_svd dense": lambda: gs.randomized_svd(dense(), 50, **SEEDED),
    "clustered_svd condmat": lambda: gs.clustered_svd(condmat(), 50, **SEEDED),
    "clustered_svd actors": lambda: gs.clustered_svd(actors(), 50, **SEEDED),
    "sampled_svd dense": lambda: gs.sampled_svd(dense(), 20, **SEEDED),
    "sparsify dense": lambda: gs.sparsify(dense(), 0.1, **SEEDED),
    "KMeans usps": lambda: gs.KMeans(10, n_init=5, **SEEDED).fit(usps()),
    "KMeans tdt2-1000": lambda: gs.KMeans(30, n_init=5, **SEEDED).fit(tdt2_1000()),
    "KMeans blobs": lambda: gs.KMeans(64, n_init=5, **SEEDED).fit(blobs()),
    "SpectralClustering facebook": lambda: gs.SpectralClustering(
        10, affinity="precomputed", **SEEDED
    ).fit(facebook()),
    "SpectralClustering usps": lambda: gs.SpectralClustering(10, **SEEDED).fit(usps()),
}


@pytest.mark.parametrize("job", JOBS)
def test_profile(report, monkeypatch, job):
    monkeypatch.setenv("GPUSKETCH_DEVICE", "cpu")
    spent = Counter()

    def timed(name, primitive):
        def call(*arguments, **options):
            start = time.perf_counter()
            result = primitive(*arguments, **options)
            spent[name] += time.perf_counter() - start
            return result

        return call

    JOBS[job]()
    for name in CASES:
        monkeypatch.setattr(CpuBackend, name, timed(name, getattr(CpuBackend, name)))
    start = time.perf_counter()
    JOBS[job]()
    total = time.perf_counter() - start
    report(
        f"{job}: " + ", ".join(f"{name} {part / total:.0%}" for name, part in spent.most_common(3))
    )


def test_rates(report):
    torch = pytest.importorskip("torch")
    cpu, A, X, S = CpuBackend(), dense(), blobs(), actors()
    square, tall = A[:4000], cpu.gaussian(S.shape[1], 64, np.float32, 0, 0)
    rows, turn, narrow = Batch([len(tall)]), np.eye(64)[None], tall[:4000]
    sparsify = partial(gs.sparsify, A, 0.1, device="cpu", **SEEDED)

    def rates(*jobs):
        """In turns, so that a kernel and the limit beside it meet the same load on the machine."""
        timed = medians(*(run for _, job in jobs for run in (settle, job)), rounds=5)[1::2]
        return [amount / 1e9 / seconds for (amount, _), seconds in zip(jobs, timed, strict=True)]

    gemm = 2 * 4000**3, lambda: square @ square
    reads = (A.nbytes, torch.from_numpy(A).sum), (A.nbytes, partial(cpu.sum_squares, A))
    for name, flops, job in [
        ("dense product", 128 * A.size, partial(cpu.product, A, narrow)),
        ("its transpose", 128 * A.size, partial(cpu.product, A.T, tall[:20000])),
        ("rotate", 128 * tall.size, partial(cpu.rotate, rows, [tall], [turn])),
        ("nearest_centres", 128 * X.size, partial(cpu.nearest_centres, X, X[None, :64])),
        (
            "nearest_neighbours",
            len(usps()) * usps().size,
            partial(cpu.nearest_neighbours, usps(), 9),
        ),
    ]:
        ours, limit = rates((flops, job), gemm)
        report(f"{name}: {ours / limit:.0%} of BLAS's square sgemm, at {limit:.0f} GFLOP/s")
    for name, size, job in [
        (
            "sparse product, counting each panel row fetched",
            256 * S.nnz,
            partial(cpu.product, S, tall),
        ),
        ("squared_norms", A.nbytes, partial(cpu.squared_norms, A, 1, 2.0**40)),
        ("sparsify, both passes against one read", A.nbytes, sparsify),
    ]:
        ours, *limits = rates((size, job), *reads)
        report(f"{name}: {ours / max(limits):.0%} of the read bandwidth, {max(limits):.1f} GB/s")
