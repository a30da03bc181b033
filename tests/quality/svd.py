"""The SVDs and PCA beside LAPACK in float64."""

import itertools
from functools import partial

import numpy as np
import scipy.sparse as sp

import gpusketch as gs

from ..checks import dense, eps
from ..datasets import with_spectrum
from . import points
from .family import Family, Verdict, with_warnings, worst

SEEDS, DEFAULT_TOL, ROUNDINGS = range(4), 0.05, 20
LEAST_COSINE, APART = 0.99, 0.01
# Of PCA's singular values.
VALUE_TOL = 0.01
# The share of a family's runs that may stop short and warn.
MOST_UNCONVERGED = 0.05


def true_values(A, center):
    if sp.issparse(A) and A.nnz == np.count_nonzero(A.diagonal()):
        return np.sort(np.abs(A.diagonal().astype(np.float64)))[::-1]
    A = dense(A).astype(np.float64)
    return np.linalg.svd(A - center * A.mean(axis=0), compute_uv=False)


def judge_values(A, ranks, tols, center=False, roundings=ROUNDINGS):
    """What is called converged must be right. What is not must be warned of, and be rare."""
    truth, verdicts, unconverged = true_values(A, center), [], []
    for k, tol, seed in itertools.product(ranks, tols, SEEDS):
        options = {"tol": tol, "center": center, "random_state": seed}
        if seed % 2:
            model, warned = with_warnings(partial(gs.TruncatedSVD(k, **options).fit, A))
            values, converged = model.singular_values_, not warned
        else:
            result, warned = with_warnings(partial(gs.randomized_svd, A, k, **options))
            values, converged = result.s, result.converged
        allowed = np.maximum((tol or DEFAULT_TOL) * truth[:k], roundings * eps(A.dtype) * truth[0])
        strain = (np.abs(values - truth[:k]) / np.maximum(allowed, 1e-300)).max()
        if converged:
            verdicts.append(Verdict(strain, f"{k=}, {tol=}: {strain:.2f} of the allowed error"))
        elif "did not reach" in warned:
            unconverged.append(f"{k=}, {tol=}")
        else:
            verdicts.append(Verdict(np.inf, f"{k=}, {tol=}: unconverged, and warned of {warned!r}"))
    runs = len(verdicts) + len(unconverged)
    verdicts.append(Verdict(len(unconverged) / runs / MOST_UNCONVERGED, "; ".join(unconverged)))
    strain, text = worst(verdicts)
    return Verdict(strain, f"{text}; {len(unconverged)} of {runs} runs did not converge")


def judge_components(X, k):
    wide = dense(X).astype(np.float64)
    _, values, truth = np.linalg.svd(wide - wide.mean(axis=0), full_matrices=False)
    gaps = np.r_[np.inf, -np.diff(values) / values[:-1], np.inf]
    distinct = (np.minimum(gaps[:-1], gaps[1:]) >= APART) & (
        values > 100 * eps(X.dtype) * values[0]
    )
    allowed = np.maximum(VALUE_TOL * values[:k], ROUNDINGS * eps(X.dtype) * values[0])
    verdicts = []
    for seed in SEEDS:
        kind = gs.PCA if seed % 2 else partial(gs.TruncatedSVD, center=True)
        model, warned = with_warnings(partial(kind(k, random_state=seed).fit, X))
        cosines = np.abs((model.components_ * truth[:k]).sum(axis=1))
        least = cosines[distinct[:k]].min(initial=1)
        text = f"least cosine {least:.4f} among {distinct[:k].sum()} distinct components"
        verdicts.append(Verdict((1 - least) / (1 - LEAST_COSINE), text))
        # Where no component stands apart, only the values can show a fault.
        strain = (np.abs(model.singular_values_ - values[:k]) / allowed).max()
        verdicts.append(Verdict(strain, f"a value has {strain:.2f} of the allowed error"))
        if warned:
            verdicts.append(Verdict(np.inf, warned))
    return worst(verdicts)


def spectra(n, dtype):
    steps, decades = np.arange(n), -np.log10(eps(dtype))
    bulk = np.linspace(1, 0.95, n)
    yield "flat", np.linspace(1, 0.5, n)
    yield "slow", (steps + 1) ** -0.25
    yield "graded", np.maximum(10 ** (-decades * steps / 25), 10**-decades / (steps + 1))
    for height, count in [(1.03, 1), (1.1, 1), (1.1, 8), (1.3, 3), (2, 25), (1e3, 1), (1e5, 4)]:
        yield f"{count} at {height:g} over a bulk", np.where(steps < count, height, bulk)
    yield "a spike, then one at 1.12", np.r_[5, 1.12, bulk[2:]]
    yield "equal in sevens", (steps // 7 + 1) ** -0.3
    yield "equal in forties", 0.9 ** (steps // 40) + 1e-3
    yield "rank 12", 1.0 * (steps < 12)


def tables(rng, m, n, dtype):
    """Columns of falling size, with a fault of real tables each."""
    A, huge = rng.standard_normal((m, n)) / np.sqrt(np.arange(1, n + 1)), eps(dtype) ** -0.85
    yield "one large column", A * np.r_[huge, np.ones(n - 1)]
    yield "one large row", A * np.r_[huge, np.ones(m - 1)][:, None]
    yield "three sizes of column", A * np.r_[huge, huge, [huge**0.5] * 3, np.ones(n - 5)]
    yield "unscaled columns", A * huge ** rng.random(n) ** 8
    yield "a time stamp", np.c_[A, np.full(m, 1.7e9)]
    yield "offset columns", A + huge**0.8 * rng.random(n)
    yield "Gaussian", rng.standard_normal((m, n))
    yield "heavy tails", rng.standard_t(2, (m, n))


def families():
    values = partial(Family, "randomized_svd, TruncatedSVD", judge=judge_values)
    components = partial(Family, "PCA", judge=judge_components)
    for dtype in (np.float32, np.float64):
        kind, tols = dtype.__name__, [None, 0.01, 1e-4 if dtype is np.float32 else 1e-8]
        for name, _ in spectra(50, dtype):

            def diagonal(rng, name=name, dtype=dtype, n=100_000, tols=tols[:2]):
                entries = rng.permutation(dict(spectra(n, dtype))[name]).astype(dtype)
                return sp.diags_array(entries).tocsr(), [1, 10], tols

            def rotated(rng, name=name, dtype=dtype, tols=tols):
                entries = dict(spectra(600, dtype))[name]
                return with_spectrum(900, 600, entries, dtype, rng), [1, 5, 30], tols

            quick = dtype is np.float32 and name.startswith(("1 at 1.1", "graded", "4 at"))
            yield values(f"{kind} diagonal, {name}", diagonal, quick=quick and "1.1" in name)
            yield values(f"{kind} rotated, {name}", rotated, quick=quick or name == "graded")
        shapes = [(700, 300), (200, 900), (5000, 40), (6000, 500)]
        for (m, n), (name, _) in itertools.product(
            shapes, tables(np.random.default_rng(), 9, 9, dtype)
        ):
            for form in [np.asarray, sp.csr_array][: 1 + (m == 700)]:

                def table(rng, name=name, shape=(m, n, dtype), form=form):
                    return form(dict(tables(rng, *shape))[name].astype(shape[2]))

                label = f"{kind} {'sparse ' * (form is sp.csr_array)}{m} x {n}, {name}"
                quick = m == 700 and dtype is np.float32
                # Scaled rows and columns fix small values far below the rounding of the largest.
                roundings = 0 if "large" in name or "sizes" in name else ROUNDINGS
                for center in (False, True):
                    yield values(
                        label + ", centred" * center,
                        lambda rng, table=table, rest=(center, roundings): (
                            table(rng),
                            [10],
                            [None],
                            *rest,
                        ),
                        quick=quick,
                    )
                yield components(label, lambda rng, table=table: (table(rng), 10), quick=quick)
    for name, make in {
        "counts": lambda rng: points.counts(rng, 4000, 1500, 20, 80, 0.2),
        "text": lambda rng: points.text(rng, 4000, 1500, 20, 80, 0.2),
        "blobs": lambda rng: points.blobs(rng, 3000, 1000, 40, 4, "zipf"),
    }.items():
        yield values(name, lambda rng, make=make: (make(rng)[0], [2, 50], [None, 1e-3]))
        yield components(name, lambda rng, make=make: (make(rng)[0], 50))
