"""The priors of a shard's spatial factors, in one round. Observations at one location add their sites."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.hyperparameters import Hyperparameters, parameters
from nsf._core.methods.neighbors.latent import Latent, Sites
from nsf._core.methods.neighbors.precision import Precision
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, aligned, load, padded, store

_NO_ROWS, _ADDED = np.empty(0, np.int32), np.ones((2, WIDTH), np.float32)


class _Bundle(NamedTuple):
    """Factors that go through the sparse solves side by side. Its spare lanes have a kernel that nothing reads."""

    factors: slice
    precision: Precision  # Q
    less_trend: np.ndarray  # the prior mean, negated, [U, 16]
    variance_kl: float = 0.0  # the variances' part of the KL divergence

    @property
    def used(self) -> slice:
        return slice(self.factors.stop - self.factors.start)

    def distribute(self, by_location: np.ndarray, scales: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        """Into its columns of values [N, P]."""
        is_used = np.arange(WIDTH) < self.used.stop
        weights = np.array([scales * is_used, ~is_used], np.float32)
        _carry(by_location, rows, 0, values, _NO_ROWS, self.factors.start, weights)


@dataclass(frozen=True)
class Spatial:
    """Gaussian processes with a linear trend in each section."""

    space: Space
    prior: Hyperparameters
    bundles: list[_Bundle]

    @classmethod
    def renewed(cls, space: Space, prior: Hyperparameters, latent: Latent, sites: Sites) -> Self:
        """With Σ = (Q + diag d)⁻¹ for the curvatures d. The variances go halfway to its diagonal, in place."""
        length_scale, amplitude, nugget = parameters(prior.kernels[:, : prior.n_spatial])
        slots = space.graph.slots()

        def bundle(first: int, at_one: Precision) -> _Bundle:
            factors = slice(first, min(first + WIDTH, prior.n_spatial))
            less_trend = space.trend(-padded(prior.trends[..., factors]))
            made = _Bundle(factors, at_one.with_amplitude(amplitude[factors]), less_trend)
            curvature = _summed(space, sites.curvature, first)
            posterior = made.precision.plus_diagonal(curvature, slots)
            # No variance exceeds what the prior alone, or the location's own site alone, would leave.
            variance = np.minimum(posterior.variances(), 1 / (curvature + padded(amplitude[factors] ** -2, 1)))
            if (old := _picked(space, latent.variance, first))[0, 0]:  # a start has none
                variance = (variance + old) / 2
            made.distribute(variance, np.ones(WIDTH), space.rows, latent.variance)
            terms = posterior.log_ratios(made.precision) - curvature * variance  # tr(Q Σ) − U = −Σ d v
            return made._replace(variance_kl=dot(terms, space.is_owned[:, None])[made.used].sum())

        priors = Precision.of_kernels(space.graph, space.kernel, length_scale, nugget)
        return cls(space, prior, threads.run(bundle, range(0, prior.n_spatial, WIDTH), priors))

    def step(self, latent: Latent, sites: Sites, *, owned: bool) -> float:
        """Toward (Q + diag stiffness)⁻¹ (gradient − Q (m − trend)). Returns the KL divergence before it.

        That has the halo in it too, unless it must be `owned`.
        """

        def of(bundle: _Bundle) -> float:
            space, first = self.space, bundle.factors.start
            step, stiffness = (_summed(space, values, first) for values in (sites.gradient, sites.stiffness))
            squares, lengths = bundle.precision.descend(residual := self._residual(latent, bundle), stiffness, step)
            if owned and not space.is_owned.all():
                squares = dot(residual * space.is_owned[:, None], bundle.precision @ residual)
            bundle.distribute(step, lengths, space.rows, sites.gradient)
            return (squares[bundle.used].sum() + bundle.variance_kl) / 2

        return sum(threads.run(of, self.bundles))

    def scores(self, latent: Latent, sites: Sites) -> np.ndarray:
        """Of the prior's trials, [trials, T]. They are 0 where a bundle's kernels are fixed."""
        patches, trials = self.space.patches, self.prior.trials()

        def of(slots: np.ndarray, bundle: _Bundle) -> np.ndarray:
            if not self.prior.is_free[:, bundle.factors].any():
                return np.zeros((len(trials), bundle.used.stop))
            summed = (_summed(self.space, values, bundle.factors.start) for values in (sites.gradient, sites.curvature))
            gradient, d, residual = (padded(a[patches.positions]) for a in (*summed, self._residual(latent, bundle)))
            return patches.scores(self.space.kernel, trials[..., bundle.factors], slots, d, d * residual + gradient)

        return np.hstack(threads.run(partial(of, patches.graph.slots()), self.bundles))

    def products(self, latent: Latent) -> np.ndarray:
        """XᵀQX and XᵀQm in each section, for the design X of the trends, [S, T, 1 + D, 2 + D]."""

        def of(bundle: _Bundle) -> np.ndarray:
            space, mean = self.space, _picked(self.space, latent.mean, bundle.factors.start)
            return bundle.precision.products(space.design, mean, space.edges, space.is_owned)[..., bundle.used]

        return np.moveaxis(np.concatenate(threads.run(of, self.bundles), -1), -1, 1)

    def _residual(self, latent: Latent, bundle: _Bundle) -> np.ndarray:
        return _picked(self.space, latent.mean, bundle.factors.start, bundle.less_trend)


def _summed(space: Space, values: np.ndarray, first: int) -> np.ndarray:
    """Sixteen columns of values [N, P], summed at each location."""
    sums = aligned(len(space.members), WIDTH, fill=0)
    _carry(values, _NO_ROWS, first, sums, space.rows, 0, _ADDED)
    return sums


def _picked(space: Space, values: np.ndarray, first: int, onto: np.ndarray | None = None) -> np.ndarray:
    """The same for values in which the observations at a location agree: those of one, perhaps added `onto` others."""
    own = aligned(len(space.members), WIDTH, fill=0) if onto is None else padded(onto)
    _carry(values, space.members, first, own, _NO_ROWS, 0, _ADDED)
    return own


@compiled
def _carry(
    source: np.ndarray,
    source_rows: np.ndarray,
    source_column: int,
    target: np.ndarray,
    target_rows: np.ndarray,
    target_column: int,
    weights: np.ndarray,
) -> None:
    """Each row of the target becomes the weighted sum of the source's and its own. One side has its rows in order."""
    new, old = load(weights, 0), load(weights, 1)
    for i in range(len(source_rows) + len(target_rows)):
        at = target_rows[i] if len(target_rows) else i, target_column
        own = load(source, (source_rows[i] if len(source_rows) else i, source_column))
        store(target, at, new * own + old * load(target, at))
