"""Link prediction with a tenth of the edges held out: link_prediction.py [GRAPH]."""

import sys

import numpy as np
import scipy.sparse as sp

import gpusketch as gs


def hold_out(graph: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the known and the hidden edges. An undirected edge is hidden both ways."""
    undirected = not (graph != graph.T).nnz
    edges = (sp.triu(graph, 1) if undirected else sp.triu(graph, 1) + sp.tril(graph, -1)).tocoo()
    hidden = np.random.default_rng(0).random(edges.nnz) < 0.1
    known, held = (
        sp.csr_array((edges.data[part], (edges.row[part], edges.col[part])), graph.shape)
        for part in (~hidden, hidden)
    )
    return (known + known.T, held + held.T) if undirected else (known, held)


def by_two_hops(known: sp.csr_array, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each node's ten best guesses, by the summed weights of the nodes in between."""
    guesses = []
    for part in np.array_split(nodes, len(nodes) // 250 + 1):
        scores = ((known[part] * weights) @ known).toarray()
        scores[known[part].nonzero()] = -1
        scores[np.arange(len(part)), part] = -1
        guesses.append(np.argpartition(-scores, 10, axis=1)[:, :10])
    return np.concatenate(guesses)


def compare(
    graph: sp.csr_array, rank: int, n_clusters: int, sample: int = 5000
) -> dict[str, float]:
    """Return, for each method, the share of held-out edges among a node's ten best guesses."""
    known, held = hold_out(graph)
    nodes = np.random.default_rng(0).permutation(np.flatnonzero(held.sum(axis=1)))[:sample]

    clustered = gs.clustered_svd(known, rank, n_clusters=n_clusters, random_state=0)
    # One cluster is the truncated SVD. It gets the same memory.
    floats_per_rank = graph.shape[0] * (1 if clustered.symmetric else 2) + 1
    plain_rank = round(clustered.n_floats / floats_per_rank)
    plain = gs.clustered_svd(known, plain_rank, n_clusters=1, n_iter=10, random_state=0)
    beta = 0.1 / plain.svd(1).s[0]
    guesses = {
        name: approx.katz(beta).top_links(10, rows=nodes, exclude=known)[0]
        for name, approx in (("clustered Katz", clustered), ("truncated SVD's Katz", plain))
    }
    degrees = np.maximum(known.sum(axis=1), 1)
    guesses["common neighbours"] = by_two_hops(known, nodes, np.ones(len(degrees)))
    guesses["Adamic-Adar"] = by_two_hops(known, nodes, 1 / np.log(np.maximum(degrees, 2)))
    guesses["resource allocation"] = by_two_hops(known, nodes, 1 / degrees)
    return {
        name: held[nodes[:, None], best].count_nonzero() / held[nodes].nnz
        for name, best in guesses.items()
    }


if __name__ == "__main__":
    if len(sys.argv) > 1:
        links = gs.read_matrix(sys.argv[1], undirected=True)
    else:
        from planted_graph import planted_graph

        # The clustered form beats the SVD when communities outnumber the SVD's rank, as in real
        # networks. With only a few, its spare rank fits noise. Counting common neighbours needs
        # no approximation, and often beats both.
        links = planted_graph(10_000, 80_000, community_size=20)
    for method, recall in compare(links.maximum(links.T), rank=50, n_clusters=10).items():
        print(f"{method}: {recall:.1%} of held-out edges are in a node's top ten")
