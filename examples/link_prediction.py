"""Katz link prediction with a tenth of the edges held out: link_prediction.py [GRAPH]."""

import sys

import numpy as np
import scipy.sparse as sp

import gpusketch as gs


def compare(
    graph: sp.csr_array, rank: int, n_clusters: int, sample: int = 5000
) -> dict[str, float]:
    """The share of held-out edges among each node's ten best guesses, at equal memory."""
    rng, edges = np.random.default_rng(0), sp.triu(graph, 1).tocoo()
    hidden = rng.random(edges.nnz) < 0.1
    known, held = (
        sp.csr_array((edges.data[part], (edges.row[part], edges.col[part])), graph.shape)
        for part in (~hidden, hidden)
    )
    known, held = known + known.T, held + held.T
    nodes = rng.permutation(np.flatnonzero(held.sum(axis=1)))[:sample]

    clustered = gs.clustered_svd(known, rank, n_clusters=n_clusters, random_state=0)
    # One cluster is the truncated SVD.
    plain_rank = round(clustered.n_floats / (graph.shape[0] + 1))
    plain = gs.clustered_svd(known, plain_rank, n_clusters=1, n_iter=10, random_state=0)
    beta = 0.1 / plain.svd(1).s[0]
    recalls = {}
    for name, approx in (("clustered", clustered), ("truncated SVD", plain)):
        guesses, _ = approx.katz(beta).top_links(10, rows=nodes, exclude=known)
        recalls[name] = held[nodes[:, None], guesses].count_nonzero() / held[nodes].nnz
    return recalls


if __name__ == "__main__":
    if len(sys.argv) > 1:
        links = gs.read_matrix(sys.argv[1], undirected=True)
    else:
        from planted_graph import planted_graph

        # The clustered form wins when communities outnumber the SVD's rank, as in real networks.
        # With only a few, its spare rank fits noise and the SVD predicts better.
        links = planted_graph(10_000, 80_000, community_size=20)
    for method, recall in compare(links.maximum(links.T), rank=50, n_clusters=10).items():
        print(f"{method}: {recall:.1%} of held-out edges are in a node's top ten")
