"""What a fit's own variances leave out. They hold the loadings and the other factors fixed."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Uncertainty:
    """A few numbers for each factor, which widen its posterior at any observation or location."""

    level: np.ndarray  # its mean over the observations, [L]
    inflation: np.ndarray  # log of its variance's growth once the others are free, where it is low and high, [2, L]
    spread: np.ndarray  # its variance over the observations, beyond which it does not grow, [L]
    overdispersion: np.ndarray  # the variance that scatter beyond the Poisson's adds to its logarithm, [L]
    mixing: np.ndarray  # the mean square of the part of each factor (column) that may belong to another (row), [L, L]

    def inflated(self, variance: np.ndarray, height: np.ndarray | float = 0.0) -> np.ndarray:
        """The variances [n, L] of the latent factors, where these have a `height` from 0 to 1."""
        low, high = self.inflation
        grown = variance * np.exp(low + (high - low) * height)
        return np.minimum(grown, np.maximum(variance, self.spread)) + self.overdispersion

    def of_nonnegative(self, factors: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Var F = F² (exp(v′) − 1) + level² Σ_k mixing_lk (x_k − x_l)², for x = F / level and the inflated v′."""
        x = factors / self.level
        mixed = x**2 @ self.mixing.T - 2 * x * (x @ self.mixing.T) + x**2 * self.mixing.sum(1)
        return factors**2 * np.expm1(self.inflated(variance, height_of(x))) + self.level**2 * np.maximum(mixed, 0)


def height_of(relative: np.ndarray) -> np.ndarray:
    """From 0 where a factor is absent, over a half at its mean, to 1."""
    return relative / (1 + relative)
