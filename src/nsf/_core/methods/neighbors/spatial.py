"""A shard's posterior of the spatial factors. In each round the active ones go into bundles, which share lanes."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.active_set import ActiveSet
from nsf._core.methods.neighbors.hyperparameters import NUGGET, Hyperparameters, parameters
from nsf._core.methods.neighbors.latent import Latent, Sites, moved
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import aligned, padded, width_for

_COARSE_NUGGET = 0.02  # from here on, weights of one byte add about a thousandth to a conditional variance


class _Bundle(NamedTuple):
    """Factors that go through the sparse solves side by side."""

    factors: np.ndarray
    precision: Precision  # Q, packed
    variance_kl: np.ndarray  # the variances' part of each factor's KL divergence


@dataclass(frozen=True)
class Spatial(Latent):
    """Gaussian processes with a linear trend in each section. Observations at one location add their sites."""

    space: Space
    width: int  # the most factors in a bundle
    active: ActiveSet
    bundles: tuple[_Bundle, ...] = ()

    def __copy__(self) -> Self:
        return replace(super().__copy__(), active=deepcopy(self.active))

    @classmethod
    def of(cls, mean: np.ndarray, space: Space, width: int) -> Self:
        """At each location's average of a first mean [N, T]."""
        every = np.arange(mean.shape[1])
        averages = _collected(padded(mean), space, every)[:, every] / np.bincount(space.rows)[:, None]
        return cls.at(averages, space=space, width=width, active=ActiveSet.first(len(every)))

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | self.active._asdict()

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        return replace(super().restored(state), active=ActiveSet._make(state[n].copy() for n in ActiveSet._fields))

    def residual(self, prior: Hyperparameters, factors: np.ndarray) -> np.ndarray:
        """The mean of some factors less their trend, [U, width]."""
        residual = self.space.trend(-prior.trends[..., _in_lanes(factors)])
        _accumulate(self.mean, None, factors, residual)
        return residual

    def scores(self, sites: Sites, prior: Hyperparameters) -> np.ndarray:
        """Of the prior's trials, [trials, T]. They are 0 for a kernel that is fixed."""
        patches, trials, every = self.space.patches, prior.trials(), np.arange(prior.n_spatial)
        gradient, d = (_collected(a, self.space, every)[patches.positions] for a in (sites.gradient, sites.curvature))
        h, slots = d * self.residual(prior, every)[patches.positions] + gradient, patches.graph.slots()
        scores = np.zeros((len(trials), len(every)))

        def score(factors: np.ndarray) -> None:
            own = trials[..., _in_lanes(factors)], slots, padded(d[:, factors]), padded(h[:, factors])
            scores[:, factors] = patches.scores(self.space.kernel, *own)[:, : len(factors)]

        threads.run(score, self._groups(np.flatnonzero(prior.is_free.any(0))))
        return scores

    def renewed(self, sites: Sites, prior: Hyperparameters, least_motion: np.ndarray) -> tuple[Self, np.ndarray]:
        """With this round's precisions and variances; and the products for the trends, NaN where one is left out."""
        active = self.active.for_next_round(prior.kernels[:, : prior.n_spatial], least_motion)
        (n_sections, n_terms, n_factors), variance = prior.trends.shape, self.variance.copy()
        products = np.zeros((n_sections, n_factors, n_terms, n_terms + 1))
        products[[code for code, _ in self.space.sections]] = np.nan
        bundle = partial(self._bundle, sites, prior, self.space.graph.slots(), variance, products)
        by_nugget = active.factors[np.argsort(-prior.kernels[NUGGET, active.factors], kind="stable")]
        bundles = tuple(threads.run(bundle, self._groups(by_nugget)))
        return replace(self, variance=variance, active=active, bundles=bundles), products

    def step(self, sites: Sites, prior: Hyperparameters, momentum: float) -> float:
        """Move the mean, in place. Returns the KL divergence before that."""
        threads.run(partial(self._step, sites, prior, momentum), self.bundles)
        return self.active.divergence.sum()

    def _groups(self, factors: np.ndarray) -> list[np.ndarray]:
        return [factors[first : first + self.width] for first in range(0, len(factors), self.width)]

    def _bundle(
        self,
        sites: Sites,
        prior: Hyperparameters,
        slots: np.ndarray,
        variances: np.ndarray,
        products: np.ndarray,
        factors: np.ndarray,
    ) -> _Bundle:
        """Σ = (Q + diag d)⁻¹ for the curvatures d. It renews its factors' part of `variances` and `products`."""
        space, (length_scale, amplitude, nugget) = self.space, parameters(prior.kernels[:, _in_lanes(factors)])
        packed = Precision.of_kernel(space.graph, space.kernel, length_scale, nugget).with_amplitude(amplitude)
        packed = packed.packed(len(factors), coarse=nugget.min() >= _COARSE_NUGGET)
        precision, curvature = packed.unpacked(), _collected(sites.curvature, space, factors)
        posterior = precision.plus_diagonal(curvature, slots)
        # No variance exceeds what the prior alone, or the location's own site alone, would leave.
        variance = np.minimum(posterior.variances(), 1 / (curvature + (amplitude**-2).astype(np.float32)))
        _average(variance, factors, variances)
        log_det = space.owned(posterior.log_ratios(precision)).sum(0, dtype=np.float64)
        variance_kl = log_det - dot(space.owned(curvature), variance)  # tr(Q Σ) − U = −Σ d v
        del posterior
        products[:, factors] = self._trend_products(precision, factors)[:, : len(factors)]
        return _Bundle(factors, packed, variance_kl[: len(factors)])

    def _step(self, sites: Sites, prior: Hyperparameters, momentum: float, bundle: _Bundle) -> None:
        """Toward (Q + diag stiffness)⁻¹ (gradient − Q (m − trend)), along the preconditioned gradient."""
        factors, precision = bundle.factors, bundle.precision.unpacked()
        gradient, residual = _collected(sites.gradient, self.space, factors), self.residual(prior, factors)
        gradient -= (pull := precision @ residual)
        squares = dot(self.space.owned(residual), pull)[: len(factors)]
        del residual, pull
        stiffness = _collected(sites.stiffness, self.space, factors)
        step = conjugate_gradients(precision, stiffness, gradient, precision.rough_inverse(stiffness), n_steps=1)
        _move(self.mean, self.settled, factors, step, np.float32(momentum))
        self.active.divergence[factors] = (squares + bundle.variance_kl) / 2
        self.active.motion[factors] = _spread(step, stiffness)[: len(factors)]

    def _trend_products(self, precision: Precision, factors: np.ndarray) -> np.ndarray:
        """XᵀQX and XᵀQm in each section, for the design X, [S, width, 1 + D, 2 + D]."""
        space, width = self.space, precision.conditional.shape[1]
        _accumulate(self.mean, None, factors, mean := aligned(len(self.mean), width, fill=0))
        vectors = [*(np.repeat(column[:, None], width, 1) for column in space.design.T), mean]
        whitened = [space.owned(precision.whiten(vector)) for vector in vectors]
        products = np.zeros((len(space.edges) - 1, width, len(vectors) - 1, len(vectors)))
        for code, part in space.sections:
            products[code] = np.array([[dot(a[part], b[part]) for a in whitened[:-1]] for b in whitened]).T
        return products


def _in_lanes(factors: np.ndarray) -> np.ndarray:
    """Spare lanes repeat them, so that all have a valid kernel."""
    return np.resize(factors, width_for(len(factors)))


def _collected(values: np.ndarray, space: Space, factors: np.ndarray) -> np.ndarray:
    """Some columns of values [N, P], summed at each location, [U, width]."""
    _accumulate(values, space.rows, factors, sums := aligned(len(space.design), width_for(len(factors)), fill=0))
    return sums


def _spread(steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each lane's mean of weight × square, around the weighted mean. A step that all take only rescales a factor."""
    weighted, ones = weights * steps, np.ones(len(steps), np.float32)
    return (dot(weighted, steps) - np.square(ones @ weighted, dtype=float) / (ones @ weights + 1e-30)) / len(steps)


@compiled
def _accumulate(source: np.ndarray, rows: np.ndarray | None, factors: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(source)):
        row = np.uintp(i if rows is None else rows[i])
        for lane in range(len(factors)):
            sums[row, lane] += source[i, np.uintp(factors[lane])]


@compiled
def _average(new: np.ndarray, factors: np.ndarray, variances: np.ndarray) -> None:
    """Both become the mean of the two, unless there is no old value yet."""
    for i in range(len(new)):
        for lane in range(len(factors)):
            old = variances[i, np.uintp(factors[lane])]
            new[i, lane] = variances[i, np.uintp(factors[lane])] = (old + new[i, lane]) / 2 if old else new[i, lane]


@compiled
def _move(mean: np.ndarray, settled: np.ndarray, factors: np.ndarray, step: np.ndarray, momentum: np.float32) -> None:
    """`step` becomes the way from the last settled mean to the new one, which includes the momentum."""
    for i in range(len(mean)):
        for lane in range(len(factors)):
            at = i, np.uintp(factors[lane])
            mean[at], new = moved(mean[at], settled[at], step[i, lane], momentum)
            step[i, lane], settled[at] = new - settled[at], new
