"""Holding out links, fitting weights to one half of their rows, and measuring on the other half."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..backends.structures import Array
from ..core.log import info
from .graph import BIPARTITE, LinkGraph, draw_folds, with_entries
from .likelihood import Examples, choose_weights
from .measures import hits_of, ndcgs, recalls
from .scoring import Network, Rows, Scorer
from .terms import CLUSTERED, DIRECTED_PATHS, POPULARITY, THREE_STEPS, Weights, term_names
from .tuning import TUNING

# Lists by most terms alone are better if they favour columns of lower degree, by this exponent.
_CANDIDATES_EXPONENT = -0.25


class Split(NamedTuple):
    """One way to hold out links. Every row that it names has a held-out link."""

    is_known: Array
    """The mask of the stored entries that are not held out."""
    held_out: Any
    fitting_rows: Array
    checking_rows: Array


class Trial(NamedTuple):
    """A split, and the network of its known links."""

    split: Split
    network: Network


class Measures(NamedTuple):
    """The recall and the NDCG of each checking row."""

    recall: Array
    ndcg: Array


def draw_splits(graph: LinkGraph, rng: np.random.Generator) -> list[Split]:
    """Return splits that hold out different links, as many as it takes to hold out enough."""
    folds = draw_folds(graph, rng)
    fold_size = max(graph.links.nnz / TUNING.folds, 1)
    splits = []
    for fold in range(min(math.ceil(TUNING.enough_held_out / fold_size), TUNING.most_splits)):
        held_out = with_entries(graph.links, folds == fold)
        rows = rng.permutation(np.flatnonzero(np.diff(held_out.indptr)))[: 2 * TUNING.most_rows]
        if len(rows) > 1 and held_out.nnz < graph.links.nnz:
            splits.append(Split(folds != fold, held_out, rows[::2], rows[1::2]))
    return splits


def measure(backend: Backend, trials: list[Trial], weights: Weights) -> Measures:
    """Return how well these weights rank the held-out links of the checking rows."""
    hits, counts = [], []
    for split, network in trials:
        ranked = _best(backend, network, split.checking_rows, weights, TUNING.list_length)
        held_out = split.held_out[split.checking_rows]
        hits.append(hits_of(held_out, ranked))
        counts.append(np.diff(held_out.indptr))
    joined = np.concatenate(hits), np.concatenate(counts)
    return Measures(recalls(*joined), ndcgs(*joined))


def fit_weights(backend: Backend, trials: list[Trial]) -> Weights | None:
    """Return the weights that best rank the fitting rows' links, or None if no term finds any.

    They are fitted on a few candidates for each row. The best links of the whole row then show
    whether those candidates were the ones that matter.
    """

    def lists(weights: Weights, count: int) -> list[Array]:
        return [
            _best(backend, network, split.fitting_rows, weights, count) for split, network in trials
        ]

    sources = [lists(*source) for source in _candidate_sources(trials[0].network.graph.kind)]
    for _ in range(TUNING.most_fits):
        candidates = [_distinct(np.hstack(parts)) for parts in zip(*sources, strict=True)]
        examples = _examples(backend, trials, candidates)
        if examples is None:
            return None
        weights = choose_weights(examples)
        sources.append(lists(weights, TUNING.candidates))
        best = [ranked[:, : TUNING.list_length] for ranked in sources[-1]]
        outsiders = np.concatenate(list(map(_are_outsiders, best, candidates))).mean()
        info("links: %.1f%% of the fitted model's links were not candidates", 100 * outsiders)
        if outsiders <= TUNING.most_outsiders:
            break
    return weights


def _candidate_sources(kind: str) -> Iterator[tuple[Weights, int]]:
    """Yield the scores whose best columns are the first candidates, and how many each offers."""
    if kind != BIPARTITE:
        # The plain paths all reach the same columns, so one of them stands for the three.
        directed = [name for name in term_names(kind) if name in DIRECTED_PATHS]
        yield Weights(dict.fromkeys(["resource allocation", *directed], 1.0)), TUNING.candidates
    yield Weights(dict.fromkeys(THREE_STEPS, 1.0), _CANDIDATES_EXPONENT), TUNING.candidates
    yield Weights({next(iter(CLUSTERED)): 1.0}, _CANDIDATES_EXPONENT), TUNING.candidates // 2
    yield Weights({POPULARITY: 1.0}), TUNING.list_length


def _best(backend: Backend, network: Network, rows: Array, weights: Weights, count: int) -> Array:
    """Return the rows' best columns, with -1 in place of any whose score is not positive."""
    count = min(count, network.graph.shape[1])
    scorer = Scorer(backend, network, weights)
    columns, scores = scorer.top_links(backend, Rows.of(network.graph, rows), count)
    return np.where(scores > 0, columns, -1)


def _distinct(columns: Array) -> Array:
    """Return each row's columns, with -1 in place of repeats."""
    columns = np.sort(columns, axis=1)
    columns[:, 1:][columns[:, 1:] == columns[:, :-1]] = -1
    return columns


def _are_outsiders(best: Array, candidates: Array) -> Array:
    return ((best[:, :, None] != candidates[:, None]).all(axis=2) & (best >= 0)).ravel()


def _examples(backend: Backend, trials: list[Trial], candidates: list[Array]) -> Examples | None:
    """Return every term's value for the candidates of the rows that have a hit, if any has."""
    names = term_names(trials[0].network.graph.kind)
    parts = []
    for (split, network), columns in zip(trials, candidates, strict=True):
        hits = hits_of(split.held_out[split.fitting_rows], columns)
        useful = hits.any(axis=1)
        rows = Rows.of(network.graph, split.fitting_rows[useful])
        listed = columns[useful] >= 0
        pairs = np.nonzero(listed)[0], columns[useful][listed]
        values = [
            Scorer(backend, network, Weights({name: 1.0})).entries(backend, rows, *pairs)
            for name in names
        ]
        log_degrees = np.log(np.maximum(network.graph.in_degrees[pairs[1]], 1))
        parts.append([*values, log_degrees, hits[useful][listed], listed.sum(axis=1)])
    *values, log_degrees, hits, sizes = map(np.concatenate, zip(*parts, strict=True))
    if not len(hits):
        return None
    return Examples(dict(zip(names, values, strict=True)), log_degrees, hits, sizes)
