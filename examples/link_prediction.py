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


if __name__ == "__main__":
    if len(sys.argv) > 1:
        links = gs.read_matrix(sys.argv[1], undirected=True)
    else:
        from planted_graph import planted_graph

        links = planted_graph(10_000, 80_000, community_size=100)
    known, held = hold_out(links.maximum(links.T))

    model = gs.LinkPredictor(random_state=0).fit(known)
    print("Recall in the top ten, on edges that the fit held out for itself:")
    for method, measures in model.validation_.items():
        print(f"  {method}: {measures['recall']:.1%}")

    best, scores = model.top_links(10)
    print(f"Recall on the edges that it never saw: {gs.metrics.recall_at_n(held, best):.1%}")
