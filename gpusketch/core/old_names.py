"""Where the public classes and functions of the released modules now live.

A pickle names a class or function by its module, so an entry here is never removed.
"""

MOVED = {
    "cluster.embedding": "spectral.embedding",
    "cluster.generalized": "svd.generalized",
    "cluster.guarantees": "kmeans.guarantees",
    "cluster.kmeans": "kmeans.estimator",
    "cluster.spectral": "spectral.estimator",
    "clustered.approximation": "blockwise.approximation",
    "clustered.factors": "blockwise.factors",
    "clustered.matrix": "blockwise.matrix",
    "clustered.svd": "blockwise.svd",
    "inputs.convergence": "core.convergence",
    "inputs.options": "core.convergence",
    "lowrank.estimator": "svd.truncated",
    "lowrank.pca": "svd.pca",
    "lowrank.randomized": "svd.randomized",
    "lowrank.result": "svd.result",
    "lowrank.sampled": "svd.sampled",
    "progress": "core.progress",
}
