"""Probabilistic PCA (Tipping and Bishop 1999), on the host."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..backends.chunked import RowChunks
from ..backends.protocol import Backend
from ..backends.structures import Array, chunks
from ..data.convert import densified
from ..data.matrix import Matrix


class Gaussian(NamedTuple):
    """A normal distribution with these variances along the axes, and `noise` in other directions.

    Those are of the columns once they are divided by `scales`.
    """

    axes: Array
    variances: Array
    noise: float
    scales: Array

    def covariance_power(self, power: int) -> Array:
        """Return the covariance to the power 1 or -1."""
        axes, variances, noise, scales = self
        matrix = axes.T * variances**power @ axes
        if len(axes) < len(scales):
            # Projecting twice removes the rounding that would swamp a large column's precision.
            elsewhere = np.eye(len(scales)) - axes.T @ axes
            elsewhere -= elsewhere @ axes.T @ axes
            matrix += noise**power * elsewhere
        return matrix * np.outer(scales, scales) ** power

    def log_likelihoods(self, matrix: Matrix, mean: Array) -> Array:
        """Return each row's log-likelihood, for the distribution about this mean."""
        axes, variances, noise, scales = self
        k, n = axes.shape
        exponent = matrix.exponent
        log_determinant = (
            np.log(variances).sum() + (n - k) * math.log(noise) + 2 * np.log(scales).sum()
        )

        def squared_distances(backend: Backend, _: slice | None, chunk: Any) -> Array:
            """Return each row's squared Mahalanobis distance from the mean."""
            chunk = backend.to_host(chunk)
            parts = []
            for rows in chunks(chunk.shape[0], n):
                x = (np.ldexp(densified(chunk[rows]).astype(np.float64), exponent) - mean) / scales
                scores = x @ axes.T
                outside = np.square(x - scores @ axes).sum(axis=1) / noise if k < n else 0
                parts.append(scores**2 @ (1 / variances) + outside)
            return np.concatenate(parts)

        if isinstance(matrix.rows, RowChunks):
            squares = np.concatenate(list(matrix.rows.map(squared_distances)))
        else:
            squares = squared_distances(matrix.backend, None, matrix.rows)
        return -(squares + log_determinant + n * math.log(2 * math.pi)) / 2
