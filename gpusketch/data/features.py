"""Checking that an estimator gets the columns that it was fitted to."""

from __future__ import annotations

from typing import Any

from sklearn.utils.validation import validate_data  # noqa: TID251

from .convert import is_dask


def check_features(estimator: Any, X: Any, *, reset: bool) -> None:
    """Record the number and names of X's columns if `reset`, and otherwise compare them."""
    if is_dask(X) and hasattr(X, "columns"):
        # scikit-learn does not know Dask's tables. This is an empty one with the same columns.
        X = X._meta
    validate_data(estimator, X, reset=reset, skip_check_array=True)
