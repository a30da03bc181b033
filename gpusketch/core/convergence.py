"""ConvergenceWarning, in a module of its own because its base class takes a second to import."""

from __future__ import annotations

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """An iteration stopped before it reached its tolerance.

    A filter on this class or on scikit-learn's catches it.
    """
