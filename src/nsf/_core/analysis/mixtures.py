"""Gaussians with one covariance, and k-means. Both sort rows by a linear rule, so one product serves all classes.

scikit-learn's mixture makes a product for each class, and its k-means depends on the number of threads.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.cluster import kmeans_plusplus

_RIDGE = 0.004  # of the total variance: a direction in which little happens cannot make a class
_MOST_STEPS, _TOLERANCE = 100, 1e-3  # the share of rows that still move; the vote evens out the rest


@dataclass(frozen=True)
class Gaussians:
    """Classes whose log densities, but for a term that they share, are `x @ slopes + intercepts`."""

    slopes: np.ndarray  # [D, K]
    intercepts: np.ndarray  # [K]
    log_shares: np.ndarray  # [K]

    @classmethod
    def of(cls, values: np.ndarray, members: np.ndarray) -> Self:
        """From centered values [n, D] and their shares in each class [n, K]."""
        return cls.of_moments(len(values), members.sum(0), members.T @ values, values.T @ values)

    @classmethod
    def of_moments(cls, n: int, sizes: np.ndarray, sums: np.ndarray, total: np.ndarray) -> Self:
        """From the classes' sizes [K] and sums [K, D], and the sum of products over all `n` rows [D, D]."""
        sizes = sizes + 1e-9
        means = sums / sizes[:, None]
        within = total - (means.T * sizes) @ means + (_RIDGE * np.trace(total) + 1e-30) * np.eye(len(total))
        slopes = np.linalg.solve(within / n, means.T)
        return cls(slopes, -(means.T * slopes).sum(0) / 2, np.log(sizes / n))

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        """[n, K], in the type of the values. They are stored by class, which makes sums over few classes quick."""
        return (self.slopes.T.astype(values.dtype) @ values.T).T + self.intercepts.astype(values.dtype)

    def members(self, values: np.ndarray) -> np.ndarray:
        """The probability of each class, [n, K]."""
        return softmax(self.log_densities(values) + self.log_shares.astype(values.dtype), axis=1)


def mixture(values: np.ndarray, n_classes: int, seed: int) -> Gaussians:
    """Expectation maximization on centered values, from k-means."""
    members = one_hot(nearest(values, k_means(values, spread_out(values, n_classes, seed), 10)), n_classes)
    for _ in range(_MOST_STEPS):
        gaussians = Gaussians.of(values, members)
        members, before = gaussians.members(values), members
        if np.abs(members - before).sum() < 2 * _TOLERANCE * len(values):
            break
    return gaussians


def spread_out(values: np.ndarray, n_classes: int, seed: int) -> np.ndarray:
    """Rows to start k-means from."""
    return kmeans_plusplus(values, n_classes, random_state=seed)[0]


def k_means(values: np.ndarray, centers: np.ndarray, most_steps: int = _MOST_STEPS) -> np.ndarray:
    """The centers after Lloyd's steps. One that loses all its rows stays where it is."""
    for _ in range(most_steps):
        members = one_hot(nearest(values, centers), len(centers), values.dtype)
        sizes = members.sum(0)[:, None]
        centers, before = np.where(sizes > 0, members.T @ values / np.maximum(sizes, 1), centers), centers
        if np.array_equal(centers, before):
            break
    return centers


def with_one_more(values: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """The centers of k-means, after the class that is longest has been cut across."""
    labels = nearest(values, centers)
    residuals = [values[labels == label] - center for label, center in enumerate(centers)]
    lengths, axes = np.linalg.eigh(np.array([part.T @ part for part in residuals]))
    longest = lengths[:, -1].argmax()
    step = axes[longest, :, -1] * np.sqrt(abs(lengths[longest, -1]) / max(len(residuals[longest]), 1))
    halves = centers[longest] + np.array([step, -step])
    return k_means(values, np.vstack([np.delete(centers, longest, axis=0), halves]), 30)


def nearest(values: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Each row's center."""
    return (values @ centers.T - (centers**2).sum(1) / 2).argmax(1)


def one_hot(labels: np.ndarray, n_classes: int, dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
    """[n, K]."""
    return np.eye(n_classes, dtype=dtype)[labels]
