"""The likelihoods update what belongs to the genes, and give the sites of the factors."""

import math
from functools import partial

import numpy as np
from scipy.special import kl_div

from nsf._core.counts.allot import allot
from nsf._core.counts.negative_binomial import Tally, mix
from nsf._core.counts.summaries import log_factorials
from nsf._core.methods.neighbors.sites import Sites
from nsf._core.methods.start import Start
from nsf._core.model import batch_effects
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Reference
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import swap_columns
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import padded

_FLOOR = 1e-6  # of a gene's mean loading: a loading of exactly zero could never come back
_PSEUDOCOUNT = 0.05


class Poisson:
    """y ~ Poisson(ν β e^f Wᵀ).

    To second order in the variances, with λ = exp(m + (1 − r) v/2) Wᵀ,

        E log p(y) = Σ_{y>0} y log(ν β λ) − Σ ν β exp(m + v/2) Wᵀ − Σ log y!.

    The purity r = Σ_j y π² / Σ_j y π, for a factor's share π of λ, tells how far its counts are its own. r = 1 gives
    Jensen's lower bound, which overrates what the data say about overlapping factors and drains the uncertain ones.

    Where a factor is absent, the data do not say how far its logarithm falls. A weak prior ε Σ_i log(e^f / mean e^f)
    holds it up, like ε more counts of each factor in each observation.
    """

    saved: tuple[str, ...] = ("loadings", "settled", "batch_terms", "dispersion", "purity")

    def __init__(self, data: Dataset, start: Start, reference: Reference | None) -> None:
        self.data, self.reference = data, reference
        self.loadings = self.settled = start.loadings  # with the momentum, and without
        self.batch_terms = start.batch_effects
        self.dispersion = np.full(len(start.loadings), np.inf)
        self.purity = padded(np.ones_like(start.mean))
        self._anchor = start.anchor
        self._learns_batches = data.learns_batches(reference)
        self._size_factors = data.size_factors.astype(np.float32)[:, None]
        self._constant = data.totals.by_observation @ np.log(data.size_factors) - sum(data.counts.map(log_factorials))

    def step(self, mean: np.ndarray, variance: np.ndarray, momentum: float, *, refresh: bool) -> tuple[Sites, float]:
        """Update the loadings. Returns the sites after that, and the expected log likelihood before it."""
        used, observed = slice(self.loadings.shape[1]), self.data.totals.by_batch_and_gene
        activity, typical = np.empty_like(mean), np.empty_like(mean)  # ν E e^f, and what stands for e^f in λ
        threads.by_rows(_exponentiate, mean, variance, self.purity, self._size_factors, activity, typical)
        allotted = allot(self.data.counts, typical, padded(self.loadings), squared=refresh)
        by_batch = self._sums(activity)[:, used]
        value = self._constant + allotted.log_rate + (observed * np.log(self.batch_terms)).sum()
        value += batch_effects.log_prior(self.batch_terms)

        level = self._sums(typical).sum(0) / len(mean)
        value += _PSEUDOCOUNT * (self._sums(mean).sum(0) - len(mean) * np.log(level))[used].sum()

        exposure, rest = self._exposure(activity, by_batch)
        by_gene, log_anchor = self._anchored(allotted.by_gene[:, used], exposure)
        self._move_loadings(by_gene / exposure, momentum)
        if self._learns_batches:
            self.batch_terms = batch_effects.estimate(
                observed, by_batch @ self.settled.T, center=self.reference is None
            )
        # The sites come last, or the factors would make up for what the loadings and effects already have.
        expected = np.multiply(activity, self._rates(self.settled), out=activity)
        counts = allotted.by_observation
        curvature = allotted.squared if refresh else None
        if curvature is not None:
            threads.by_rows(_to_curvature, curvature, counts, expected, self.purity)
        threads.by_rows(partial(_to_sites, level.astype(np.float32)), counts, expected, typical)
        return Sites(gradient=counts, stiffness=expected, curvature=curvature), value + rest + log_anchor

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""
        self.settled = self.settled.copy()  # it may be the loadings themselves
        swap_columns(first, second, self.loadings, self.settled, self.purity)

    def _exposure(self, activity: np.ndarray, by_batch: np.ndarray) -> tuple[np.ndarray, float]:
        """The counts that a unit of each loading would give [J, L], and the rest of the log likelihood."""
        exposure = self.batch_terms.T @ by_batch
        return exposure, -(self.loadings * exposure).sum()

    def _anchored(self, by_gene: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, float]:
        """The counts [J, L], drawn toward the anchor, and its log prior: that of so many more Poisson counts."""
        if self._anchor is None:
            return by_gene, 0.0
        weight = self._anchor.sum() / by_gene.sum()
        log_prior = -kl_div(self._anchor, weight * self.loadings * exposure).sum()
        return (by_gene + self._anchor) / (1 + weight), log_prior

    def _rates(self, loadings: np.ndarray) -> np.ndarray:
        """The counts that a unit of each factor gives, [N or 1, P]."""
        rates = padded(self.batch_terms @ loadings)
        return rates[self.data.batches] if len(rates) > 1 else rates

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return _sums_by_group(values, self.data.batches, self.data.n_batches)

    def _move_loadings(self, new: np.ndarray, momentum: float) -> None:
        if self.reference is None:
            new = new + _FLOOR * new.mean(1, keepdims=True) + 1e-18
            growth = np.clip(new / self.settled, 1 / math.e, math.e).astype(np.float32)
            self.loadings, self.settled = new * np.exp(momentum * np.log(growth)), new


@compiled
def _sums_by_group(values: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    sums = np.zeros((n_groups, values.shape[1]))
    for i in range(len(values)):
        row = sums[groups[i]]
        for k in range(values.shape[1]):
            row[k] += values[i, k]
    return sums


def _to_curvature(squared: np.ndarray, counts: np.ndarray, expected: np.ndarray, purity: np.ndarray) -> None:
    """In place, `purity` is renewed and `squared` becomes the curvature."""
    np.minimum((squared + 1e-20) / (counts + 1e-20), 1, out=purity)
    np.multiply(expected, purity, out=squared)


def _to_sites(level: np.ndarray, counts: np.ndarray, expected: np.ndarray, typical: np.ndarray) -> None:
    """In place, `counts` becomes the gradient and `expected` the stiffness."""
    seen, due = counts + _PSEUDOCOUNT, expected + typical * (_PSEUDOCOUNT / level)
    np.subtract(seen, due, out=counts)
    np.maximum(seen, due, out=expected)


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

    def _exposure(self, activity: np.ndarray, by_batch: np.ndarray) -> tuple[np.ndarray, float]:
        """As for the Poisson, with the multipliers. They also reweight `activity`, in place."""
        mixed = mix(self.data.counts, activity, self.data.batches, self.loadings, self.batch_terms, self.dispersion)
        rest = self._tally.log_likelihood(self.dispersion) + mixed.log_likelihood
        self.dispersion = self._tally.next_shape(self.dispersion, mixed)
        activity *= mixed.by_observation / (self._rates(self.loadings) + 1e-30)
        return mixed.by_gene[:, : self.loadings.shape[1]], rest


class Gaussian:
    """ỹ ~ N(f Wᵀ, σ²) with real factors, whose sites are exact."""

    saved: tuple[str, ...] = ("loadings", "dispersion")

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

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""
        swap_columns(first, second, self.loadings)


COUNT_LIKELIHOODS = {"poisson": Poisson, "nb": NegativeBinomial}
