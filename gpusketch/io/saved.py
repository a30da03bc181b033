"""Opening saved results."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ..backends.cuda import runtime
from ..backends.structures import Array
from ..blockwise.approximation import ClusteredApproximation
from ..blockwise.factors import Factors
from ..blockwise.matrix import ClusteredMatrix
from ..data.archive import Target, read_archive
from ..kmeans.guarantees import ExactKMeansResult
from ..sketch.sampling import Sample
from ..svd.generalized import GeneralizedClusters
from ..svd.result import CentredSVD, SVDResult

_PLAIN = {
    kind.__name__: kind
    for kind in (SVDResult, CentredSVD, Sample, GeneralizedClusters, ExactKMeansResult)
}
_CLUSTERED = {kind.__name__: kind for kind in (ClusteredMatrix, ClusteredApproximation)}
# The module of each estimator. They are imported on demand, since they need scikit-learn.
_ESTIMATORS = {
    "KMeans": "kmeans.estimator",
    "KNeighborsTransformer": "graph.neighbours.estimator",
    "LinkPredictor": "links.estimator",
    "PCA": "svd.pca",
    "SpectralClustering": "spectral.estimator",
    "StandardizedKMeans": "kmeans.standardized",
    "TruncatedSVD": "svd.truncated",
}


def load(path: Target) -> Any:
    """Return the result or fitted estimator that `save` wrote, with its arrays on the host.

    Nothing in the file is executed.
    """
    kind, state = read_archive(path, "state")
    try:
        if kind in _PLAIN:
            return _PLAIN[kind](**state)
        if kind in _CLUSTERED:
            factors = Factors.from_state(state.pop("factors"))
            return _CLUSTERED[kind](
                factors, state.pop("transposed"), state.pop("identity"), **state
            )
        module = import_module(f"gpusketch.{_ESTIMATORS[kind]}")
        estimator = getattr(module, kind)(**state["parameters"])
        vars(estimator).update(state["attributes"])
        if state.get("output"):
            estimator.set_output(**state["output"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds a damaged or unknown {kind}: {error}") from error
    if estimator.device.startswith("cuda") and runtime.unavailable():
        estimator.device = "auto"
    return estimator


def load_names(path: Target) -> tuple[Array | None, Array | None]:
    """Return the row and column names that were saved with a result."""
    rows, columns = read_archive(path, "names")[1]
    return rows, columns
