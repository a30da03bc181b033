"""PCA and clustering of single-cell counts: `python single_cell.py [10x folder, .h5 or .h5ad]`.

Without a file it simulates eight cell types, and reports how many cells are with their own.
"""

import sys

import numpy as np
import scipy.sparse as sp

import gpusketch as gs


def simulated(cells: int = 4000, genes: int = 1000) -> tuple[sp.csr_array, np.ndarray]:
    rng = np.random.default_rng(0)
    markers = 1.5 * rng.standard_normal((8, genes)) * (rng.random((8, genes)) < 0.1)
    types, depths = rng.integers(8, size=cells), rng.normal(0, 0.3, (cells, 1))
    rates = np.exp(rng.normal(-2, 1, genes) + markers[types] + depths)
    return sp.csr_array(rng.poisson(rates)), types


def normalised(counts: sp.csr_array) -> sp.csr_array:
    """Each cell at the median depth, on a log scale. It stays sparse."""
    depths = np.maximum(counts.sum(axis=1), 1)
    return (sp.diags_array(np.median(depths) / depths) @ counts).astype(np.float32).log1p()


if __name__ == "__main__":
    counts, types = (
        (sp.csr_array(gs.read_matrix(sys.argv[1])), None) if sys.argv[1:] else simulated()
    )
    pca = gs.PCA(30, scale=True, random_state=0)
    labels = gs.KMeans(8, n_init=5, random_state=0).fit_predict(
        pca.fit_transform(normalised(counts))
    )
    print(f"30 components explain {pca.explained_variance_ratio_.sum():.1%} of the variance")
    print("cluster sizes:", *np.bincount(labels))
    if types is not None:
        print(f"{gs.metrics.clustering_rate(types, labels):.0%} of the cells are with their type")
