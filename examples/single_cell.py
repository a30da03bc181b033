"""PCA, neighbours and clusters of an AnnData, timed beside scanpy's defaults.

`python single_cell.py [CELLS | counts.h5ad]` needs scanpy and igraph. Without a file it simulates
eight types of cell, and reports how well each workflow's clusters agree with them.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import scanpy as sc
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import gpusketch as gs

TYPES = 8
Steps = dict[str, Callable[[sc.AnnData], object]]


def simulated(cells: int, genes: int = 1000) -> sc.AnnData:
    rng = np.random.default_rng(0)
    markers = 1.2 * rng.standard_normal((TYPES, genes)) * (rng.random((TYPES, genes)) < 0.1)
    types, depths = rng.integers(TYPES, size=cells), rng.normal(0, 0.3, (cells, 1))
    rates = np.exp(rng.normal(-2, 1, genes) + markers[types] + depths)
    data = sc.AnnData(sp.csr_matrix(rng.poisson(rates), dtype=np.float32))
    data.obs["type"] = types
    return data


def pca(data: sc.AnnData) -> None:
    data.obsm["X_pca"] = gs.PCA(50, random_state=0).fit_transform(data)


def neighbours(data: sc.AnnData) -> None:
    # scanpy does not pass its n_neighbors on, so both get it.
    transformer = gs.KNeighborsTransformer(n_neighbors=15, random_state=0)
    sc.pp.neighbors(data, n_neighbors=15, transformer=transformer)
    data.uns["recall"] = transformer.recall_


def clusters(data: sc.AnnData) -> None:
    # Leiden finds a number of clusters by itself, and spectral clustering must be told one.
    model = gs.SpectralClustering(TYPES, affinity="precomputed", random_state=0)
    data.obs["cluster"] = model.fit_predict(data.obsp["connectivities"])


def leiden(data: sc.AnnData) -> None:
    sc.tl.leiden(data, flavor="igraph", n_iterations=2, key_added="cluster")


def timed(steps: Steps, data: sc.AnnData) -> str:
    """Run the steps on a copy of the data, and return a line about them."""
    data, parts = data.copy(), []
    for name, step in steps.items():
        start = time.perf_counter()
        step(data)
        parts.append(f"{name} {time.perf_counter() - start:.1f} s")
    if "recall" in data.uns:
        parts.append(f"recall {data.uns['recall']:.2f}")
    if "type" in data.obs:
        parts.append(f"agreement {adjusted_rand_score(data.obs['type'], data.obs['cluster']):.3f}")
    return ", ".join(parts)


if __name__ == "__main__":
    given = sys.argv[1] if sys.argv[1:] else "20000"
    counts = simulated(int(given)) if given.isdecimal() else sc.read_h5ad(given)
    sc.pp.normalize_total(counts)
    sc.pp.log1p(counts)
    workflows: dict[str, Steps] = {
        "gpusketch": {"PCA": pca, "neighbours": neighbours, "clusters": clusters},
        "scanpy": {"PCA": sc.pp.pca, "neighbours": sc.pp.neighbors, "clusters": leiden},
    }
    for library, workflow in workflows.items():
        timed(
            workflow, counts[:9000]
        )  # scanpy compiles its search on first use, which is not timed.
        print(f"{library}: {timed(workflow, counts)}")
