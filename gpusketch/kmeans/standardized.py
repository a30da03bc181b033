"""The model of `gpusketch kmeans --standardize`, which keeps the scaling of its columns."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ..backends.cuda.runtime import to_host
from ..backends.structures import Array, Operand
from ..core.limits import check_fits
from ..data.convert import as_matrix, densified, unwrap
from ..data.features import check_features
from .estimator import KMeans


class StandardizedKMeans(KMeans):
    """k-means on standardized columns. Every method takes rows in their original units.

    The columns are scaled on the host, and in a copy.

    Attributes
    ----------
    mean_ : (n_features,) array, or None
        The columns' means. A sparse matrix is not centred, and has None.
    scale_ : (n_features,) array
        The columns' deviations, with one for a constant column.
    cluster_centers_, inertia_
        These are of the standardized rows.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        from sklearn.preprocessing import StandardScaler

        X = _on_host(X)
        scaler = StandardScaler(with_mean=not sp.issparse(X)).fit(X, sample_weight=sample_weight)
        self.mean_ = scaler.mean_ if scaler.with_mean else None
        self.scale_ = scaler.scale_
        return super().fit(self._standardized(X), sample_weight=sample_weight)

    def _measure(self, X: Any, *arguments: Any, **options: Any) -> Any:
        check_is_fitted(self)
        X = _on_host(X)
        check_features(self, X, reset=False)
        return super()._measure(self._standardized(X), *arguments, **options)

    def _standardized(self, X: Any) -> Operand:
        if self.mean_ is None and sp.issparse(X):
            return X @ sp.diags_array((1 / self.scale_).astype(X.dtype))
        check_fits("Centring these rows", np.prod(X.shape, dtype=float) * X.dtype.itemsize)
        rows = densified(X) if sp.issparse(X) else X.copy()
        if self.mean_ is not None:
            rows -= self.mean_
        rows /= self.scale_
        return rows


def _on_host(X: Any) -> Any:
    return as_matrix(to_host(unwrap(X, "X")), "X")


def as_clustered(model: KMeans, X: Any) -> Operand:
    """Return the rows as the model compares them with its centres."""
    return model._standardized(X) if isinstance(model, StandardizedKMeans) else X


def centres_in_input_units(model: KMeans) -> Array:
    centres = model.cluster_centers_
    if not isinstance(model, StandardizedKMeans):
        return centres
    return centres * model.scale_ + (0 if model.mean_ is None else model.mean_)
