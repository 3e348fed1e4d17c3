"""The spatial factors anywhere, from their inducing values. This needs no TensorFlow."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from nsf._core.runtime import chunks
from nsf._core.space.field import Field, Marginals
from nsf._core.space.kernels import correlation


@dataclass(frozen=True)
class InducingField(Field):
    """Known through whitened inducing values N(μ, S Sᵀ).

    With A = chol(K_uu)⁻¹ K_uf, the mean is Aᵀ μ and the variance is k(x, x) − ‖A‖² + ‖Sᵀ A‖², column by column.
    """

    whitened_mean: np.ndarray  # μ, [n, T]
    whitened_scale: np.ndarray  # each section's S from its first column on, [n, M, T]

    _by_factor = (*Field._by_factor, "whitened_mean", "whitened_scale")

    def _around_trend(self, points: np.ndarray, section: int, fitted: Marginals) -> Marginals:
        inducing = self.points[own := slice(*self.edges[section : section + 2])]
        residual, variance = np.empty((2, len(points), len(self.amplitude)))
        for t, (scale, nugget) in enumerate(zip(self.length_scale, self.nugget, strict=True)):
            prior = (1 - nugget) * correlation(self.kernel, inducing, inducing, scale) + nugget * np.eye(len(inducing))
            root = cholesky(prior, lower=True)
            for rows in chunks.cut(len(points), chunks.CACHED_ROWS):
                cross = (1 - nugget) * correlation(self.kernel, inducing, points[rows], scale)
                projection = solve_triangular(root, cross, lower=True)  # A, [M, n]
                spread = self.whitened_scale[own, : len(inducing), t].T @ projection
                residual[rows, t] = self.whitened_mean[own, t] @ projection
                variance[rows, t] = np.maximum(1 - (projection**2).sum(0), 0) + (spread**2).sum(0)
        return self.amplitude * residual, self.amplitude**2 * variance
