"""A fitted model, whichever method made it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.model.definition import Link
from nsf._core.model.evidence import Evidence
from nsf._core.model.expectation import Expectation
from nsf._core.model.moments import Moments
from nsf._core.model.spill import ALL, Spill
from nsf._core.model.uncertainty import Uncertainty
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.threads import Result
from nsf._core.space.field import Field

_LARGEST_LOG = 60.0  # its exponential still fits float32


@dataclass(frozen=True)
class Posterior:
    """The Gaussian marginals of the latent factors at some observations or locations. They may be `remote`."""

    mean: np.ndarray  # m, [n, L]
    variance: np.ndarray  # v, [n, L]

    def take(self, rows: np.ndarray | slice) -> Self:
        """Some of the rows, in this process."""
        return replace(self, mean=remote.taken(self.mean, rows), variance=remote.taken(self.variance, rows))

    def reordered(self, order: np.ndarray) -> Self:
        """With the factors in another order, each in one run of memory."""

        def moved(values: np.ndarray) -> np.ndarray:
            if remote.is_remote(values):
                return values[:, order]
            out = np.empty((len(values), len(order)), values.dtype, order="F")
            return chunks.filled(out, lambda rows: values[rows, order])

        return replace(self, mean=moved(self.mean), variance=moved(self.variance))


@dataclass(frozen=True)
class Fit:
    """Parameters and posterior. The spatial factors come first."""

    link: Link
    posterior: Posterior  # at the observations
    loadings: np.ndarray  # W, [J, L]
    batch_terms: np.ndarray  # effects β for the "exp" link, else offsets, [B, J]
    dispersion: np.ndarray  # negative binomial shape or Gaussian variance; infinite for the Poisson, [J]
    field: Field | None  # the spatial factors as functions of space
    elbo: np.ndarray
    converged: bool
    uncertainty: Uncertainty | None = None  # of a finished fit, if it was measured
    evidence: Evidence | None = None  # it is stored in the factor table
    spill: Spill | None = None  # of a finished fit, if the counts show any, or a background

    @property
    def n_spatial(self) -> int:
        """T."""
        return 0 if self.field is None else len(self.field.amplitude)

    @property
    def nonnegative(self) -> bool:
        """Whether factors and loadings are nonnegative."""
        return self.link == "exp"

    @property
    def spills(self) -> bool:
        """Whether the cells of any section have counts of their neighbors."""
        return self.spill is not None and bool(self.spill.rates.any())

    @property
    def is_background(self) -> np.ndarray:
        """Which factors no cell makes, [L]."""
        return np.zeros(self.loadings.shape[1], bool) if self.spill is None else self.spill.lineages < 0

    @property
    def expectation(self) -> Expectation:
        """Of a nonnegative model."""
        return Expectation(self.loadings, self.batch_terms)

    @property
    def neutral_batch(self) -> np.ndarray:
        """The batch terms of an observation that belongs to no batch, [J]."""
        return np.ones(len(self.loadings)) if self.nonnegative else self.batch_terms.mean(0)

    @property
    def batch_effects(self) -> np.ndarray:
        """What each batch multiplies each gene by, [B, J]; in a real-valued model, exp of what it adds."""
        return self.batch_terms if self.nonnegative else np.exp(np.minimum(self.batch_terms - self.neutral_batch, 700))

    @property
    def genes_only(self) -> Self:
        """Without all that is as long as the data, to be sent to a worker."""
        nothing = Posterior(*np.empty((2, 0, self.loadings.shape[1])))
        return replace(self, posterior=nothing, field=None, spill=None)

    def factors(self, posterior: Posterior) -> np.ndarray:
        """Posterior means of the factors: E e^f = exp(m + v/2) where they are nonnegative."""
        factors = np.empty_like(posterior.mean, np.float64)

        def fill(rows: slice) -> None:
            own = factors[rows]
            own[:] = posterior.mean[rows]
            if self.nonnegative:
                own += posterior.variance[rows] / 2
                np.exp(np.minimum(own, _LARGEST_LOG, out=own), out=own)

        chunks.each(fill, len(factors))
        return factors

    def factors_at(self, rows: np.ndarray | slice) -> np.ndarray:
        """Those of some observations."""
        return self.factors(self.posterior.take(rows))

    def factor_at(self, rows: np.ndarray, factor: int) -> np.ndarray:
        """One of them."""
        own = Posterior(np.asarray(self.posterior.mean[:, factor]), np.asarray(self.posterior.variance[:, factor]))
        return self.factors(own.take(rows))

    def own_at(self, rows: np.ndarray | slice) -> np.ndarray:
        """The part of their factors that some observations have made themselves."""
        factors = self.factors_at(rows)
        return factors if self.spill is None else factors * (self.spill.own[rows] / ALL)

    def moments(self, size_factors: np.ndarray) -> Moments:
        """Of the factors over the measured observations."""

        def of(factors: np.ndarray, depths: np.ndarray) -> Moments:
            return Moments.of(factors if depths.all() else factors[depths > 0], depths[depths > 0])

        return Moments.joined(remote.each(*self.on_factors(of), size_factors))

    def presence(self, size_factors: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Each observation's shares of the factors' totals, summed. A sample drawn by it misses no small focus."""
        return size_factors * np.concatenate(remote.each(*self.on_factors(lambda factors: factors @ (1 / totals))))

    def activity(self, size_factors: np.ndarray, batches: np.ndarray) -> np.ndarray:
        """Σ ν F over the observations of each batch, [B, L]."""
        n_batches = len(self.batch_terms)

        def of(factors: np.ndarray, depths: np.ndarray, codes: np.ndarray) -> np.ndarray:
            return indicator(codes, n_batches, depths) @ factors

        return np.sum(remote.each(*self.on_factors(of), size_factors, batches), 0)

    def on_factors(self, function: Callable[..., Result]) -> tuple[Callable[..., Result], np.ndarray, np.ndarray]:
        """The first arguments of `remote.each` or `remote.mapped`, for a function of the factors and further arrays."""
        genes = self.genes_only

        def of(mean: np.ndarray, variance: np.ndarray, *more: np.ndarray) -> Result:
            return function(genes.factors(Posterior(mean, variance)), *more)

        return of, self.posterior.mean, self.posterior.variance

    def pooled(self, columns: slice = slice(None)) -> Posterior:
        """One row, in which each factor has the mean and spread that it has over the data."""
        genes = self.genes_only

        def of(mean: np.ndarray, variance: np.ndarray) -> tuple[Moments, np.ndarray]:
            part = Posterior(mean[:, columns], variance[:, columns])
            return Moments.of(genes.factors(part), np.ones(len(mean))), genes._own_variance(part).sum(0)

        between, within = zip(*remote.each(of, self.posterior.mean, self.posterior.variance), strict=True)
        moments = Moments.joined(between)
        level, spread = moments.mean, moments.variance + np.sum(within, 0) / moments.n
        if self.nonnegative:  # the lognormal with these two moments
            spread = np.log1p(spread / level**2)
            level = np.log(level) - spread / 2
        return Posterior(level[None], spread[None])

    def factor_sd(self, posterior: Posterior) -> np.ndarray:
        """Posterior standard deviations of all the factors."""
        if self.uncertainty is None:
            return np.sqrt(self._own_variance(posterior))
        variance = posterior.variance.astype(np.float64)
        if self.nonnegative:
            return np.sqrt(self.uncertainty.of_nonnegative(self.factors(posterior), variance))
        return np.sqrt(self.uncertainty.inflated(variance))

    def _own_variance(self, posterior: Posterior) -> np.ndarray:
        """With the loadings and the other factors held fixed."""
        variance = posterior.variance.astype(np.float64)
        return self.factors(posterior) ** 2 * np.expm1(variance) if self.nonnegative else variance

    def at(self, coords: np.ndarray | None, sections: np.ndarray) -> Posterior:
        """The posterior at new locations. A nonspatial factor has the mean and spread that it has over the data."""
        mean, variance = np.empty((2, len(sections), self.loadings.shape[1]), np.float32)
        spatial, other = slice(self.n_spatial), slice(self.n_spatial, None)
        if self.field is not None and coords is not None:
            fitted = self.posterior.mean, self.posterior.variance
            for section in np.unique(sections):
                rows = sections == section
                mean[rows, spatial], variance[rows, spatial] = self.field.at(coords[rows], section, fitted)
        usual = self.pooled(other)
        mean[:, other], variance[:, other] = usual.mean, usual.variance
        return Posterior(mean, variance)

    def expected(
        self, posterior: Posterior, batches: np.ndarray, genes: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Expected data at size factor 1, [n, genes]. Batch −1 is no batch."""
        factors, loadings = self.factors(posterior), self.loadings[genes]
        by_batch = np.vstack([self.batch_terms, self.neutral_batch])[:, genes]
        if self.link == "exp":
            return Expectation(loadings, by_batch).counts(factors, batches)
        linear, terms = factors @ loadings.T, by_batch[batches]
        match self.link:
            case "identity":
                return linear + terms
            case "softplus":
                return np.logaddexp(0, linear + terms)
            case "log1p":
                # The mean of the lognormal. A Gaussian can go below zero counts, hence the floor.
                log_mean = np.minimum(linear + terms + self.dispersion[genes] / 2, _LARGEST_LOG)
                return np.maximum(np.expm1(log_mean), 0.01 * np.expm1(terms))

    def reordered(self, order: np.ndarray, n_spatial: int) -> Self:
        """The same fit with its factors in another order. Only the first `n_spatial` keep their fields."""
        return replace(
            self,
            posterior=self.posterior.reordered(order),
            loadings=self.loadings[:, order],
            field=self.field.reordered(order[:n_spatial]) if self.field is not None and n_spatial else None,
            evidence=None if self.evidence is None else self.evidence.reordered(order),
            spill=self.spill and self.spill.reordered(order),
        )
