"""The priors turn a shard's sites into its posterior means and variances. Each looks after some of the factors.

Their parameters belong to all shards together: see `laws.py`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.sites import Sites
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.runtime.jit import compiled, compiled_as_written
from nsf._core.runtime.lanes import aligned, padded, width_for

_LARGEST_STEP = 1.0
_LARGEST_MEAN = 30.0


@dataclass(frozen=True)
class Prior:
    """Holds the posterior of its columns, with momentum on the mean."""

    columns: slice
    mean: np.ndarray  # [rows, columns]
    settled: np.ndarray  # without the momentum
    variance: np.ndarray
    variance_kl: Any  # the variances' part of the KL divergence

    saved = ("mean", "settled", "variance")

    def restarted(self, mean: np.ndarray) -> Self:
        """At this prior's columns of the mean [N, L] of all factors."""
        own = self._of_observations(np.ascontiguousarray(mean, np.float32))
        return replace(self, mean=own, settled=own.copy(), variance=np.zeros_like(own))

    def restored(self, *saved: np.ndarray) -> Self:
        """At the arrays that `saved` names. They may have spare columns."""
        mean, settled, variance = (array[:, : self.mean.shape[1]].copy() for array in saved)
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

    def _move(self, step: np.ndarray, momentum: float) -> None:
        _move(*(array.reshape(-1) for array in (self.mean, self.settled, step)), momentum)


class Powers(NamedTuple):
    """Sums of 1, E f and E f² over the observations, for each factor."""

    n: int
    mean: np.ndarray
    square: np.ndarray


@dataclass(frozen=True)
class Nonspatial(Prior):
    """Independent draws from N(center, s²)."""

    n_own: int  # the first rows

    def powers(self) -> Powers:
        """Of the owned rows."""
        mean = self.mean[: self.n_own].astype(np.float64)
        square = np.einsum("il,il->l", mean, mean) + self.variance[: self.n_own].sum(0, dtype=np.float64)
        return Powers(self.n_own, mean.sum(0), square)

    def refreshed(self, sites: Sites, law: Any) -> tuple[Self, None]:
        """See `Prior.refreshed`."""
        variance = 1 / (self._of_observations(sites.curvature) + 1 / law.spread)
        ratio = variance[: self.n_own] / law.spread
        variance_kl = (ratio - np.log(ratio)).sum(dtype=np.float64) - ratio.size
        return replace(self, variance=variance, variance_kl=variance_kl), None

    def step(self, sites: Sites, law: Any, momentum: float) -> float:
        """See `Prior.step`."""
        arrays = self.mean, law.center, law.spread, sites.gradient, sites.stiffness
        squares = _newton(*arrays, self.columns.start, self.n_own, step := np.empty_like(self.mean))
        self._move(step, momentum)
        return (squares + self.variance_kl) / 2

    def _of_observations(self, values: Any) -> np.ndarray:
        return values[:, self.columns].copy()


@dataclass(frozen=True)
class Spatial(Prior):
    """Gaussian processes with a linear trend in each section. Observations at one location add their sites."""

    space: Space
    lean: bool  # whether it saves memory: its weights are rounded, and it keeps no preconditioner
    log_kernel: np.ndarray | None = None  # that `prior` was made for
    prior: Precision | None = None
    preconditioner: Precision | None = None

    @property
    def _rows(self) -> np.ndarray:
        return self.space.rows

    def residual(self, law: Any) -> np.ndarray:
        """The mean less the trend, [U, width]."""
        residual = padded(self.mean)
        residual -= self.space.trend(law.coefficients)
        return residual

    def scores(self, sites: Sites, law: Any) -> np.ndarray:
        """Of the kernels that the law wants tried."""
        collected = self._collect(sites.gradient), self._collect(sites.curvature)
        return self.space.patches.scores(self.space.kernel, law.trials(), self.residual(law), *collected)

    def without_weights(self) -> Self:
        """They are the largest arrays of a fit, and the next refresh makes them anew."""
        return replace(self, log_kernel=None, prior=None, preconditioner=None)

    def refreshed(self, sites: Sites, law: Any) -> tuple[Self, np.ndarray]:
        """See `Prior.refreshed`. The report is the normal equations of the trend."""
        space, (length_scale, amplitude, nugget), kept = self.space, np.exp(law.log_kernel), self.prior
        if kept is None or not np.array_equal(self.log_kernel, law.log_kernel):  # type: ignore[arg-type]
            kept = Precision.of_kernel(space.graph, space.kernel, length_scale, nugget).with_amplitude(amplitude)
            kept = kept.packed(self.mean.shape[1]) if self.lean else kept
        prior, curvature, slots = kept.unpacked(), self._collect(sites.curvature), space.graph.slots()
        posterior = prior.plus_diagonal(curvature, slots)
        # No variance exceeds what the prior alone, or the location's own site alone, would leave.
        variance = self._used(np.minimum(posterior.variances(), 1 / (curvature + (amplitude**-2).astype(np.float32))))
        variance = (self.variance + variance) / 2 if self.variance.any() else variance.copy()
        # tr(Q Σ) − U = −Σ d v, since Σ = (Q + diag d)⁻¹
        log_det = space.owned(posterior.log_ratios(prior)).sum(0, dtype=np.float64)
        variance_kl = self._used(log_det - dot(space.owned(curvature), padded(variance))).sum()
        del posterior
        preconditioner = None if self.lean else prior.plus_diagonal(self._collect(sites.stiffness), slots)
        renewed = replace(self, variance=variance, variance_kl=variance_kl, log_kernel=law.log_kernel)
        return replace(renewed, prior=kept, preconditioner=preconditioner), self._trend_products(prior)

    def step(self, sites: Sites, law: Any, momentum: float) -> float:
        """See `Prior.step`."""
        assert self.prior is not None
        prior, gradient, residual = self.prior.unpacked(), self._collect(sites.gradient), self.residual(law)
        gradient -= (pull := prior @ residual)
        squares = self._used(dot(self.space.owned(residual), pull)).sum()
        del residual, pull
        stiffness = self._collect(sites.stiffness)
        solve = self.preconditioner.solve if self.preconditioner else prior.rough_inverse(stiffness)
        step = conjugate_gradients(prior, stiffness, gradient, solve, n_steps=2)
        self._move(self._used(step), momentum)
        return (squares + self.variance_kl) / 2

    def _trend_products(self, prior: Precision) -> np.ndarray:
        """Of the design with itself and with the mean, under the prior, [S, width, 1 + D, 2 + D]."""
        space, width = self.space, prior.conditional.shape[1]
        vectors = [*(np.repeat(column[:, None], width, 1) for column in space.design.T), padded(self.mean)]
        whitened = [space.owned(prior.whiten(vector)) for vector in vectors]
        products = np.zeros((len(space.edges) - 1, width, len(vectors) - 1, len(vectors)))
        for code, part in space.sections:
            products[code] = np.array([[dot(a[part], b[part]) for a in whitened[:-1]] for b in whitened]).T
        return products

    def _of_observations(self, values: np.ndarray) -> np.ndarray:
        """Averaged at each location."""
        return self._used(self._collect(values)) / np.bincount(self.space.rows)[:, None].astype(np.float32)

    def _collect(self, site: np.ndarray | None) -> np.ndarray:
        sums = aligned(len(self.space.graph.sizes), width_for(self.columns.stop - self.columns.start), fill=0)
        _accumulate(site, self.space.rows, sums, self.columns.start, self.columns.stop)
        return sums

    def _used(self, by_lane: np.ndarray) -> np.ndarray:
        return by_lane[..., : self.columns.stop - self.columns.start]


@compiled
def _accumulate(source: np.ndarray, rows: np.ndarray, sums: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(rows)):
        row = np.uintp(rows[i])
        for lane in range(stop - start):
            sums[row, lane] += source[i, np.uintp(start + lane)]


@compiled
def _distribute(source: np.ndarray, rows: np.ndarray | None, target: np.ndarray, start: int) -> None:
    for i in range(len(target)):
        row = np.uintp(i if rows is None else rows[i])
        for lane in range(source.shape[1]):
            target[i, np.uintp(start + lane)] = source[row, lane]


@compiled
def _move(mean: np.ndarray, settled: np.ndarray, step: np.ndarray, momentum: float) -> None:
    reach, limit, carry = np.float32(_LARGEST_STEP), np.float32(_LARGEST_MEAN), np.float32(momentum)
    for i in range(len(mean)):
        new = min(max(mean[i] + min(max(step[i], -reach), reach), -limit), limit)
        mean[i] = new + carry * min(max(new - settled[i], -reach), reach)
        settled[i] = new


@compiled_as_written
def _newton(
    mean: np.ndarray,
    center: np.ndarray,
    spread: np.ndarray,
    gradient: np.ndarray,
    stiffness: np.ndarray,
    start: int,
    n_own: int,
    step: np.ndarray,
) -> float:
    """The step under independent priors. Returns Σ (m − center)² / spread over the owned rows."""
    squares, precision = np.zeros(len(center)), np.float32(1) / spread
    for i in range(len(mean)):
        for lane in range(len(center)):
            residual, column = mean[i, lane] - center[lane], np.uintp(start + lane)
            pull = residual / spread[lane]
            step[i, lane] = (gradient[i, column] - pull) / (stiffness[i, column] + precision[lane])
            squares[lane] += np.float64(residual) * pull * (i < n_own)
    return squares.sum()
