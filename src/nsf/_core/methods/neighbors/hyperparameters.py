"""The parameters of the factors' priors, which all shards share. They follow sums over the shards."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import KernelBounds, Model

LENGTH_SCALE, AMPLITUDE, NUGGET = map(KernelBounds._fields.index, ("length_scale", "amplitude", "nugget"))

_STEPS = np.log([1.3, 1.15, 2.0])[:, None]  # of a trial: each changes the marginal likelihood about as much
_DAMPING = 0.6  # the three parameters move at once, and they can stand in for each other


class Hyperparameters(NamedTuple):
    """A spatial factor has a kernel and a trend. A nonspatial one is N(center, amplitude²)."""

    kernels: np.ndarray  # log length scale, log amplitude and logit nugget, [3, L]
    bounds: np.ndarray  # of those, [2, 3, L]
    trends: np.ndarray  # float32, [S, 1 + D, T]
    centers: np.ndarray  # float32, [L − T]

    @classmethod
    def first(cls, data: Dataset, model: Model) -> Self:
        """Before any counts. No length scale is longer than the tissue, unless the user has fixed it."""
        values, n_axes = np.transpose([factor.kernel for factor in model.factors]), 0
        if model.n_spatial:
            (_, first, highest), n_axes = values[:, LENGTH_SCALE], data.locations.points.shape[1]
            np.minimum(highest, first + max(np.ptp(axis) for axis in data.locations.points.T), out=highest)
            if length_scale := data.locations.frame.length(model.length_scale):
                values[:, LENGTH_SCALE] = length_scale
        values = np.concatenate([np.log(values[:, :NUGGET]), logit(values[:, NUGGET:])], axis=1)
        trends = np.zeros((data.n_sections, 1 + n_axes, model.n_spatial), np.float32)
        return cls(values[1], values[::2], trends, np.zeros(model.n_factors - model.n_spatial, np.float32))

    @property
    def n_spatial(self) -> int:
        """T."""
        return self.trends.shape[-1]

    @property
    def variances(self) -> np.ndarray:
        """Of the nonspatial factors, [L − T]."""
        return np.exp(2 * self.kernels[AMPLITUDE, self.n_spatial :]).astype(np.float32)

    @property
    def is_free(self) -> np.ndarray:
        """Which parameters of the spatial kernels can move, [3, T]."""
        return np.ptp(self.bounds[..., : self.n_spatial], axis=0) > 0

    def trials(self) -> np.ndarray:
        """The spatial kernels as they are, and then a step down and a step up each free axis, [trials, 3, T]."""
        here, steps = self.kernels[:, : self.n_spatial], np.eye(3)[self.is_free.any(1), :, None] * _STEPS
        return np.array([here, *(here + sign * step for step in steps for sign in (-1, 1))])

    def with_scores(self, scores: np.ndarray, stride: float) -> Self:
        """Each parameter goes toward the top of a parabola through the scores of its `trials`."""
        here, below, above, free = scores[0], scores[1::2], scores[2::2], self.is_free.any(1)
        steps = np.clip(_DAMPING * (above - below) / 2 / np.maximum(2 * here - above - below, 0.1), -stride, stride)
        kernels = self.kernels.copy()
        kernels[free, : self.n_spatial] += steps * _STEPS[free]
        return self._replace(kernels=kernels.clip(*self.bounds))

    def with_moments(self, means: np.ndarray, squares: np.ndarray) -> Self:
        """Each nonspatial factor gets the mean and variance of its posterior, given the averages of E f and E f²."""
        kernels = self.kernels.copy()
        kernels[AMPLITUDE, self.n_spatial :] = np.log(np.maximum(squares - means**2, 1e-30)) / 2
        return self._replace(kernels=kernels.clip(*self.bounds), centers=means.astype(np.float32))

    def at_start(self, means: np.ndarray, kernels: np.ndarray | None) -> Self:
        """With level trends at the means of a start, [L], and with its kernels if it has any."""
        trends = np.zeros_like(self.trends)
        trends[:, 0] = means[: self.n_spatial]
        return self._replace(trends=trends, kernels=self.kernels if kernels is None else kernels.clip(*self.bounds))

    def with_products(self, products: np.ndarray) -> Self:
        """The trends become (XᵀQX)⁻¹ XᵀQm. Slopes are N(0, 1), for tiny sections."""
        ridge = np.diag([1e-9] + [1.0] * (products.shape[-2] - 1))
        trends = np.linalg.solve(products[..., :-1] + ridge, products[..., -1:])[..., 0]
        return self._replace(trends=trends.swapaxes(1, 2).astype(np.float32))


def parameters(kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The length scales, amplitudes and nuggets."""
    return np.exp(kernels[LENGTH_SCALE]), np.exp(kernels[AMPLITUDE]), expit(kernels[NUGGET])
