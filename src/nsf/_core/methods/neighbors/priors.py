"""The priors turn a shard's sites into its posterior means and variances. Each looks after the factors of one role.

Their parameters belong to all shards together: see `laws.py`. The spatial prior is in `spatial.py`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.sites import Sites
from nsf._core.runtime import chunks
from nsf._core.runtime.jit import compiled

_LARGEST_STEP = np.float32(1)
_LARGEST_MEAN = np.float32(30)
_ROWS_AT_ONCE = 2**12


@dataclass(frozen=True)
class Prior:
    """Holds the posterior of its columns, with momentum on the mean."""

    columns: slice
    mean: np.ndarray  # [rows, columns]
    settled: np.ndarray  # without the momentum
    variance: np.ndarray

    role: ClassVar[str]

    def __copy__(self) -> Self:
        """With its own of the arrays that a step overwrites."""
        return replace(self, mean=self.mean.copy(), settled=self.settled.copy())

    def restarted(self, mean: np.ndarray) -> Self:
        """At this prior's columns of the mean [N, L] of all factors."""
        own = self._of_observations(np.ascontiguousarray(mean, np.float32))
        return replace(self, mean=own, settled=own.copy(), variance=np.zeros_like(own))

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return {"mean": self.mean, "settled": self.settled, "variance": self.variance}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        mean, settled, variance = (state[name].copy() for name in Prior.state(self))
        return replace(self, mean=mean, settled=settled, variance=variance)

    def publish(self, name: str, target: np.ndarray) -> None:
        """Write the mean or the variance into an array [N, P] of all factors."""
        _distribute(getattr(self, name), self._rows, target, self.columns.start)

    def refreshed(self, sites: Sites, law: Any) -> tuple[Self, Any]:
        """With new variances. The report is what the law needs to follow them."""
        raise NotImplementedError

    def step(self, sites: Sites, law: Any, momentum: float) -> float:
        """A Newton step on the mean, in place. Returns the KL divergence from the prior at the mean before it."""
        raise NotImplementedError

    @property
    def _rows(self) -> np.ndarray | None:
        """Each observation's, if it has no row of its own."""
        return None

    def _of_observations(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Powers(NamedTuple):
    """Sums of 1, E f and E f² over the observations, for each factor."""

    n: int
    mean: np.ndarray
    square: np.ndarray


@dataclass(frozen=True)
class Nonspatial(Prior):
    """Independent draws from N(center, s²)."""

    n_own: int  # the first rows
    variance_kl: float = 0.0  # the variances' part of the KL divergence

    role = "nonspatial"

    def powers(self) -> Powers:
        """Of the owned rows."""
        mean = self.mean[: self.n_own].astype(np.float64)
        square = np.einsum("il,il->l", mean, mean) + self.variance[: self.n_own].sum(0, dtype=np.float64)
        return Powers(self.n_own, mean.sum(0), square)

    def refreshed(self, sites: Sites, law: Any) -> tuple[Self, None]:
        variance = 1 / (self._of_observations(sites.curvature) + 1 / law.spread)
        ratio = variance[: self.n_own] / law.spread
        variance_kl = (ratio - np.log(ratio)).sum(dtype=np.float64) - ratio.size
        return replace(self, variance=variance, variance_kl=variance_kl), None

    def step(self, sites: Sites, law: Any, momentum: float) -> float:

        def of(rows: slice) -> float:
            by_row = (array[rows] for array in (self.mean, self.settled, sites.gradient, sites.stiffness))
            n_own = self.n_own - rows.start
            return _newton(*by_row, law.center, law.spread, self.columns.start, n_own, np.float32(momentum))

        return (sum(chunks.each(of, len(self.mean), _ROWS_AT_ONCE)) + self.variance_kl) / 2

    def _of_observations(self, values: Any) -> np.ndarray:
        return values[:, self.columns].copy()


@compiled
def moved(mean: np.float32, settled: np.float32, step: np.float32, momentum: np.float32) -> tuple[Any, Any]:
    """The mean after a bounded step, with momentum and without."""
    new = min(max(mean + min(max(step, -_LARGEST_STEP), _LARGEST_STEP), -_LARGEST_MEAN), _LARGEST_MEAN)
    return new + momentum * min(max(new - settled, -_LARGEST_STEP), _LARGEST_STEP), new


@compiled
def _distribute(source: np.ndarray, rows: np.ndarray | None, target: np.ndarray, start: int) -> None:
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
    """The step under independent priors, in place. Returns Σ (m − center)² / spread over the owned rows."""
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
