"""The likelihoods update what belongs to the genes, and give the sites of the factors."""

import numpy as np

from nsf._core import batch_effects, threads
from nsf._core.allot import allot
from nsf._core.centered import Centered
from nsf._core.lanes import padded
from nsf._core.model import Dataset, Reference
from nsf._core.negative_binomial import Tally, mix
from nsf._core.neighbors.sites import Sites
from nsf._core.start import Start
from nsf._core.summaries import indicator, log_factorials

_FLOOR = 1e-6  # of a gene's mean loading: a loading of exactly zero could never come back


class Poisson:
    """y ~ Poisson(ν β e^f Wᵀ).

    To second order in the variances, with λ = exp(m + (1 − r) v/2) Wᵀ,

        E log p(y) = Σ_{y>0} y log(ν β λ) − Σ ν β exp(m + v/2) Wᵀ − Σ log y!.

    The purity r = Σ_j y π² / Σ_j y π, for a factor's share π of λ, tells how far its counts are its own. r = 1 gives
    Jensen's lower bound, which overrates what the data say about overlapping factors and drains the uncertain ones.
    """

    saved = ("loadings", "settled", "batch_terms", "dispersion", "purity")

    def __init__(self, data: Dataset, start: Start, reference: Reference | None) -> None:
        self.data, self.reference = data, reference
        self.loadings = self.settled = start.loadings  # with the momentum, and without
        self.batch_terms = start.batch_effects
        self.dispersion = np.full(len(start.loadings), np.inf)
        self.purity = padded(np.ones_like(start.mean))
        self._learns_batches = data.learns_batches(reference)
        self._by_batch = indicator(data.batches, data.n_batches, np.ones(len(data.batches)))
        self._size_factors = data.size_factors.astype(np.float32)[:, None]
        self._constant = data.totals.by_observation @ np.log(data.size_factors) - sum(data.counts.map(log_factorials))

    def step(self, mean: np.ndarray, variance: np.ndarray, momentum: float, *, refresh: bool) -> tuple[Sites, float]:
        """Update the loadings. Returns the sites after that, and the expected log likelihood before it."""
        used, observed = slice(self.loadings.shape[1]), self.data.totals.by_batch_and_gene
        activity, typical = np.empty_like(mean), np.empty_like(mean)  # ν E e^f, and what stands for e^f in λ
        threads.by_rows(_exponentiate, mean, variance, self.purity, self._size_factors, activity, typical)
        allotted = allot(self.data.counts, typical, padded(self.loadings), squared=refresh)
        by_batch = (self._by_batch @ activity)[:, used]
        value = self._constant + allotted.log_rate + (observed * np.log(self.batch_terms)).sum()
        value += batch_effects.log_prior(self.batch_terms)

        expected, rest = self._update(allotted.by_gene[:, used], activity, by_batch, momentum)
        if self._learns_batches:
            self.batch_terms = batch_effects.estimate(observed, by_batch, self.settled, center=self.reference is None)
        counts = allotted.by_observation
        if refresh:
            self.purity = np.minimum((allotted.squared + 1e-20) / (counts + 1e-20), 1)
        curvature = expected * self.purity if refresh else None
        return Sites(counts - expected, np.maximum(counts, expected, out=counts), curvature), value + rest

    def _update(
        self, allotted: np.ndarray, activity: np.ndarray, by_batch: np.ndarray, momentum: float
    ) -> tuple[np.ndarray, float]:
        """Returns the counts that each factor is expected to give [N, P], and the rest of the log likelihood."""
        exposure = self.batch_terms.T @ by_batch  # [J, L]
        rest = -(self.loadings * exposure).sum()
        self._move_loadings(allotted / exposure, momentum)
        rates = padded(self.batch_terms @ self.settled)
        activity *= rates[self.data.batches] if len(rates) > 1 else rates
        return activity, rest

    def _move_loadings(self, new: np.ndarray, momentum: float) -> None:
        if self.reference is None:
            new = new + _FLOOR * new.mean(1, keepdims=True) + 1e-18
            growth = np.clip(new / self.settled, 1 / np.e, np.e).astype(np.float32)
            self.loadings, self.settled = new * np.exp(momentum * np.log(growth)), new


def _exponentiate(
    m: np.ndarray, v: np.ndarray, r: np.ndarray, size_factors: np.ndarray, activity: np.ndarray, typical: np.ndarray
) -> None:
    half = v * np.float32(0.5)
    log_mean = m + half
    np.multiply(np.exp(log_mean), size_factors, out=activity)
    np.exp(log_mean - r * half, out=typical)


class NegativeBinomial(Poisson):
    """A Poisson with a gamma multiplier on each entry, whose posterior mean reweights the exposure."""

    def __init__(self, data: Dataset, start: Start, reference: Reference | None) -> None:
        super().__init__(data, start, reference)
        self.dispersion = np.full(len(start.loadings), 10.0)
        self._tally = Tally.of(data.counts)

    def _update(
        self, allotted: np.ndarray, activity: np.ndarray, by_batch: np.ndarray, momentum: float
    ) -> tuple[np.ndarray, float]:
        used = slice(self.loadings.shape[1])
        mixed = mix(self.data.counts, activity, self.data.batches, self.loadings, self.batch_terms, self.dispersion)
        rest = self._tally.log_likelihood(self.dispersion) + mixed.log_likelihood
        self.dispersion = self._tally.next_shape(self.dispersion, mixed)
        before = (self.loadings * mixed.by_gene[:, used]).sum(0)
        self._move_loadings(allotted / mixed.by_gene[:, used], momentum)
        # The pass saw the old loadings. Carry over the change in each factor's scale, or both would make up for it.
        scale = (self.settled * mixed.by_gene[:, used]).sum(0) / (before + 1e-30)
        return activity * mixed.by_observation * padded(scale[None]), rest


class Gaussian:
    """ỹ ~ N(f Wᵀ, σ²) with real factors, whose sites are exact."""

    saved = ("loadings", "dispersion")

    def __init__(self, values: Centered, start: Start, reference: Reference | None) -> None:
        self.values, self.reference = values, reference
        self.loadings = start.loadings
        self.batch_terms = values.offsets
        self.dispersion = np.maximum(values.squares / values.shape[0], values.smallest_variance)

    def step(self, mean: np.ndarray, variance: np.ndarray, momentum: float, *, refresh: bool) -> tuple[Sites, float]:
        """Update loadings and noise. Returns the sites and the expected log likelihood after that."""
        n, used = len(mean), slice(self.loadings.shape[1])
        m = mean[:, used].astype(np.float64)
        second_moment = m.T @ m + np.diag(variance[:, used].sum(0, dtype=np.float64) + 1e-9)
        cross = self.values.transposed_times(m)  # [J, L]
        if self.reference is None:
            self.loadings = np.linalg.solve(second_moment, cross.T).T
        w = self.loadings
        errors = self.values.squares - (w * (2 * cross - w @ second_moment)).sum(1)
        self.dispersion = np.maximum(errors / n, self.values.smallest_variance)
        value = -(n * np.log(2 * np.pi * self.dispersion) + errors / self.dispersion).sum() / 2

        weighted = w / self.dispersion[:, None]
        hessian = w.T @ weighted  # [L, L]
        # All factors step at once. By Gershgorin, these diagonal values bound the whole Hessian.
        root = np.sqrt(np.diag(hessian)) + 1e-30
        bound = root * (np.abs(hessian) @ (1 / root))
        curvature, stiffness = (padded(np.broadcast_to(row, m.shape)) for row in (np.diag(hessian), bound))
        return Sites(padded(self.values.times(weighted) - m @ hessian), stiffness, curvature), value
