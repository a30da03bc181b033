"""Recall and NDCG at n."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import ndcg_score

from gpusketch.metrics import ndcg_at_n, recall_at_n

HELD_OUT = sp.csr_array([[0, 5, 0, 1], [0, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 2]])
RANKED = [[2, 1], [0, 1], [2, 0], [-1, -1]]


def test_worked_values():
    second = 1 / np.log2(3)
    assert recall_at_n(HELD_OUT, RANKED) == pytest.approx((1 / 2 + 2 / 3 + 0) / 3)
    assert recall_at_n(HELD_OUT.toarray(), RANKED, 1) == pytest.approx(1 / 9)
    assert ndcg_at_n(HELD_OUT, RANKED) == pytest.approx((second / (1 + second) + 1 + 0) / 3)


@pytest.mark.parametrize("n", [1, 5, 40])
def test_ndcg_is_scikit_learns(n):
    rng = np.random.default_rng(0)
    truth, scores = rng.random((50, 40)) < 0.3, rng.random((50, 40))
    expected = ndcg_score(truth, scores, k=n)
    assert ndcg_at_n(truth, np.argsort(-scores), n) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0 * HELD_OUT, RANKED), ValueError, "no links"),
        ((HELD_OUT, RANKED[:2]), ValueError, r"held_out\[rows\]"),
        ((HELD_OUT, RANKED, 3), ValueError, "n=3 is more than the 2"),
        ((HELD_OUT, np.ones((4, 2))), TypeError, "column numbers"),
        ((HELD_OUT, np.ones((4, 2), int)), ValueError, "twice"),
        ((HELD_OUT, np.full((4, 1), 4)), ValueError, "between -1 and 3"),
        ((HELD_OUT, (np.array(RANKED), np.ones((4, 2)))), TypeError, "only the columns"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        recall_at_n(*arguments)
