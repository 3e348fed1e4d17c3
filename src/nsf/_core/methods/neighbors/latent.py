"""A shard's posterior of the latent factors, and the priors of the nonspatial ones. `spatial.py` has the others."""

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
        return type(self)(*map(padded, self))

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


class Nonspatial:
    """Independent draws from N(center, s²), in one round. There may be no such factor."""

    def __init__(self, prior: Hyperparameters, n_own: int) -> None:
        """The shard owns so many first rows."""
        self.prior, self.n_own = prior, n_own
        self.sums = np.zeros((4, len(prior.centers)))  # over those, of m − center, its square, v and log v

    def step(self, latent: Latent, sites: Sites, *, renew: bool) -> float:
        """(gradient − (m − center) / s²) / (stiffness + 1 / s²). Returns the KL divergence before it.

        To `renew` the variances, they become 1 / (curvature + 1 / s²) first.
        """
        if not len(centers := self.prior.centers):
            return 0.0
        own, spread = np.s_[:, self.prior.n_spatial : self.prior.kernels.shape[1]], self.prior.variances
        table = np.repeat(np.array([[0], [1], [0]], np.float32), latent.mean.shape[1], 1)
        table[own] = centers, 1 / spread, np.ones_like(centers)
        arrays = latent.mean, latent.variance, sites.gradient, sites.stiffness, sites.curvature if renew else table[:0]

        def of(rows: slice) -> np.ndarray:
            _newton(table, self.n_own - rows.start, *(a[rows] for a in arrays), sums := np.zeros((4, table.shape[1])))
            return sums[own]

        renewed = slice(4 if renew else 2)
        self.sums[renewed] = np.sum(chunks.each(of, len(latent.mean), chunks.CACHED_ROWS), 0)[renewed]
        _, squares, variances, logs = self.sums
        return ((squares + variances) / spread - logs + self.n_own * (np.log(spread, dtype=float) - 1)).sum() / 2

    def moments(self) -> np.ndarray:
        """Σ E f and Σ E f² over the owned rows, before the last step, [2, L − T]."""
        (residuals, squares, variances, _), centers = self.sums, self.prior.centers.astype(float)
        means = residuals + self.n_own * centers
        return np.array([means, squares + variances + (residuals + means) * centers])


@compiled
def _newton(
    table: np.ndarray,
    n_own: int,
    mean: np.ndarray,
    variance: np.ndarray,
    gradient: np.ndarray,
    stiffness: np.ndarray,
    curvature: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The table has each factor's center, its precision, and 1 if it is nonspatial. The others stay as they are."""
    for i in range(len(mean)):
        for column in range(0, mean.shape[1], WIDTH):
            at, precision, is_mine = (i, column), load(table, (1, column)), load(table, (2, column))
            residual, own = load(mean, at) - load(table, (0, column)), load(gradient, at)
            step = (own - residual * precision) / (load(stiffness, at) + precision)
            store(gradient, at, is_mine * step + (1 - is_mine) * own)
            if i < n_own:
                add(sums, (0, column), residual)
                add(sums, (1, column), residual * residual)
            if len(curvature):
                new = 1 / (load(curvature, at) + precision)
                store(variance, at, is_mine * new + (1 - is_mine) * load(variance, at))
                if i < n_own:
                    add(sums, (2, column), new)
                    add(sums, (3, column), log(new))
