import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import gpusketch as gs
from gpusketch import bounds
from gpusketch.backends import sequential
from gpusketch.backends.chunked import ChunkedBackend
from gpusketch.data.sources import disk
from gpusketch.sketch.streaming import Stream

from ..checks import assert_close, assert_orthonormal, dense, eps, random_sparse
from ..datasets import karate, with_spectrum
from .test_randomized_svd import assert_factors

DECAYING = with_spectrum(120, 150, 0.7 ** np.arange(60)) * np.linspace(0.2, 2, 150)
axes = pytest.mark.parametrize("axis", ["columns", "rows"])


def source_of(A, size=500, seed=0):
    entries = sp.coo_array(A)
    order = np.random.default_rng(seed).permutation(entries.nnz)
    parts = np.split(order, range(size, entries.nnz, size))
    return lambda: ((entries.row[part], entries.col[part], entries.data[part]) for part in parts)


def test_one_sample_for_every_back_end_and_storage(device, dtype):
    A = random_sparse(50, 70, 0.2, dtype).toarray()
    expected = gs.sample_columns(A, 60, random_state=3, device="numpy")
    chances = (
        np.square(A[:, expected.indices], dtype=float).sum(axis=0) / np.square(A, dtype=float).sum()
    )
    assert (expected.counts.sum(), expected.counts.max() > 1) == (60, True)
    assert_close(expected.scales, np.sqrt(expected.counts / (60 * chances)), 1e-10)
    for form in (np.asarray, np.asfortranarray, sp.csr_array):
        columns = gs.sample_columns(form(A), 60, random_state=3, device=device)
        rows = gs.sample_rows(form(A.T), 60, random_state=3, device=device)
        for sample, matrix in ((columns, columns.matrix), (rows, rows.matrix.T)):
            np.testing.assert_array_equal(sample.indices, expected.indices)
            assert (matrix.dtype, sp.issparse(matrix)) == (dtype, form is sp.csr_array)
            assert_close(dense(matrix), A[:, expected.indices] * expected.scales, 4 * eps(dtype))


def _with_last_row(A, factor):
    A[-1] *= factor
    return A


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        (lambda A: A, 1),
        (lambda A: _with_last_row(A, 1e6), 2),
        (
            lambda A: (
                A * (np.arange(len(A)) % 3 == 1)[:, None] * (np.arange(len(A)) > 4000)[:, None]
            ),
            2,
        ),
        (lambda A: A * np.float32(1e30), 2),
        (lambda A: A * 0, 1),
    ],
    ids=["even", "one huge row", "zeros first", "rescaled", "zeros"],
)
@pytest.mark.parametrize("sample", [gs.sample_rows, gs.sample_columns])
def test_a_guess_at_the_norm_saves_a_pass_or_changes_nothing(
    sample, change, passes, tmp_path, monkeypatch
):
    A = change(np.random.default_rng(0).standard_normal((4200, 40), np.float32))
    expected = sample(A, 50, random_state=0, device="numpy")
    np.save(tmp_path / "A.npy", A)
    monkeypatch.setattr(sequential, "CHUNK_BYTES", A.nbytes // 5)
    calls = []
    for name in ("squared_norms", "squared_norms_and_sum"):
        method = getattr(ChunkedBackend, name)
        counted = lambda *given, method=method: calls.append(1) or method(*given)  # noqa: E731
        monkeypatch.setattr(ChunkedBackend, name, counted)
    found = sample(np.load(tmp_path / "A.npy", "r"), 50, random_state=0, device="cpu")
    assert len(calls) == passes
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_array_equal(found.scales, expected.scales)


@pytest.mark.parametrize("fault", [np.nan, -np.nan, np.inf])
@pytest.mark.parametrize("row", [0, -1])
def test_a_guess_at_the_norm_lets_no_bad_entry_pass(fault, row):
    A = np.ones((3000, 1000), np.float32)
    A[row, 7] = fault
    with pytest.raises(ValueError, match=r"A contains (NaN|infinity)"):
        gs.sampled_svd(A, 2, device="cpu")


def test_draws_follow_the_squared_norms_or_the_callers_weights(device):
    A = np.diag(np.sqrt([1.0, 2, 0, 3, 4]))
    for given, chances in (
        (None, [0.1, 0.2, 0.3, 0.4]),
        ([5, 1, 0, 1, 1], [0.625, 0.125, 0.125, 0.125]),
    ):
        sample = gs.sample_columns(A, 20000, probabilities=given, random_state=0, device=device)
        assert sample.indices.tolist() == [0, 1, 3, 4]
        assert stats.chisquare(sample.counts, 20000 * np.array(chances)).pvalue > 1e-3


@pytest.mark.parametrize("given", [False, True])
def test_a_light_tail_after_a_huge_float32_weight(device, given):
    weights = np.float32([2**24, 0, *[1] * 4096])
    options = {"probabilities": weights if given else None, "random_state": 0, "device": device}
    sample = gs.sample_columns(np.sqrt(weights)[None], 200_000, **options)
    assert 1 not in sample.indices
    assert stats.binomtest(int(sample.counts[1:].sum()), 200_000, 1 / 4097).pvalue > 1e-3


@pytest.mark.parametrize("size", [1, 3, 100])
def test_reservoirs_follow_the_squared_norms(size):
    A = np.sqrt(np.diag([1.0, 2, 0, 3, 4]) + np.eye(5, k=3))
    chances = np.square(A).sum(axis=0)[[0, 1, 3, 4]] / 12
    C = Stream(source_of(A, size), None).sample(1, 20000, np.random.default_rng(0))
    counts = np.round((C * C).sum(axis=0) / 12 * 20000)
    assert stats.chisquare(counts, 20000 * chances).pvalue > 1e-3


@pytest.mark.parametrize("streamed", [False, True])
def test_lemma_5_and_6_and_theorem_3(streamed):
    A, c, k = DECAYING[:30, :60], 25, 3
    energy, gram, optimal = np.square(A).sum(), A @ A.T, np.square(np.linalg.svd(A)[1][k:]).sum()
    errors = []
    for seed in range(400):
        if streamed:
            C = Stream(source_of(A), None).sample(1, c, np.random.default_rng(seed)).toarray()
        else:
            C = gs.sample_columns(A, c, random_state=seed).matrix
        errors.append(np.square(gram - C @ C.T).sum())
    assert abs(np.mean(errors) - (energy**2 - np.square(gram).sum()) / c) < 3 * stats.sem(errors)
    assert np.sqrt(max(errors)) <= bounds.sampled_gram_error(c, 0.5) * energy
    for seed in range(20):
        H = gs.sampled_svd(source_of(A) if streamed else A, k, n_samples=c, random_state=seed).U
        excess = np.square(A - H @ (H.T @ A)).sum() - optimal
        assert 0 <= excess <= bounds.sampled_excess(k, c, 0.5) * energy


def test_two_passes_give_the_svd_of_the_sample(device):
    C = gs.sample_columns(DECAYING, 40, random_state=0).matrix
    U, s, Vt = result = gs.sampled_svd(
        DECAYING, 4, n_samples=40, passes=2, random_state=0, device=device
    )
    assert (Vt, result.relative_error) == (None, None)
    assert_close(s, np.linalg.svd(C)[1][:4], 1e-12)
    assert_close(np.linalg.norm(C.T @ U, axis=0), s, 1e-12)
    projected = gs.sampled_svd(DECAYING, 4, n_samples=40, random_state=0, device=device)
    assert_close(projected.U * projected.s @ projected.Vt, U @ U.T @ DECAYING, 1e-12)


@axes
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, source_of])
def test_more_passes_lower_the_error(device, dtype, axis, form):
    A = DECAYING[:50, :60].astype(dtype)
    runs = [
        gs.sampled_svd(
            form(A), 4, n_samples=8, axis=axis, passes=passes, random_state=0, device=device
        )
        for passes in (3, 4, 7)
    ]
    for run in runs:
        assert run.U.dtype == run.s.dtype == dtype
        assert_factors(A, run)
    optimal = gs.randomized_svd(A, 4, device="numpy").relative_error
    assert runs[0].relative_error > runs[1].relative_error > runs[2].relative_error
    assert runs[2].relative_error == pytest.approx(optimal, rel=1e-3)


@pytest.mark.parametrize("form", [np.asarray, lambda A: source_of(A, 9000)])
def test_the_sample_grows_until_the_error_is_met(form):
    optimal = gs.randomized_svd(DECAYING, 4).relative_error
    assert (
        gs.sampled_svd(form(DECAYING), 4, n_samples=16, passes=3, random_state=0).relative_error
        > 1.02 * optimal
    )
    result = gs.sampled_svd(form(DECAYING), 4, tol=1.02 * optimal, random_state=0)
    assert (result.converged, result.relative_error <= 1.02 * optimal) == (True, True)
    with pytest.warns(gs.ConvergenceWarning, match="Rank 4 may not allow less"):
        assert not gs.sampled_svd(form(DECAYING), 4, tol=0.9 * optimal, random_state=0).converged


@axes
@pytest.mark.parametrize("ones", [5, 0])
def test_rank_below_k(device, axis, ones):
    A = np.zeros((100, 300), np.float32)
    A[range(ones), range(ones)] = 1
    result = gs.sampled_svd(A, 6, axis=axis, random_state=0, device=device)
    np.testing.assert_allclose(result.s, [1] * ones + [0] * (6 - ones), atol=1e-6)
    assert_factors(A, result)
    streamed = gs.sampled_svd(
        source_of(A), 6, axis=axis, shape=A.shape, random_state=0, device=device
    )
    assert_orthonormal(streamed.U if axis == "columns" else streamed.Vt.T)


@pytest.mark.parametrize("form", [np.asarray, lambda A: source_of(A, 9000)])
@pytest.mark.parametrize(("dtype", "power"), [("f4", 60), ("f4", -70), ("f8", 900)])
def test_results_scale_with_the_input(form, dtype, power):
    plain, scaled = (
        gs.sampled_svd(form(np.ldexp(DECAYING.astype(dtype), p)), 3, passes=4, random_state=0)
        for p in (0, power)
    )
    assert_close(np.ldexp(scaled.s, -power), plain.s, 1e-5)


def test_a_source_is_read_twice_and_repeated_pairs_add_up():
    calls, source = [], source_of(DECAYING, 9000)
    gs.sampled_svd(lambda: calls.append(1) or source(), 3)
    assert len(calls) == 2
    doubled = gs.sampled_svd(lambda: [*source(), *source()], 3, passes=8, random_state=0)
    assert_close(doubled.s, 2 * np.linalg.svd(DECAYING)[1][:3], 1e-4)
    assert doubled.relative_error is None


def test_bad_sources():
    once, good = source_of(DECAYING)(), ([0, 1], [0, 1], [1.0, 2.0])
    drifting = iter([[good], [([0, 1], [0, 1], [2.0, 1.0])]])
    growing = iter([[good], [([0, 5], [0, 1], [1.0, 2.0])]])
    for source, error, message in [
        (source_of(DECAYING)(), TypeError, "cannot be read twice"),
        (lambda: once, ValueError, "cannot be read twice"),
        (lambda: next(drifting), ValueError, "changed between passes"),
        (lambda: next(growing), ValueError, "changed between passes"),
        (list, ValueError, "no entries"),
        (lambda: [good[:2]], TypeError, r"must be \(rows, columns, values\)"),
        (lambda: [([0], [0, 1], [1.0])], ValueError, "arrays of shapes"),
        (lambda: [([-1], [0], [1.0])], ValueError, "negative index"),
        (lambda: [([0.5], [0], [1.0])], TypeError, "must be integers"),
        (lambda: [good, ([0], [0], [np.nan])], ValueError, "Chunk 1 of the source contains NaN"),
    ]:
        with pytest.raises(error, match=message):
            gs.sampled_svd(source, 1)


@pytest.mark.parametrize(("stored", "scale"), [("f8", 1), ("i2", 1), (">f4", 1e20)])
def test_memory_mapped_arrays_go_through_in_chunks(device, tmp_path, monkeypatch, stored, scale):
    A = (1e3 * scale * DECAYING).astype(stored)
    np.save(tmp_path / "A.npy", A)
    on_disk, options = (
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        {"random_state": 0, "device": device},
    )
    monkeypatch.setattr(sequential, "CHUNK_BYTES", 30_000)
    converted, convert = [], disk.as_floats
    monkeypatch.setattr(
        disk,
        "as_floats",
        lambda chunk, name: converted.append(len(chunk)) or convert(chunk, name),
    )
    np.testing.assert_array_equal(
        *(gs.sparsify(form, 0.1, **options).toarray() for form in (on_disk, A))
    )
    for routine in (
        lambda form: gs.randomized_svd(form, 3, center=True, **options),
        lambda form: gs.sampled_svd(form, 3, **options),
        lambda form: gs.sampled_svd(form, 3, axis="rows", **options),
    ):
        for ours, expected in zip(routine(on_disk), routine(A), strict=True):
            assert_close(ours, expected, 1e-4)
    assert 0 < max(converted) <= 50


def test_sampled_estimator(device):
    model = gs.TruncatedSVD(3, algorithm="sampled", n_samples=30, random_state=0, device=device)
    expected = gs.sampled_svd(DECAYING, 3, n_samples=30, axis="rows", random_state=0)
    assert_close(model.fit_transform(DECAYING), DECAYING @ expected.Vt.T, 1e-10)


def test_generalized_clusters(device):
    clusters = gs.generalized_clusters(karate(), 2, random_state=0, device=device)
    assert_orthonormal(clusters.intensities)
    assert_close(clusters.weights, np.linalg.norm(karate() @ clusters.intensities, axis=0), 1e-12)
    # The club's two leaders head the heaviest cluster, and the second sets one against the other.
    assert clusters.top_members(2).tolist() == [[33, 0], [0, 1]]
    assert gs.generalized_clusters(gs.sampled_svd(karate(), 3), 2).intensities.shape == (34, 2)
