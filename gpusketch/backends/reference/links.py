"""The reference primitives that score links."""

from __future__ import annotations

from typing import Any

from ..dense_scores import DenseScores
from ..paths import PathModel
from ..structures import Array


class NumpyLinks(DenseScores):
    def _path_sums(self, model: PathModel, near: Any, far: Any) -> Array:
        middles = near + (far @ model.steps.second) * model.second_weights
        return (middles @ model.steps.last).toarray().T
