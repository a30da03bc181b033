"""Generates a graph with communities and power-law degrees: planted_graph.py OUT.npz [NODES]."""

import sys

import numpy as np
import scipy.sparse as sp


def planted_graph(
    nodes: int, edges: int, *, community_size: int = 500, inside: float = 0.8, seed: int = 0
) -> sp.csr_array:
    """A directed float32 graph of at most `edges` edges, a share `inside` within communities."""
    rng = np.random.default_rng(seed)

    def member_of(communities: np.ndarray) -> np.ndarray:
        # Cubing makes the first members of each community its hubs.
        places = (community_size * rng.random(len(communities), np.float32) ** 3).astype(np.int32)
        return np.minimum(communities * community_size + places, nodes - 1)

    home, away = rng.integers(-(-nodes // community_size), size=(2, edges), dtype=np.int32)
    away = np.where(rng.random(edges, np.float32) < inside, home, away)
    names = rng.permutation(nodes).astype(np.int32)
    ends = names[member_of(home)], names[member_of(away)]
    graph = sp.csr_array((np.ones(edges, np.float32), ends), (nodes, nodes))
    graph.data[:] = 1
    return graph


if __name__ == "__main__":
    size = int(sys.argv[2]) if len(sys.argv) > 2 else 200_000
    directed = planted_graph(size, 8 * size)
    sp.save_npz(sys.argv[1], directed.maximum(directed.T), compressed=False)
