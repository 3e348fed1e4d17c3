"""A shard's spatial prior. For each round it puts the factors that are not at rest into bundles, which share lanes."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.kernel_search import NUGGET
from nsf._core.methods.neighbors.laws import SpatialLaw
from nsf._core.methods.neighbors.pace import Pace
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.priors import Prior, moved
from nsf._core.methods.neighbors.rest import Rest
from nsf._core.methods.neighbors.sites import Sites
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDE, WIDTH, aligned, padded, width_for

_COARSE_NUGGET = 0.02  # from here on, weights of one byte add about a thousandth to a conditional variance


class _Bundle(NamedTuple):
    """Factors that go through the sparse solves side by side."""

    factors: np.ndarray
    log_kernel: np.ndarray  # that `prior` was made for, [3, width]
    prior: Precision
    preconditioner: Precision | None
    variance_kl: np.ndarray  # the variances' part of each factor's KL divergence


@dataclass(frozen=True)
class Spatial(Prior):
    """Gaussian processes with a linear trend in each section. Observations at one location add their sites."""

    space: Space
    lean: bool  # whether it saves memory: its weights are rounded, and it keeps no preconditioner
    pace: Pace
    rest: Rest
    bundles: tuple[_Bundle, ...] = ()

    role = "spatial"

    def __copy__(self) -> Self:
        return replace(super().__copy__(), rest=deepcopy(self.rest))

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | self.rest._asdict()

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        return replace(super().restored(state), rest=Rest._make(state[name].copy() for name in Rest._fields))

    def residual(self, law: SpatialLaw, factors: np.ndarray) -> np.ndarray:
        """The mean of some factors less their trend, [U, width]."""
        residual = self.space.trend(-law.in_lanes(factors).coefficients)
        _accumulate(self.mean, None, factors, residual)
        return residual

    def scores(self, sites: Sites, law: SpatialLaw) -> np.ndarray:
        """Of the kernels that the law wants tried, [trials, T]."""
        space, every = self.space, np.arange(self.mean.shape[1])
        by_location = self.residual(law, every), *(self._collect(a, every) for a in (sites.gradient, sites.curvature))
        in_patches, slots = [values[space.patches.positions] for values in by_location], space.patches.graph.slots()

        def of(factors: np.ndarray) -> np.ndarray:
            own = (padded(values[:, factors]) for values in in_patches)
            return space.patches.scores(space.kernel, law.in_lanes(factors).trials(), slots, *own)[:, : len(factors)]

        return np.hstack(threads.run(of, self._groups(every)))

    def without_weights(self) -> Self:
        """They are the largest arrays of a fit, and the next refresh makes them anew."""
        return replace(self, bundles=())

    def refreshed(self, sites: Sites, law: SpatialLaw) -> tuple[Self, np.ndarray]:
        """See `Prior.refreshed`. The report is the normal equations of the trends, with NaN for factors at rest."""
        rest = self.rest.for_next_round(law) if self.pace.rests else self.rest
        (n_sections, n_terms, n_factors), variance = law.coefficients.shape, self.variance.copy()
        products = np.zeros((n_sections, n_factors, n_terms, n_terms + 1))
        products[[code for code, _ in self.space.sections]] = np.nan
        known = {bundle.log_kernel.tobytes(): bundle.prior for bundle in self.bundles}
        bundle = partial(self._bundle, sites, law, self.space.graph.slots(), known, variance, products)
        by_nugget = rest.awake[np.argsort(-law.log_kernel[NUGGET, rest.awake], kind="stable")]
        bundles = tuple(threads.run(bundle, self._groups(by_nugget)))
        return replace(self, variance=variance, rest=rest, bundles=bundles), products

    def step(self, sites: Sites, law: SpatialLaw, momentum: float) -> float:
        threads.run(partial(self._step, sites, law, momentum), self.bundles)
        return self.rest.divergence.sum()

    @property
    def _rows(self) -> np.ndarray:
        return self.space.rows

    def _groups(self, factors: np.ndarray) -> list[np.ndarray]:
        """One shard has narrow ones, for its threads to share."""
        width = WIDE if self.lean else WIDTH
        return [factors[first : first + width] for first in range(0, len(factors), width)]

    def _bundle(
        self,
        sites: Sites,
        law: SpatialLaw,
        slots: np.ndarray,
        known: dict[bytes, Precision],
        variances: np.ndarray,
        products: np.ndarray,
        factors: np.ndarray,
    ) -> _Bundle:
        """It renews its factors' part of `variances` and `products`."""
        space, log_kernel, used = self.space, law.in_lanes(factors).log_kernel, np.s_[..., : len(factors)]
        length_scale, amplitude, nugget = np.exp(log_kernel)
        if (kept := known.get(key := log_kernel.tobytes())) is None:
            kept = Precision.of_kernel(space.graph, space.kernel, length_scale, nugget).with_amplitude(amplitude)
            coarse = self.pace.coarse and nugget.min() >= _COARSE_NUGGET
            known[key] = kept = kept.packed(len(factors), coarse=coarse) if self.lean else kept
        prior, curvature = kept.unpacked(), self._collect(sites.curvature, factors)
        posterior = prior.plus_diagonal(curvature, slots)
        # No variance exceeds what the prior alone, or the location's own site alone, would leave.
        variance = np.minimum(posterior.variances(), 1 / (curvature + (amplitude**-2).astype(np.float32)))
        _average(variance, factors, variances)
        # tr(Q Σ) − U = −Σ d v, since Σ = (Q + diag d)⁻¹
        log_det = space.owned(posterior.log_ratios(prior)).sum(0, dtype=np.float64)
        variance_kl = log_det - dot(space.owned(curvature), variance)
        del posterior
        preconditioner = None if self.lean else prior.plus_diagonal(self._collect(sites.stiffness, factors), slots)
        products[:, factors] = self._trend_products(prior, factors)[:, : len(factors)]
        return _Bundle(factors, log_kernel, kept, preconditioner, variance_kl[used])

    def _step(self, sites: Sites, law: SpatialLaw, momentum: float, bundle: _Bundle) -> None:
        factors, prior = bundle.factors, bundle.prior.unpacked()
        gradient, residual = self._collect(sites.gradient, factors), self.residual(law, factors)
        gradient -= (pull := prior @ residual)
        squares = dot(self.space.owned(residual), pull)[: len(factors)]
        del residual, pull
        stiffness = self._collect(sites.stiffness, factors)
        solve = bundle.preconditioner.solve if bundle.preconditioner else prior.rough_inverse(stiffness)
        step = conjugate_gradients(prior, stiffness, gradient, solve, self.pace.n_directions)
        _move(self.mean, self.settled, factors, step, np.float32(momentum))
        self.rest.divergence[factors] = (squares + bundle.variance_kl) / 2
        self.rest.motion[factors] = _spread(step, stiffness)[: len(factors)]

    def _trend_products(self, prior: Precision, factors: np.ndarray) -> np.ndarray:
        """Of the design with itself and with the mean, under the prior, [S, width, 1 + D, 2 + D]."""
        space, width = self.space, prior.conditional.shape[1]
        _accumulate(self.mean, None, factors, mean := aligned(len(self.mean), width, fill=0))
        vectors = [*(np.repeat(column[:, None], width, 1) for column in space.design.T), mean]
        whitened = [space.owned(prior.whiten(vector)) for vector in vectors]
        products = np.zeros((len(space.edges) - 1, width, len(vectors) - 1, len(vectors)))
        for code, part in space.sections:
            products[code] = np.array([[dot(a[part], b[part]) for a in whitened[:-1]] for b in whitened]).T
        return products

    def _of_observations(self, values: np.ndarray) -> np.ndarray:
        """Averaged at each location."""
        sums = self._collect(values, np.arange(self.columns.stop))[:, self.columns]
        return sums / np.bincount(self.space.rows)[:, None].astype(np.float32)

    def _collect(self, site: np.ndarray | None, factors: np.ndarray) -> np.ndarray:
        sums = aligned(len(self.space.graph.sizes), width_for(len(factors)), fill=0)
        _accumulate(site, self.space.rows, factors, sums)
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
