"""The tuning values of link prediction."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LinkTuning:
    # Validation.
    folds: int = 10
    """One link in this many is held out at a time, as is usual in the field."""
    most_splits: int = 6
    """A small graph is split up to this many times, since one split holds out too few links."""
    enough_held_out: int = 6000
    """Once so many held-out links take part, more of them hardly change the weights."""
    most_rows: int = 2000
    """At most this many rows of a split choose the weights, and as many others check them."""
    list_length: int = 10
    """Validation measures recall and NDCG in lists of this length."""
    standard_errors: float = 2.0
    """A baseline wins with a lead this large. The best of several often leads by one by chance."""

    # Choosing the weights.
    candidates: int = 50
    """Each kind of term offers so many candidates for a row. The weights learn to rank those."""
    most_outsiders: float = 0.05
    """If a larger share of the model's best links were not candidates, the fit is repeated."""
    most_fits: int = 3
    """The candidates are enlarged for no more than this many fits."""
    least_gain: float = 0.002
    """A costly kind of term stays if it adds this much to a held-out link's log-likelihood."""
    prior_deviation: float = 3.0
    """The prior's standard deviation for a weight's logarithm, which steadies tiny graphs."""
    score_floor: float = 1e-3
    """The likelihood adds this share of a typical best score to all, so that none is zero."""
    tie_breaker: float = 1e-9
    """A plain baseline that is chosen orders its zeros by popularity, with this weight."""

    # The clustered terms.
    regularization: float = 0.5
    """So many times the mean degree is added to each, or small components would take the rank."""
    most_coordinates: int = 512
    """The clusters' ranks add up to at most this. Twice as many found no more links."""

    # Paths of three steps in a graph.
    paths_per_row: int = 2**12
    """If a row has more paths than this on average, they avoid the largest hubs."""
    free_paths: int = 2**32
    """A graph keeps this many paths in any case, as they take only seconds."""
    rows_per_pass: int = 8
    """One pass over all links serves about this many rows, which bounds the work of their paths."""

    # Scoring.
    chunk_rows: int = 8192
    """Rows are scored in chunks of this many, whose coordinates take at most 16 MB by default."""


TUNING = LinkTuning()
