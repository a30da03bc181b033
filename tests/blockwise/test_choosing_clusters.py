"""Choosing the number of clusters, and moving nodes between them."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import gpusketch as gs
from examples.planted_graph import planted_graph
from gpusketch.blockwise import counts
from gpusketch.blockwise.tuning import TUNING

from ..checks import assert_close
from ..datasets import condmat, karate
from ..tuning import retune

seeded = partial(gs.clustered_svd, random_state=0)


def true_error(A, approx):
    return np.linalg.norm(A.toarray() - approx.toarray()) / np.linalg.norm(A.data)


def test_the_karate_club_is_near_the_papers_error():
    results = [gs.clustered_svd(karate(), 3, n_clusters=3, random_state=s) for s in range(21)]
    assert np.median([true_error(karate(), result) for result in results]) <= 0.54
    assert max(result.n_floats for result in results) <= 138


@pytest.mark.parametrize("kind", ["symmetric", "directed", "rectangular"])
def test_moves_lower_the_error_in_no_more_floats(device, kind, monkeypatch):
    A = planted_graph(120, 900, community_size=30, inside=0.6)
    A = {"symmetric": A.maximum(A.T), "directed": A, "rectangular": A[:90]}[kind]
    moved, on_host = (seeded(A, 2, n_clusters=5, device=name) for name in (device, "numpy"))
    retune(monkeypatch, TUNING, most_round_work=0)
    plain = seeded(A, 2, n_clusters=5)
    assert true_error(A, moved) == pytest.approx(moved.relative_error, abs=1e-5)
    assert moved.relative_error < plain.relative_error - 0.003
    assert moved.n_floats <= plain.n_floats
    assert set(moved.row_labels) == set(moved.col_labels) == set(range(5))
    np.testing.assert_array_equal(moved.row_labels, on_host.row_labels)


def test_many_clusters_give_the_true_error_and_diagonal_blocks(device):
    """Here the core is computed again after the bases turn."""
    A = planted_graph(300, 900, community_size=15)
    approx = seeded(A, 8, labels=np.arange(300) % 20, refine=1, device=device)
    U, S, V = approx.factors()
    assert_close(S, (U.T @ A @ V).toarray(), 1e-5)
    assert true_error(A, approx) == pytest.approx(approx.relative_error, abs=1e-5)


def test_a_clear_winner_needs_no_full_attempt(monkeypatch):
    memory = seeded(condmat(), 50).n_floats
    monkeypatch.setattr(counts.Attempts, "in_full", None)
    chosen = seeded(condmat(), memory=memory, n_clusters="auto")
    assert (chosen.relative_error <= 0.756, chosen.n_floats <= memory) == (True, True)


@pytest.mark.parametrize("option", [{}, {"refine": 2}, {"solver": "exact"}, {"oversampling": 3}])
def test_a_chosen_count_honours_the_other_options(device, option, monkeypatch):
    retune(monkeypatch, TUNING, most_round_work=0)
    A = planted_graph(300, 3000, community_size=5, inside=0.95)
    A = sp.csr_array(A + A.T)
    chosen = seeded(A, memory=1000, n_clusters="auto", device=device, **option)
    alone = seeded(A, memory=1000, n_clusters=len(chosen.row_ranks), **option)
    assert chosen.n_floats <= 1000
    assert chosen.relative_error < seeded(A, memory=1000, **option).relative_error
    assert true_error(A, chosen) == pytest.approx(chosen.relative_error, abs=1e-5)
    assert chosen.relative_error == pytest.approx(alone.relative_error, abs=1e-3)


def test_a_budget_that_few_counts_or_none_can_meet():
    assert 0 < seeded(karate(), memory=20, n_clusters="auto").n_floats <= 20
    with pytest.raises(ValueError, match="memory=1 cannot hold"):
        seeded(karate(), memory=1, n_clusters="auto")
    assert seeded(sp.csr_array((9, 9)), memory=30, n_clusters="auto").relative_error == 0
