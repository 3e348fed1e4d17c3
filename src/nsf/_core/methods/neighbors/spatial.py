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
from nsf._core.runtime.lanes import WIDTH, add, aligned, load, padded, store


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
        _distribute(by_location, np.float32([scales * is_used, ~is_used]), rows, self.factors.start, values)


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
        slots, owned = space.graph.slots(), padded(np.repeat(space.is_owned[:, None], WIDTH, 1))

        def bundle(first: int, at_one: Precision) -> _Bundle:
            factors = slice(first, min(first + WIDTH, prior.n_spatial))
            made = _Bundle(
                factors, at_one.with_amplitude(amplitude[factors]), space.trend(-padded(prior.trends[..., factors]))
            )
            curvature = _summed(space, sites.curvature, first)
            posterior = made.precision.plus_diagonal(curvature, slots)
            # No variance exceeds what the prior alone, or the location's own site alone, would leave.
            variance = np.minimum(posterior.variances(), 1 / (curvature + padded(amplitude[factors] ** -2, 1)))
            if (old := _picked(space, latent.variance, first))[0, 0]:
                variance = (variance + old) / 2
            made.distribute(variance, np.ones(WIDTH), space.rows, latent.variance)
            terms = posterior.log_ratios(made.precision) - curvature * variance  # tr(Q Σ) − U = −Σ d v
            return made._replace(variance_kl=dot(terms, owned)[made.used].sum())

        priors = Precision.of_kernels(space.graph, space.kernel, length_scale, nugget)
        return cls(space, prior, threads.run(bundle, range(0, prior.n_spatial, WIDTH), priors))

    def step(self, latent: Latent, sites: Sites) -> float:
        """Toward (Q + diag stiffness)⁻¹ (gradient − Q (m − trend)). Returns the KL divergence before it."""

        def of(bundle: _Bundle) -> float:
            space, first = self.space, bundle.factors.start
            step, stiffness = (_summed(space, values, first) for values in (sites.gradient, sites.stiffness))
            squares, lengths = bundle.precision.descend(self._residual(latent, bundle), stiffness, step, space.is_owned)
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
        _pick(latent.mean, self.space.members, bundle.factors.start, residual := padded(bundle.less_trend))
        return residual


def _summed(space: Space, values: np.ndarray, first: int) -> np.ndarray:
    """Sixteen columns of values [N, P], summed at each location."""
    _collect(values, space.rows, first, sums := aligned(len(space.members), WIDTH, fill=0))
    return sums


def _picked(space: Space, values: np.ndarray, first: int) -> np.ndarray:
    """The same for values in which the observations at a location agree: those of one."""
    _pick(values, space.members, first, own := aligned(len(space.members), WIDTH, fill=0))
    return own


@compiled
def _collect(values: np.ndarray, rows: np.ndarray, first: int, sums: np.ndarray) -> None:
    for i in range(len(rows)):
        add(sums, rows[i], load(values, (i, first)))


@compiled
def _pick(values: np.ndarray, members: np.ndarray, first: int, sums: np.ndarray) -> None:
    for i in range(len(members)):
        add(sums, i, load(values, (members[i], first)))


@compiled
def _distribute(by_location: np.ndarray, lanes: np.ndarray, rows: np.ndarray, first: int, values: np.ndarray) -> None:
    """Give each observation those of its location. `lanes` has their scales, and then 1 for those that are spare."""
    scale, is_spare = load(lanes, 0), load(lanes, 1)
    for i in range(len(rows)):
        store(values, (i, first), scale * load(by_location, rows[i]) + is_spare * load(values, (i, first)))
