"""The likelihoods update what belongs to the genes, from sums over the observations of all shards."""

import math
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, kl_div, xlogy

from nsf._core.counts.negative_binomial import Tally
from nsf._core.methods.neighbors.observations import Genes, Rates, Sums, Weighted
from nsf._core.methods.start import Start
from nsf._core.model import batch_effects
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import PSEUDOCOUNT, Reference
from nsf._core.model.postprocess import normalized
from nsf._core.runtime.arrays import swap_columns

_FLOOR = 1e-6  # of a gene's mean loading: a loading of exactly zero could never come back
_SHAPE = 0.2  # of the prior on a gene's shares; under a half it favors few factors


class Poisson:
    """y ~ Poisson(ν β e^f Wᵀ).

    To second order in the variances, with λ = exp(m + (1 − r) v/2) Wᵀ,

        E log p(y) = Σ_{y>0} y log(ν β λ) − Σ ν β exp(m + v/2) Wᵀ − Σ log y!.

    The purity r = Σ_j y π² / Σ_j y π, for a factor's share π of λ, tells how far its counts are its own. r = 1 gives
    Jensen's lower bound, which overrates what the data say about overlapping factors and drains the uncertain ones.

    Where a factor is absent, the data do not say how far its logarithm falls. A weak prior ε Σ_i log(e^f / mean e^f)
    holds it up, like ε more counts of each factor in each observation.
    """

    saved: tuple[str, ...] = ("loadings", "settled", "batch_terms", "dispersion")

    def __init__(
        self, data: Dataset, start: Start, reference: Reference | None, constants: tuple[float, Any], *, sparse: bool
    ) -> None:
        self.reference, self._sparse = reference, sparse and reference is None
        self.loadings = self.settled = start.loadings  # with the momentum, and without
        self.batch_terms = start.batch_effects
        self.dispersion = np.full(len(start.loadings), np.inf)
        self._anchor = start.anchor
        pseudocounts = PSEUDOCOUNT if start.anchor is None else start.anchor.pseudocounts
        self._pseudocounts = np.full(start.loadings.shape[1], pseudocounts, np.float32)
        self._learns_batches = data.learns_batches(reference) and not start.holds_effects
        self._n_rows, self._observed = data.counts.shape[0], data.totals.by_batch_and_gene
        self._constant = data.totals.by_observation @ np.log(data.size_factors) - constants[0]

    @property
    def request(self) -> Genes:
        return Genes(self.loadings, self.batch_terms, None)

    def update(self, sums: Sums, momentum: float) -> tuple[Rates, float]:
        """Move the loadings. The expected log likelihood is that before the move."""
        used, observed = slice(self.loadings.shape[1]), self._observed
        by_batch, level = sums.activity[:, used], sums.typical / self._n_rows
        value = self._constant + sums.log_rate + (observed * np.log(self.batch_terms)).sum()
        value += batch_effects.log_prior(self.batch_terms)
        value += self._pseudocounts @ (sums.mean - self._n_rows * np.log(level))[used]

        exposure, rest = self._exposure(sums)
        by_gene, log_anchor = self._anchored(sums.by_gene[:, used], exposure)
        if self._sparse:  # a grown factor has too few counts to lose any, and is held to its markers anyway
            common = slice(None) if self._anchor is None else ~self._anchor.is_rare
            by_gene = by_gene.copy()
            by_gene[:, common], log_prior = _sure_counts(by_gene[:, common])
            value += log_prior
        self._move_loadings(by_gene / exposure, momentum)
        if self._learns_batches:
            self._move_effects(by_batch)
        # The sites come last, or the factors would make up for what the loadings and effects already have.
        rates = self.batch_terms @ self.settled
        counts = (rates * by_batch).sum(0) / self._n_rows
        return Rates(rates, level, self._pseudocounts, counts), value + rest + log_anchor

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""
        self.loadings, self.settled = self.loadings.copy(), self.settled.copy()  # they may be one array
        swap_columns(first, second, self.loadings, self.settled)

    def _exposure(self, sums: Sums) -> tuple[np.ndarray, float]:
        """The counts that a unit of each loading would give [J, L], and the rest of the log likelihood."""
        exposure = self.batch_terms.T @ sums.activity[:, : self.loadings.shape[1]]
        return exposure, -(self.loadings * exposure).sum()

    def _anchored(self, by_gene: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, float]:
        """The counts [J, L], drawn toward the anchor, and its log prior: that of so many more Poisson counts."""
        if self._anchor is None:
            return by_gene, 0.0
        weight = self._anchor.weights
        anchor = self._anchor.profiles * (weight * by_gene.sum(0))
        log_prior = -kl_div(anchor, weight * self.loadings * exposure).sum()
        return (by_gene + anchor) / (1 + weight), log_prior

    def _move_effects(self, activity: np.ndarray) -> None:
        effects = batch_effects.estimate(self._observed, activity @ self.settled.T, center=self.reference is None)
        self.batch_terms = batch_effects.technical(effects, self.settled * activity.sum(0))

    def _move_loadings(self, new: np.ndarray, momentum: float) -> None:
        if self.reference is None:
            new = new + _FLOOR * new.mean(1, keepdims=True) + 1e-18
            growth = np.clip(new / self.settled, 1 / math.e, math.e).astype(np.float32)
            self.loadings, self.settled = new * np.exp(momentum * np.log(growth)), new


def _sure_counts(by_gene: np.ndarray) -> tuple[np.ndarray, float]:
    """Each gene's counts [J, L], divided anew as exp E log of its shares under their Dirichlet posterior.

    A loading cannot be negative, so its noise is all upward. Summed over the genes that would take the counts of a
    faint factor wherever another is strong. The second value is what it adds to the ELBO to integrate the shares out.
    """
    totals, n_factors = by_gene.sum(1), by_gene.shape[1]
    shares = normalized(np.exp(digamma(by_gene + _SHAPE)), 1)
    integrated = (gammaln(by_gene + _SHAPE) - gammaln(_SHAPE)).sum()
    integrated -= (gammaln(totals + n_factors * _SHAPE) - gammaln(n_factors * _SHAPE)).sum()
    return shares * totals[:, None], integrated - xlogy(by_gene, shares).sum()


class NegativeBinomial(Poisson):
    """A Poisson with a gamma multiplier on each entry, whose posterior mean reweights the exposure."""

    def __init__(
        self, data: Dataset, start: Start, reference: Reference | None, constants: tuple[float, Any], *, sparse: bool
    ) -> None:
        super().__init__(data, start, reference, constants, sparse=sparse)
        self.dispersion = np.full(len(start.loadings), 10.0)
        self._tally = Tally.joined(constants[1])

    @property
    def request(self) -> Genes:
        return Genes(self.loadings, self.batch_terms, self.dispersion)

    def _exposure(self, sums: Sums) -> tuple[np.ndarray, float]:
        """As for the Poisson, with the multipliers."""
        assert sums.mixed is not None
        rest = self._tally.log_likelihood(self.dispersion) + sums.mixed.log_likelihood
        self.dispersion = self._tally.next_shape(self.dispersion, sums.mixed)
        return sums.mixed.by_gene[:, : self.loadings.shape[1]], rest


class Gaussian:
    """ỹ ~ N(f Wᵀ, σ²) with real factors."""

    saved: tuple[str, ...] = ("loadings", "dispersion")
    request = None

    def __init__(self, values: Centered, start: Start, reference: Reference | None) -> None:
        self.reference, self.loadings, self.batch_terms = reference, start.loadings, values.offsets
        self._n_rows, self._squares, self._smallest = values.shape[0], values.squares, values.smallest_variance
        self.dispersion = np.maximum(self._squares / self._n_rows, self._smallest)

    def update(self, sums: tuple[np.ndarray, np.ndarray], momentum: float) -> tuple[Weighted, float]:
        """Fit loadings and noise. The expected log likelihood is that after it."""
        n, (second_moment, cross) = self._n_rows, sums
        if self.reference is None:
            self.loadings = np.linalg.solve(second_moment, cross.T).T
        w = self.loadings
        errors = self._squares - (w * (2 * cross - w @ second_moment)).sum(1)
        self.dispersion = np.maximum(errors / n, self._smallest)
        value = -(n * np.log(2 * np.pi * self.dispersion) + errors / self.dispersion).sum() / 2
        weighted = w / self.dispersion[:, None]
        return Weighted(weighted, w.T @ weighted), value

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""
        self.loadings = self.loadings.copy()
        swap_columns(first, second, self.loadings)


COUNT_LIKELIHOODS = {"poisson": Poisson, "nb": NegativeBinomial}
