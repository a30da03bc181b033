"""The steps of fitting a link predictor, in order."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.log import info, stage
from ..core.options import warn
from ..data.jobs import Job
from .graph import BIPARTITE, LinkGraph, link_graph, with_entries
from .scoring import network_of
from .smoothing import Smoother, fit_smoother
from .terms import CLUSTERED, POPULARITY, Weights, baselines
from .tuning import TUNING
from .validation import Measures, Split, Trial, draw_splits, fit_weights, measure

OURS = "LinkPredictor"


class LinkOptions(NamedTuple):
    rank: int
    n_clusters: int | None
    weighted: bool | None
    """None leaves the choice to validation."""


class Choice(NamedTuple):
    """A way to score links, and how it did on the checking rows."""

    weights: Weights
    weighted: bool
    measures: Measures


class FittedLinks(NamedTuple):
    graph: LinkGraph
    weights: Weights
    weighted: bool
    smoother: Smoother | None
    validation: dict[str, dict[str, float]]


def fit_links(job: Job, links: Any, kind: str, options: LinkOptions) -> FittedLinks:
    """Return the model of a CSR matrix on the host that has links, but no loops."""
    graphs = {flag: link_graph(links, kind, weighted=flag) for flag in _weightings(links, options)}
    splits = draw_splits(next(iter(graphs.values())), job.streams.host_generator())
    info("links: %s, %s, %d links stored; %d splits", kind, links.shape, links.nnz, len(splits))
    if not splits:
        warn("A has too few links to hold any out, so they are scored by a plain baseline.")
        weighted, graph = graphs.popitem()
        name = "two hops" if kind == BIPARTITE else "resource allocation"
        return FittedLinks(graph, _with_ties_broken(baselines(kind)[name]), weighted, None, {})

    fitted: list[Choice] = []
    plain: dict[str, Choice] = {}
    for weighted, graph in graphs.items():
        trials = [_trial(job, graph, split, options) for split in splits]
        with stage("links: choosing the weights"):
            weights = fit_weights(job.backend, trials)
        with stage("links: validation"):
            if weights is not None:
                fitted.append(Choice(weights, weighted, measure(job.backend, trials, weights)))
            for name, baseline in baselines(kind).items():
                baseline = _with_ties_broken(baseline)
                found = Choice(baseline, weighted, measure(job.backend, trials, baseline))
                plain[name] = max(plain.get(name, found), found, key=_recall)
        del trials
    chosen = _choose(fitted, max(plain.values(), key=_recall))

    graph, smoother = graphs[chosen.weighted], None
    if chosen.weights.terms.keys() & CLUSTERED:
        smoother = fit_smoother(job, graph, options.rank, options.n_clusters)
    report = {name: _summary(choice) for name, choice in ({OURS: chosen} | plain).items()}
    return FittedLinks(graph, chosen.weights, chosen.weighted, smoother, report)


def _weightings(links: Any, options: LinkOptions) -> list[bool]:
    """Return the choices to try, of whether to use the links' weights."""
    if options.weighted is not None:
        return [options.weighted]
    return [False, True] if np.ptp(links.data) else [False]


def _trial(job: Job, graph: LinkGraph, split: Split, options: LinkOptions) -> Trial:
    known = LinkGraph(with_entries(graph.links, split.is_known), graph.kind)
    smoother = fit_smoother(job, known, options.rank, options.n_clusters)
    return Trial(split, network_of(job.backend, known, smoother, known.most_links_on_paths()))


def _choose(fitted: list[Choice], baseline: Choice) -> Choice:
    """Return the best fitted choice, unless the baseline leads it by more than chance would."""
    if fitted:
        best = max(fitted, key=_recall)
        leads = baseline.measures.recall - best.measures.recall
        if leads.mean() <= TUNING.standard_errors * leads.std() / math.sqrt(len(leads)):
            return best
    info("links: no fitted weights match the best baseline, which is used instead")
    return baseline


def _with_ties_broken(baseline: Weights) -> Weights:
    return baseline._replace(terms={POPULARITY: TUNING.tie_breaker} | baseline.terms)


def _recall(choice: Choice) -> float:
    return float(choice.measures.recall.mean())


def _summary(choice: Choice) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in choice.measures._asdict().items()}
