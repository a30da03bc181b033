"""Measures of ranked lists of links, such as those of `top_links`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array
from ..core.options import check_int
from ..data.convert import as_csr, unwrap
from ..links.graph import with_entries
from ..links.measures import hits_of, ndcgs, recalls
from ._arguments import host_matrix


def recall_at_n(held_out: Any, ranked: Any, n: int | None = None) -> float:
    """Return the mean over rows of the share of their held-out links among their first n columns.

    `held_out` is a matrix whose non-zeros are the true links. `ranked` has a list of columns for
    each of its rows, best first, with -1 in an empty place. By default n is the lists' length.
    Rows without held-out links do not count.
    """
    return float(recalls(*_hits_and_counts(held_out, ranked, n)).mean())


def ndcg_at_n(held_out: Any, ranked: Any, n: int | None = None) -> float:
    """Return the mean normalised discounted cumulative gain. The arguments are `recall_at_n`'s.

    A held-out link in place t, from 1, gains 1 / log2(t + 1), whatever its weight. A row's gain is
    divided by the most that a list of n columns could gain.
    """
    return float(ndcgs(*_hits_and_counts(held_out, ranked, n)).mean())


def _hits_and_counts(held_out: Any, ranked: Any, n: int | None) -> tuple[Array, Array]:
    """Return the hits and the numbers of held-out links, of the rows that have such links."""
    held_out = as_csr(host_matrix(held_out, "held_out"))
    held_out = with_entries(held_out, held_out.data != 0)
    if not held_out.nnz:
        raise ValueError("held_out has no links, so there is nothing to find.")
    ranked = _checked_lists(ranked, held_out.shape)
    if n is not None and check_int("n", n, 1) > ranked.shape[1] < held_out.shape[1]:
        raise ValueError(f"n={n} is more than the {ranked.shape[1]} columns ranked for each row.")
    counts = np.diff(held_out.indptr)
    return hits_of(held_out, ranked[:, :n])[counts > 0], counts[counts > 0]


def _checked_lists(ranked: Any, shape: tuple[int, int]) -> Array:
    if isinstance(ranked, tuple) and len(ranked) == 2 and np.ndim(ranked[0]) == 2:
        raise TypeError("ranked must be only the columns, the first of top_links' two results.")
    ranked = np.asarray(unwrap(to_host(ranked), "ranked"))
    if ranked.dtype.kind not in "iu":
        raise TypeError(f"ranked must hold column numbers; got {ranked.dtype} values.")
    if ranked.ndim != 2 or len(ranked) != shape[0] or not ranked.size:
        raise ValueError(
            f"ranked must have a list for each of held_out's {shape[0]} rows; got shape "
            f"{ranked.shape}. For lists of only some rows, pass held_out[rows]."
        )
    if ranked.min() < -1 or ranked.max() >= shape[1]:
        raise ValueError(
            f"ranked must lie between -1 and {shape[1] - 1}; got {ranked.min()} to {ranked.max()}."
        )
    ordered = np.sort(ranked, axis=1)
    if ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any():
        raise ValueError("ranked lists a column twice in one row, which would count a link twice.")
    return ranked.astype(np.int64, copy=False)
