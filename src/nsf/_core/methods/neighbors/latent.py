"""A shard's posterior of the latent factors, and its updates where they are nonspatial. `spatial.py` has the others."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.hyperparameters import Hyperparameters
from nsf._core.runtime import chunks
from nsf._core.runtime.jit import compiled

_LARGEST_STEP = np.float32(1)  # beyond that, e^f is far from the parabola of Newton's method
_LARGEST_MEAN = np.float32(30)  # the square of e^f still fits float32


class Sites(NamedTuple):
    """What a likelihood says about each factor at each observation, to second order. All float32 [N, P]."""

    gradient: np.ndarray
    stiffness: np.ndarray  # at least the curvature: a Newton step with it does not overshoot
    curvature: Any  # `None`, unless the variances are being renewed


@dataclass(frozen=True)
class Latent:
    """The posterior of the factors of one role, with momentum on the mean."""

    mean: np.ndarray  # [rows, factors]
    settled: np.ndarray  # without the momentum
    variance: np.ndarray

    def __copy__(self) -> Self:
        """With its own of the arrays that a step overwrites."""
        return replace(self, mean=self.mean.copy(), settled=self.settled.copy())

    @classmethod
    def at(cls, mean: np.ndarray, **more: Any) -> Self:
        """At a first mean, with no variance."""
        mean = np.array(mean, np.float32, order="C")
        return cls(mean, mean.copy(), np.zeros_like(mean), **more)

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return {"mean": self.mean, "settled": self.settled, "variance": self.variance}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        mean, settled, variance = (state[name].copy() for name in Latent.state(self))
        return replace(self, mean=mean, settled=settled, variance=variance)


@dataclass(frozen=True)
class Nonspatial(Latent):
    """Independent draws from N(center, s²), with a row for each observation. There may be no such factor."""

    n_own: int  # the first rows
    variance_kl: float = 0.0  # the variances' part of the KL divergence

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ E f and Σ E f² over the owned rows."""
        mean = self.mean[: self.n_own].astype(np.float64)
        return mean.sum(0), np.einsum("il,il->l", mean, mean) + self.variance[: self.n_own].sum(0, dtype=np.float64)

    def renewed(self, sites: Sites, prior: Hyperparameters) -> Self:
        """With v = 1 / (curvature + 1 / s²)."""
        variance = 1 / (sites.curvature[:, prior.n_spatial : prior.kernels.shape[1]] + 1 / prior.variances)
        ratio = variance[: self.n_own] / prior.variances
        return replace(self, variance=variance, variance_kl=(ratio - np.log(ratio)).sum(dtype=np.float64) - ratio.size)

    def step(self, sites: Sites, prior: Hyperparameters, momentum: float) -> float:
        """Add (gradient − (m − center) / s²) / (stiffness + 1 / s²) to m. Returns the KL divergence before that."""

        def of(rows: slice) -> float:
            by_row = (array[rows] for array in (self.mean, self.settled, sites.gradient, sites.stiffness))
            n_own = self.n_own - rows.start
            return _newton(*by_row, prior.centers, prior.variances, prior.n_spatial, n_own, np.float32(momentum))

        return (sum(chunks.each(of, len(self.mean), chunks.CACHED_ROWS)) + self.variance_kl) / 2


@compiled
def moved(mean: np.float32, settled: np.float32, step: np.float32, momentum: np.float32) -> tuple[Any, Any]:
    """The mean after a bounded step, with momentum and without."""
    new = min(max(mean + min(max(step, -_LARGEST_STEP), _LARGEST_STEP), -_LARGEST_MEAN), _LARGEST_MEAN)
    return new + momentum * min(max(new - settled, -_LARGEST_STEP), _LARGEST_STEP), new


@compiled
def distribute(source: np.ndarray, rows: np.ndarray | None, target: np.ndarray, start: int) -> None:
    """Write each observation's row of `source` into the target's columns from `start` on."""
    for i in range(len(target)):
        row = np.uintp(i if rows is None else rows[i])
        for lane in range(source.shape[1]):
            target[i, np.uintp(start + lane)] = source[row, lane]


@compiled
def _newton(
    mean: np.ndarray,
    settled: np.ndarray,
    gradient: np.ndarray,
    stiffness: np.ndarray,
    center: np.ndarray,
    spread: np.ndarray,
    start: int,
    n_own: int,
    momentum: np.float32,
) -> float:
    """In place. Returns Σ (m − center)² / spread over the owned rows."""
    squares, precision = np.zeros(len(center)), np.float32(1) / spread
    step = np.empty(mean.shape, np.float32)
    for i in range(len(mean)):
        for lane in range(len(center)):
            residual, column = mean[i, lane] - center[lane], np.uintp(start + lane)
            pull = residual * precision[lane]
            step[i, lane] = (gradient[i, column] - pull) / (stiffness[i, column] + precision[lane])
            squares[lane] += np.float64(residual) * pull * (i < n_own)
    ahead, behind, steps = mean.reshape(-1), settled.reshape(-1), step.reshape(-1)
    for at in range(len(steps)):
        ahead[at], behind[at] = moved(ahead[at], behind[at], steps[at], momentum)
    return squares.sum()
