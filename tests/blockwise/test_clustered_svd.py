import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import svds

import gpusketch as gs
from examples.planted_graph import planted_graph

from ..checks import assert_close, dense, eps, random_sparse
from ..datasets import KARATE_LABELS, actors, condmat, karate, wiki_vote


def by_the_paper(A, rows, columns, ranks):
    """Algorithm 3 on dense blocks, with ranks[i, j] zero where a block is not dense."""
    left, right = [[] for _ in ranks], [[] for _ in ranks.T]
    for i, j in np.argwhere(ranks):
        u, _, vt = np.linalg.svd(A[np.ix_(rows == i, columns == j)])
        left[i].append(u[:, : ranks[i, j]])
        right[j].append(vt[: ranks[i, j]].T)

    def projector(labels, vectors):
        P = np.zeros((len(labels),) * 2)
        for label, parts in enumerate(vectors):
            Q = scipy.linalg.orth(np.hstack(parts))
            P[np.ix_(labels == label, labels == label)] = Q @ Q.T
        return P

    return projector(rows, left) @ A @ projector(columns, right)


def assert_honest(A, approx):
    """It is an orthogonal projection of A, with the error that it reports."""
    A, formed = dense(A).astype(np.float64), approx.toarray().astype(np.float64)
    energy, tolerance = np.square(A).sum() or 1, 100 * eps(approx.dtype)
    assert approx.relative_error**2 == pytest.approx(
        np.square(A - formed).sum() / energy, abs=tolerance
    )
    assert abs(((A - formed) * formed).sum()) <= tolerance * energy


def example(kind, dtype=np.float64):
    """A matrix with its `labels` argument and its row and column labels."""
    rng = np.random.default_rng(3)
    A = random_sparse(150, 110 if kind == "rectangular" else 150, 0.2, dtype)
    rows = rng.integers(3, size=150)
    if kind == "rectangular":
        columns = rng.integers(2, size=110)
        return A, (rows, columns), rows, columns
    return A + A.T if kind == "symmetric" else A, rows, rows, rows


kinds = pytest.mark.parametrize("kind", ["symmetric", "directed", "rectangular"])


@pytest.mark.parametrize(("rank", "error", "floats"), [(2, 0.6164, 86), (3, 0.5174, 138)])
def test_karate(device, rank, error, floats):
    approx = gs.clustered_svd(
        karate(), rank, labels=KARATE_LABELS, refine=0, solver="exact", device=device
    )
    assert approx.relative_error == pytest.approx(error, abs=5e-5)
    assert approx.n_floats == floats
    assert_honest(karate(), approx)


@pytest.mark.large
@pytest.mark.parametrize(
    ("load", "shape", "entries", "most_error", "least_share", "svd_error"),
    [
        (condmat, (21363, 21363), 182628, 0.833, 0.78, 0.937),
        (actors, (88729, 100398), 1092786, 0.965, 0.75, 0.988),
    ],
)
def test_papers_graphs(device, load, shape, entries, most_error, least_share, svd_error):
    A = load()
    assert (A.shape, A.nnz) == (shape, entries)
    approx = gs.clustered_svd(A, 50, n_clusters=10, random_state=0, device=device)
    rows, columns = A.nonzero()
    share = np.mean(approx.row_labels[rows] == approx.col_labels[columns])
    assert approx.dense_share == pytest.approx(share)
    assert share >= least_share
    assert approx.relative_error <= most_error
    # For a projection, the energy captured is its inner product with A.
    captured = approx.entries(rows, columns).sum(dtype=np.float64) / entries
    assert np.sqrt(1 - captured) == pytest.approx(approx.relative_error, abs=1e-5)
    k = round(approx.n_floats / (1 + (shape[0] if approx.symmetric else sum(shape))))
    assert gs.randomized_svd(A, k, random_state=0).relative_error == pytest.approx(
        svd_error, abs=2e-3
    )


@pytest.mark.large
def test_more_dense_blocks_lower_the_error_of_a_directed_graph(device):
    diagonal, more = (
        gs.clustered_svd(wiki_vote(), 10, threshold=threshold, random_state=0, device=device)
        for threshold in (None, 0.01)
    )
    assert more.dense_share > diagonal.dense_share
    assert more.relative_error < diagonal.relative_error
    assert more.n_floats > diagonal.n_floats


@kinds
@pytest.mark.parametrize("threshold", [None, 0.11, 0])
def test_exact_solver_is_the_papers_algorithm(device, kind, threshold):
    A, labels, rows, columns = example(kind)
    ranks = np.array([[3, 2, 4], [2, 5, 1], [4, 1, 2]])[:, : columns.max() + 1]
    approx = gs.clustered_svd(
        A,
        ranks,
        labels=labels,
        threshold=threshold,
        solver="exact",
        refine=0,
        random_state=0,
        device=device,
    )
    chosen = approx.dense_blocks
    assert chosen.any(axis=0).all()
    assert chosen.any(axis=1).all()
    if threshold is not None:
        shares = np.eye(3)[rows].T @ (A != 0) @ np.eye(len(chosen.T))[columns] / A.nnz
        assert chosen[shares >= threshold].all()
    elif kind != "rectangular":
        np.testing.assert_array_equal(chosen, np.eye(3))
    assert approx.symmetric == (kind == "symmetric")
    np.testing.assert_array_equal(approx.row_ranks, (ranks * chosen).sum(axis=1))
    assert_close(approx.toarray(), by_the_paper(A.toarray(), rows, columns, ranks * chosen), 1e-9)
    assert_honest(A, approx)


@kinds
def test_randomized_solver_approaches_the_exact_one(device, dtype, kind):
    A, labels, _, _ = example(kind, dtype)
    options = {
        "labels": labels,
        "refine": 0,
        "oversampling": 4,
        "random_state": 0,
        "device": device,
    }
    exact = gs.clustered_svd(A, 4, solver="exact", **options)
    rough, fine = (gs.clustered_svd(A, 4, n_iter=n_iter, **options) for n_iter in (0, 25))
    assert rough.relative_error > fine.relative_error
    assert fine.relative_error == pytest.approx(exact.relative_error, abs=2e-4)
    assert rough.n_floats == exact.n_floats


@kinds
def test_sweeps_lower_the_error_in_the_same_memory(device, kind):
    A, labels, _, _ = example(kind)
    runs = [
        gs.clustered_svd(A, 4, labels=labels, refine=sweeps, random_state=0, device=device)
        for sweeps in (0, 1, 4)
    ]
    assert runs[0].relative_error > runs[1].relative_error > runs[2].relative_error
    assert len({run.n_floats for run in runs}) == 1
    assert_honest(A, runs[2])


def test_floats_of_a_directed_graph_with_unequal_ranks(device):
    A, labels, _, _ = example("directed")
    approx, ranks = (
        gs.clustered_svd(A, [4, 0, 2], labels=labels, device=device),
        np.array([4, 0, 2]),
    )
    assert approx.n_floats == 2 * np.bincount(labels) @ ranks + 2 * 4 * 2 + 4 + 2
    assert_honest(A, approx)


@pytest.mark.parametrize("solver", ["randomized", "exact"])
def test_eigenvalues_keep_their_signs(device, solver):
    """A perfect matching has eigenvalues 1 and -1 only, which its square cannot tell apart."""
    A = sp.kron(sp.eye_array(60), [[0, 1.0], [1, 0]])
    approx = gs.clustered_svd(A, 5, labels=np.arange(120) // 60, solver=solver, device=device)
    assert approx.relative_error == pytest.approx(np.sqrt(1 - 10 / 120))


@kinds
def test_result_acts_as_its_matrix(device, dtype, kind):
    A, labels, rows, columns = example(kind, dtype)
    approx = gs.clustered_svd(A, [3, 5, 2], labels=labels, threshold=0.12, device=device)
    formed, tolerance, (m, n) = approx.toarray(), 100 * eps(dtype), A.shape
    x, y = (np.random.default_rng(0).standard_normal((size, 3)).astype(dtype) for size in (n, m))
    assert (approx.shape, approx.T.shape, formed.dtype, (approx @ x).dtype) == (
        (m, n),
        (n, m),
        dtype,
        dtype,
    )
    np.testing.assert_array_equal(approx.row_labels, rows)
    np.testing.assert_array_equal(approx.T.row_labels, columns)
    assert_close(approx @ x, formed @ x, tolerance)
    assert_close(approx @ x[:, 0].tolist(), formed @ x[:, 0], tolerance)
    assert_close(approx @ sp.csr_array(x), formed @ x, tolerance)
    assert_close(approx.T @ y, formed.T @ y, tolerance)
    assert_close(y.T @ approx, y.T @ formed, tolerance)
    assert_close(approx.T.toarray(), formed.T, tolerance)
    i, j = np.array([[0], [-1], [17]]), np.arange(n)
    assert_close(approx.entries(i, j), formed[i, j], tolerance)
    assert_close(approx.T.entries(j, i), formed[i, j], tolerance)
    assert approx.entries([], []).shape == (0,)
    top = svds(approx.aslinearoperator(), 1, rng=0)[1]
    assert_close(top, [np.linalg.norm(formed, 2)], tolerance)


def test_misusing_the_result(device):
    approx = gs.clustered_svd(karate(), 2, labels=KARATE_LABELS, device=device)
    with pytest.raises(ValueError, match=r"\(34, 34\) and \(33,\)"):
        approx @ np.ones(33)
    with pytest.raises(ValueError, match="NaN"):
        approx @ np.full(34, np.nan)
    with pytest.raises(IndexError, match="cols holds 34"):
        approx.entries([0], [34])
    with pytest.raises(TypeError, match="rows must hold integers"):
        approx.entries([0.5], [1])


@pytest.mark.parametrize("solver", ["randomized", "exact"])
def test_empty_and_tiny_blocks(device, solver):
    labels = np.where(np.arange(34) < 2, 3, 0)
    approx = gs.clustered_svd(karate(), 5, labels=labels, solver=solver, device=device)
    assert approx.row_ranks.tolist() == [5, 0, 0, 2]
    assert_honest(karate(), approx)
    whole = gs.clustered_svd(karate(), 99, labels=labels, solver=solver, device=device)
    assert_close(whole.toarray(), karate().toarray(), 1e-13)


@given(m=st.integers(1, 40), n=st.integers(1, 40), data=st.data())
def test_any_shape(device, dtype, m, n, data):
    A = random_sparse(m, n, data.draw(st.sampled_from([0, 0.05, 0.5])), dtype)
    A = data.draw(st.sampled_from([A, A @ A.T, sp.triu(A @ A.T)]))
    r, c = (data.draw(st.integers(1, min(size, 5))) for size in A.shape)
    approx = gs.clustered_svd(
        A,
        data.draw(st.integers(1, 9)),
        n_clusters=data.draw(st.sampled_from([min(r, c), (r, c)])),
        threshold=data.draw(st.sampled_from([None, 0.05])),
        refine=data.draw(st.integers(0, 2)),
        solver=data.draw(st.sampled_from(["randomized", "exact"])),
        random_state=0,
        device=device,
    )
    assert_honest(A, approx)


@pytest.mark.parametrize("scale", [1e6, 1e18, 1e-20, 1e35])
def test_results_scale_with_the_input(device, scale):
    A, labels, _, _ = example("directed", np.float32)
    plain, scaled = (
        gs.clustered_svd(A * np.float32(factor), 3, labels=labels, random_state=0, device=device)
        for factor in (1, scale)
    )
    assert_close(scaled.toarray() / scale, plain.toarray(), 1e-3)


def test_components_are_kept_whole_despite_isolated_nodes(device):
    parts = [karate()] * 4 + [sp.csr_array((6, 6))]
    A = sp.block_diag(parts, format="csr")
    approx = gs.clustered_svd(A, 3, n_clusters=4, random_state=0, device=device)
    assert approx.dense_share == pytest.approx(1)
    assert_honest(A, approx)


def test_two_bipartite_communities(device):
    A = sp.block_diag([sp.kron([[0, 1.0], [1, 0]], np.ones((10, 10)))] * 2, format="lil")
    A[0, 20] = A[20, 0] = 1
    labels = gs.clustered_svd(A, 2, n_clusters=2, random_state=0, device=device).row_labels
    np.testing.assert_array_equal(labels == labels[0], np.arange(40) < 20)


def test_weights_decide_the_partition_of_a_complete_graph(device):
    groups = np.random.default_rng(0).permutation(60) % 3
    A = np.where(groups[:, None] == groups, -1.0, 0.01)
    for matrix in (A, np.hstack([A, A])):
        approx = gs.clustered_svd(matrix, 1, n_clusters=3, random_state=0, device=device)
        assert approx.relative_error < 1e-7


@pytest.mark.large
def test_one_seed_twice_on_100k_nodes(device):
    A = planted_graph(100_000, 400_000)
    first, second = (gs.clustered_svd(A, 3, random_state=5, device=device) for _ in range(2))
    np.testing.assert_array_equal(first @ np.ones(100_000), second @ np.ones(100_000))
    np.testing.assert_array_equal(
        *(gs.randomized_svd(A, 3, random_state=5, device=device).U for _ in range(2))
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"rank": [1, 2], "n_clusters": 3}, ValueError, r"shape \(3,\) or \(3, 3\)"),
        ({"rank": [1, -2], "n_clusters": 2}, ValueError, "negative"),
        ({"n_clusters": 35}, ValueError, r"n_clusters=35 .* \(34, 34\)"),
        ({"n_clusters": (1, 2, 3)}, ValueError, "a count or"),
        ({"n_clusters": 3, "labels": KARATE_LABELS}, ValueError, "not both"),
        ({"labels": KARATE_LABELS[1:]}, ValueError, r"one entry per row \(34\)"),
        ({"labels": KARATE_LABELS - 1}, ValueError, "got -1 to 1"),
        ({"labels": KARATE_LABELS / 2}, TypeError, "labels must be integers"),
        ({"threshold": 5}, ValueError, "threshold must be between 0 and 1"),
        ({"solver": "arpack"}, ValueError, "solver must be one of"),
        ({"partitioner": "graclus"}, ValueError, "partitioner must be one of"),
        ({"refine": -1}, ValueError, "refine must be at least 0"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        gs.clustered_svd(karate(), **{"rank": 2, **options})
