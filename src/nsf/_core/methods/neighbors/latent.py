"""A shard's posterior of the latent factors, and the priors of the nonspatial ones. `spatial.py` has the others."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from nsf._core.counts.logarithm import log
from nsf._core.methods.neighbors.hyperparameters import Hyperparameters
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, add, load, maximum, minimum, padded, store

_LARGEST_STEP = 1  # beyond that, e^f is far from the parabola of Newton's method
_LARGEST_MEAN = 30  # the square of e^f still fits float32


class Sites(NamedTuple):
    """What a likelihood says about each factor at each observation, to second order. All float32 [N, P]."""

    gradient: np.ndarray  # each prior turns that of its own factors into their step, in place
    stiffness: np.ndarray  # at least the curvature: a Newton step with it does not overshoot
    curvature: Any  # `None`, unless it was asked for


class Latent(NamedTuple):
    """Float32 [N, P]. Observations at one location have the same spatial factors."""

    mean: np.ndarray
    settled: np.ndarray  # without the momentum
    variance: np.ndarray

    def copy(self) -> Self:
        """One that a round may overwrite."""
        return self._make(map(padded, self))

    def move(self, steps: np.ndarray, momentum: float) -> None:
        """The mean, by bounded steps."""
        threads.by_rows(partial(_move, np.float32(momentum)), self.mean, self.settled, steps)


@compiled
def _move(momentum: np.float32, mean: np.ndarray, settled: np.ndarray, steps: np.ndarray) -> None:
    for at in range(0, mean.size, WIDTH):
        step = minimum(maximum(load(steps, (0, at)), -_LARGEST_STEP), _LARGEST_STEP)
        new = minimum(maximum(load(mean, (0, at)) + step, -_LARGEST_MEAN), _LARGEST_MEAN)
        moved = minimum(maximum(new - load(settled, (0, at)), -_LARGEST_STEP), _LARGEST_STEP)
        store(mean, (0, at), new + momentum * moved)
        store(settled, (0, at), new)


@dataclass
class Nonspatial:
    """Independent draws from N(center, s²), in one round. There may be no such factor."""

    prior: Hyperparameters
    n_own: int  # the first rows
    sums: np.ndarray  # over those, of m − center, its square, v and log v, [4, L − T]

    @classmethod
    def renewed(cls, prior: Hyperparameters, n_own: int, latent: Latent, sites: Sites) -> Self:
        """With v = 1 / (curvature + 1 / s²), in place."""
        self = cls(prior, n_own, np.zeros((4, len(prior.centers))))
        self.sums[2:] = self._summed(_renew, latent.variance, sites.curvature)
        return self

    def step(self, latent: Latent, sites: Sites) -> float:
        """(gradient − (m − center) / s²) / (stiffness + 1 / s²). Returns the KL divergence before it."""
        self.sums[:2] = self._summed(_newton, latent.mean, sites.gradient, sites.stiffness)
        (_, squares, variances, logs), spread = self.sums, self.prior.variances.astype(np.float64)
        return ((squares + variances) / spread - logs + self.n_own * (np.log(spread) - 1)).sum() / 2

    def moments(self) -> np.ndarray:
        """Σ E f and Σ E f² over the owned rows, before the last step, [2, L − T]."""
        (residuals, squares, variances, _), centers = self.sums, self.prior.centers
        return np.array(
            [residuals + self.n_own * centers, squares + variances + (2 * residuals + self.n_own * centers) * centers]
        )

    def _summed(self, loop: Any, *arrays: np.ndarray) -> np.ndarray:
        """The loops get the table of each factor's center, its precision, and 1 if it is one of these."""
        own = np.s_[:, self.prior.n_spatial : self.prior.kernels.shape[1]]
        table = np.repeat(np.float32([[0], [1], [0]]), arrays[0].shape[1], 1)
        table[own] = self.prior.centers, 1 / self.prior.variances, np.ones_like(self.prior.centers)

        def of(rows: slice) -> np.ndarray:
            loop(table, self.n_own - rows.start, *(a[rows] for a in arrays), sums := np.zeros((2, table.shape[1])))
            return sums[own]

        return sum(chunks.each(of, len(arrays[0]), chunks.CACHED_ROWS)) if table[2].any() else table[:2][own]


@compiled
def _renew(table: np.ndarray, n_own: int, variance: np.ndarray, curvature: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(variance)):
        for column in range(0, variance.shape[1], WIDTH):
            new, is_mine = 1 / (load(curvature, (i, column)) + load(table, (1, column))), load(table, (2, column))
            store(variance, (i, column), is_mine * new + (1 - is_mine) * load(variance, (i, column)))
            if i < n_own:
                add(sums, (0, column), new)
                add(sums, (1, column), log(new))


@compiled
def _newton(
    table: np.ndarray, n_own: int, mean: np.ndarray, gradient: np.ndarray, stiffness: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(mean)):
        for column in range(0, mean.shape[1], WIDTH):
            residual, precision = load(mean, (i, column)) - load(table, (0, column)), load(table, (1, column))
            own, is_mine = load(gradient, (i, column)), load(table, (2, column))
            step = (own - residual * precision) / (load(stiffness, (i, column)) + precision)
            store(gradient, (i, column), is_mine * step + (1 - is_mine) * own)
            if i < n_own:
                add(sums, (0, column), residual)
                add(sums, (1, column), residual * residual)
