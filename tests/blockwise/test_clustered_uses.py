"""Budgets, spectral partitioners, and what is computed from a clustered approximation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gpusketch as gs
from gpusketch.backends.cuda import runtime

from ..checks import assert_close, assert_orthonormal, random_sparse
from ..datasets import actors, condmat, facebook, karate, wiki_vote
from .test_clustered_svd import assert_honest, example, kinds

GROUPS = np.random.default_rng(0).permutation(90) % 3
PLANTED = sp.csr_array(random_sparse(90, 90, 0.5) * np.where(GROUPS[:, None] == GROUPS, 1, 0.02))


@pytest.mark.parametrize("partitioner", ["spectral", "coclustering"])
def test_spectral_partitioners_find_planted_blocks(device, partitioner):
    for A, counts in (
        (PLANTED, 3),
        (PLANTED + PLANTED.T, 3),
        (PLANTED[:, :70], 3),
        (PLANTED, (3, 4)),
    ):
        approx = gs.clustered_svd(
            A, 2, n_clusters=counts, partitioner=partitioner, random_state=0, device=device
        )
        assert gs.metrics.clustering_rate(GROUPS, approx.row_labels) == 1
        assert len(set(approx.col_labels)) == np.max(counts)
        assert approx.dense_blocks.sum() >= np.max(counts)


@pytest.mark.parametrize("partitioner", ["spectral", "coclustering"])
def test_a_spectral_job_stays_on_the_device(machine, partitioner):
    A = runtime.to_device(
        sp.kron(PLANTED, np.ones((1, 4)), "csr") if partitioner != "spectral" else PLANTED
    )
    machine.counts.clear()
    gs.clustered_svd(A, 2, n_clusters=3, partitioner=partitioner, random_state=0)
    assert machine.counts["bytes downloaded"] < 0.1 * A.data.nbytes


@kinds
@pytest.mark.parametrize("threshold", [None, 0.11])
def test_a_budget_is_kept_and_mostly_spent(device, kind, threshold):
    A, labels, _, _ = example(kind)
    errors = []
    for memory in (130, 2000):
        approx = gs.clustered_svd(
            A, memory=memory, labels=labels, threshold=threshold, random_state=0, device=device
        )
        assert memory - 200 < approx.n_floats <= memory
        assert_honest(A, approx)
        errors.append(approx.relative_error)
    assert 1 > errors[0] > errors[1]
    with pytest.raises(ValueError, match=r"memory=20 cannot hold .* at least \d+"):
        gs.clustered_svd(A, memory=20, labels=labels, device=device)


def test_a_budget_goes_where_the_energy_is():
    A = sp.block_diag([random_sparse(50, 50), 0.01 * random_sparse(50, 50)])
    assert gs.clustered_svd(A, memory=1010, labels=np.arange(100) // 50).row_ranks.tolist() == [
        10,
        0,
    ]


@pytest.mark.large
@pytest.mark.parametrize("load", [condmat, actors, wiki_vote, facebook])
def test_a_budget_is_as_accurate_as_equal_ranks(load):
    equal = gs.clustered_svd(load(), 20, random_state=0)
    spent = gs.clustered_svd(load(), memory=equal.n_floats, random_state=0)
    assert spent.n_floats <= equal.n_floats
    assert spent.relative_error <= equal.relative_error


def test_choosing_the_count():
    A = sp.block_diag([np.ones((20, 20))] * 16, "csr")
    chosen = gs.clustered_svd(A, memory=460, n_clusters="auto", random_state=0)
    assert chosen.n_floats <= 460
    assert chosen.relative_error < min(
        gs.clustered_svd(A, memory=460, n_clusters=c, random_state=0).relative_error
        for c in (2, 6, 60)
    )
    assert len(gs.clustered_svd(A, 10, n_clusters="auto").row_ranks) == 4


@kinds
def test_block_errors_shares_and_dropping(device, kind):
    A, labels, rows, columns = example(kind)
    full, cut = (
        gs.clustered_svd(A, 4, labels=labels, drop=drop, random_state=0, device=device)
        for drop in (None, 0.005)
    )
    assert cut.n_floats < full.n_floats
    assert cut.relative_error > full.relative_error
    assert_honest(A, cut)
    residual = A.toarray() - cut.toarray()
    for i, j in np.ndindex(cut.block_errors.shape):
        block = np.ix_(rows == i, columns == j)
        assert cut.T.block_shares[j, i] == pytest.approx(A[block].nnz / A.nnz)
        assert cut.block_errors[i, j] == pytest.approx(
            np.linalg.norm(residual[block]) / np.linalg.norm(A[block].data)
        )


@kinds
def test_factors_and_singular_triplets(device, kind):
    A, labels, _, _ = example(kind)
    approx = gs.clustered_svd(A, [2, 5, 3], labels=labels, random_state=0, device=device).T
    U, S, V = approx.factors()
    assert_orthonormal(U.toarray())
    assert_close(U @ S @ V.T, approx.toarray(), 1e-12)
    svd = approx.svd(3)
    for ours, expected in zip(svd, gs.randomized_svd(approx.toarray(), 3, tol=0), strict=True):
        assert_close(np.abs(ours), np.abs(expected), 1e-9)
    assert svd.relative_error == pytest.approx(
        np.linalg.norm(A.T - svd.U * svd.s @ svd.Vt) / np.linalg.norm(A.data)
    )


@pytest.mark.parametrize("kind", ["symmetric", "directed", "coclustered"])
def test_functions_through_the_core(device, kind):
    A, labels, _, _ = example(kind)
    labels = (labels, np.arange(150) % 2) if kind == "coclustered" else labels
    approx = gs.clustered_svd(A / 10, [2, 5, 3], labels=labels, random_state=0, device=device).T
    formed, eye = approx.toarray(), np.eye(150)
    cases = [
        (approx.power(3), formed @ formed @ formed),
        (approx.katz(0.3), np.linalg.inv(eye - 0.3 * formed) - eye),
        (approx.expm(-2), scipy.linalg.expm(-2 * formed)),
    ]
    if approx.symmetric:
        cases.append((approx.function(np.cos), scipy.linalg.cosm(formed)))
    for result, expected in cases:
        assert_close(result.toarray(), expected, 1e-11)
        assert_close(result.diagonal(), expected.diagonal(), 1e-11)
        assert_close(result.T @ eye[:, :3], expected.T[:, :3], 1e-11)


def test_impossible_functions():
    approx = gs.clustered_svd(karate().astype(np.float32), 34, n_clusters=2)
    with pytest.raises(ValueError, match=r"must be below 0\.1486"):
        approx.katz(0.2)
    with pytest.raises(ValueError, match="overflows float32"):
        approx.expm(20)
    with pytest.raises(ValueError, match="square"):
        gs.clustered_svd(PLANTED[:, :70], 2).power(2)


def test_top_links(device):
    approx = gs.clustered_svd(PLANTED, 4, labels=GROUPS, random_state=0, device=device)
    allowed = np.where((PLANTED.toarray() != 0) | np.eye(90, dtype=bool), -np.inf, approx.toarray())
    columns, scores = approx.top_links(5, exclude=PLANTED)
    np.testing.assert_array_equal(columns, np.argsort(-allowed)[:, :5])
    assert_close(scores, -np.sort(-allowed)[:, :5], 1e-12)
    columns, scores = approx.top_links(90, rows=[-1], exclude=PLANTED)
    assert np.sum(columns >= 0) == np.isfinite(scores).sum() == np.isfinite(allowed[-1]).sum()


@pytest.mark.large
def test_katz_predicts_condmats_links_better_than_the_svd():
    from bench.rows.links import by_katz
    from examples.link_prediction import hold_out

    known, held = hold_out(condmat())
    nodes = np.flatnonzero(held.sum(axis=1))[::10]
    guesses = by_katz(known, nodes)
    recalls = {name: gs.metrics.recall_at_n(held[nodes], best) for name, best in guesses.items()}
    assert recalls["clustered Katz"] > 1.5 * recalls["truncated SVD's Katz"] > 0


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_result_on_the_gpu_computes_what_one_on_the_host_does(gpu, symmetric):
    A = sp.csr_array(PLANTED + PLANTED.T if symmetric else PLANTED, dtype=np.float32)
    there = gs.clustered_svd(runtime.to_device(A), [2, 4, 3], labels=GROUPS, random_state=0)
    here = replace(there, _factors=there._factors.moved(runtime.to_host))
    x = np.random.default_rng(0).standard_normal((90, 3))
    rows = np.array([5, -1, 17], np.int8)
    uses = [
        lambda a, load: a @ load(x),
        lambda a, load: load(x[:, 0].astype(np.float32)) @ a,
        lambda a, load: a.expm(0.1) @ load(np.asfortranarray(x)),
        lambda a, load: a.expm(0.1).toarray(),
        lambda a, load: a.expm(0.1).diagonal(),
        lambda a, load: a.T.entries(load(rows[:, None]), load(np.arange(4, dtype=np.uint64))),
        lambda a, load: a.entries(3, load(np.array(4))),
        lambda a, load: a.entries([], []),
        lambda a, load: a.top_links(60, rows=load(rows), exclude=load(A))[0],
        lambda a, load: a.top_links(3)[1],
        lambda a, load: a.top_links(3, rows=[7])[1],
        lambda a, load: abs(a.svd(3).U),
    ]
    for use in uses:
        found, expected = use(there, runtime.to_device), use(here, lambda given: given)
        assert isinstance(found, gpu.cupy.ndarray)
        assert (found.shape, found.dtype) == (np.shape(expected), expected.dtype)
        np.testing.assert_allclose(found.get(), expected, atol=1e-4)
    with pytest.raises(IndexError, match="holds 90"):
        there.entries(gpu.cupy.asarray([0, 90]), 0)
