"""Recall and NDCG of ranked lists of columns, row by row, on the host."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.structures import Array
from ..data.convert import rows_of


def hits_of(held_out: Any, ranked: Array) -> Array:
    """Return which of the ranked columns are stored in their row of a canonical CSR matrix."""
    width = np.int64(held_out.shape[1])
    stored = np.append(rows_of(held_out) * width + held_out.indices, np.iinfo(np.int64).max)
    wanted = np.arange(len(ranked))[:, None] * width + ranked
    return (stored[np.searchsorted(stored, wanted)] == wanted) & (ranked >= 0)


def recalls(hits: Array, counts: Array) -> Array:
    """Return the share of each row's `counts` held-out links that are hits."""
    return hits.sum(axis=1) / counts


def ndcgs(hits: Array, counts: Array) -> Array:
    """Return each row's discounted hits, over those of a list that begins with all its links."""
    discounts = 1 / np.log2(np.arange(2, hits.shape[1] + 2))
    return hits @ discounts / discounts.cumsum()[np.minimum(counts, len(discounts)) - 1]
