"""The spatial factors as functions of space. Evaluating them needs no TensorFlow."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from nsf._core.geometry import Frame, nearest, slices
from nsf._core.kernels import correlation
from nsf._core.trend import Trend

_KRIGING_NEIGHBORS = 20
_ROWS_AT_ONCE = 8192
_INTERPOLATION = ("matern32", 5.0, 1e-3)  # kernel, length scale and nugget that stand in for a kernel with no name


@dataclass(frozen=True)
class Field:
    """A trend plus a Gaussian process with covariance amplitude² ((1 − nugget) kernel + nugget δ), for each factor."""

    frame: Frame
    trend: Trend
    points: np.ndarray  # of all sections, [n, D]
    edges: np.ndarray  # the first point of each section, then n
    kernel: str  # empty for a TFP kernel that is none of the named ones
    length_scale: np.ndarray  # in the frame's unit, [T]
    amplitude: np.ndarray  # [T]
    nugget: np.ndarray  # [T]

    _by_factor: ClassVar[tuple[str, ...]] = ("length_scale", "amplitude", "nugget")

    def at(self, coords: np.ndarray, section: int) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean and variance [n, T] at the user's coordinates in one section."""
        points, own = self.frame.place(coords, section), slices(self.edges)[section]
        mean = self.trend.at(points, section)
        if own.start == own.stop:
            return mean, np.broadcast_to(self.amplitude**2, mean.shape)
        residual, variance = self._around_trend(points, own)
        return mean + residual, variance

    def reordered(self, order: np.ndarray) -> Self:
        """The same field with its factors in another order."""
        trend = replace(self.trend, coefficients=self.trend.coefficients[..., order])
        return replace(self, trend=trend, **{name: getattr(self, name)[..., order] for name in self._by_factor})

    def _around_trend(self, points: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError


@dataclass(frozen=True)
class KrigingField(Field):
    """Known at every fitted location, and kriged from the nearest ones elsewhere."""

    residual: np.ndarray  # posterior mean less the trend, [U, T]
    variance: np.ndarray  # [U, T]

    _by_factor = (*Field._by_factor, "residual", "variance")

    def _around_trend(self, points: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        known = self.points[own]
        distances, neighbors = nearest(known, points, min(_KRIGING_NEIGHBORS, len(known)))
        residual, variance = self.residual[own][neighbors[:, 0]], self.variance[own][neighbors[:, 0]]
        new = np.flatnonzero(distances[:, 0] > 0)  # a fitted location keeps its own value, nugget included
        for rows in np.array_split(new, len(new) // _ROWS_AT_ONCE + 1):
            weights, unexplained = self._weights(points[rows], known, neighbors[rows].astype(np.int32))
            residual[rows] = np.einsum("nkt,nkt->nt", weights, self.residual[own][neighbors[rows]])
            # The errors at neighboring locations are taken to move together.
            inherited = np.einsum("nkt,nkt->nt", weights, np.sqrt(self.variance[own][neighbors[rows]])) ** 2
            variance[rows] = self.amplitude**2 * unexplained + inherited
        return residual, variance

    def _weights(self, points: np.ndarray, known: np.ndarray, neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from nsf._core.lanes import WIDTH, padded  # numba is slow to import
        from nsf._core.neighbors.vecchia import conditionals

        sizes = np.full(len(points), neighbors.shape[1], np.int32)
        kernel, parameters = self.kernel, np.array([self.length_scale, self.nugget])
        if not kernel:
            kernel, parameters[0], parameters[1] = _INTERPOLATION
        scales, nuggets = padded(parameters, 1).reshape(2, -1, WIDTH)
        groups = [
            conditionals(points, known, neighbors, sizes, kernel, scale, nugget)
            for scale, nugget in zip(scales, nuggets, strict=True)
        ]
        weights, precision = (np.concatenate(a, -1)[..., : len(self.nugget)] for a in zip(*groups, strict=True))
        return weights, 1 / precision


@dataclass(frozen=True)
class InducingField(Field):
    """Known through whitened inducing values N(μ, S Sᵀ).

    With A = chol(K_uu)⁻¹ K_uf, the mean is Aᵀ μ and the variance is k(x, x) − ‖A‖² + ‖Sᵀ A‖², column by column.
    """

    whitened_mean: np.ndarray  # μ, [n, T]
    whitened_scale: np.ndarray  # each section's S from its first column on, [n, M, T]

    _by_factor = (*Field._by_factor, "whitened_mean", "whitened_scale")

    def _around_trend(self, points: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        inducing = self.points[own]
        residual, variance = np.empty((2, len(points), len(self.amplitude)))
        for t, (scale, nugget) in enumerate(zip(self.length_scale, self.nugget, strict=True)):
            prior = (1 - nugget) * correlation(self.kernel, inducing, inducing, scale) + nugget * np.eye(len(inducing))
            root = cholesky(prior, lower=True)
            for start in range(0, len(points), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                cross = (1 - nugget) * correlation(self.kernel, inducing, points[rows], scale)
                projection = solve_triangular(root, cross, lower=True)  # A, [M, n]
                spread = self.whitened_scale[own, : len(inducing), t].T @ projection
                residual[rows, t] = self.whitened_mean[own, t] @ projection
                variance[rows, t] = np.maximum(1 - (projection**2).sum(0), 0) + (spread**2).sum(0)
        return self.amplitude * residual, self.amplitude**2 * variance
