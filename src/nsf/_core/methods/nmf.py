"""Kullback-Leibler NMF through the pass over the counts."""

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from nsf._core.counts.allocation import allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.model import batch_effects
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded

_FLOOR = 1e-6  # of the mean: an entry of exactly zero could never come back


class Nmf:
    """y ~ Poisson(ν β F Wᵀ) by multiplicative updates, with momentum on the logarithms."""

    def __init__(
        self,
        counts: Blocks | sp.csr_array,
        size_factors: np.ndarray,
        batches: np.ndarray,
        observed: np.ndarray,
        loadings: np.ndarray,
        effects: np.ndarray,
        restrain: batch_effects.Restraint = batch_effects.technical,
    ) -> None:
        self._restrain = restrain
        self.counts, self.batches, self.observed = counts, batches, observed
        self.size_factors = size_factors.astype(np.float32)[:, None]
        self.by_batch = indicator(batches, len(observed), size_factors)
        self.loadings, self.effects = loadings, effects
        level = observed.sum() / (size_factors.sum() * loadings.sum())
        self.factors = np.full((len(batches), loadings.shape[1]), max(level, _FLOOR), np.float32)

    def run(self, n_updates: int, *, learn: bool) -> float:
        """Update the factors, and with `learn` all else. Returns the log likelihood, up to a constant."""
        used = slice(self.factors.shape[1])
        factors, loadings = self.factors, self.loadings
        for _ in range(n_updates):
            allocated = allocate(self.counts, padded(factors), padded(loadings), by_gene=learn)
            expected = self.effects * (self.by_batch @ factors @ loadings.T)
            log_likelihood = allocated.log_rate + xlogy(self.observed, self.effects).sum() - expected.sum()
            if learn:
                activity = self.by_batch @ factors
                new = self._fitted_to(allocated.by_gene[:, used], self.effects.T @ activity)
                new += _FLOOR * new.mean(1, keepdims=True) + 1e-15
                if len(self.effects) > 1:
                    self.fit_effects(activity, new)
                loadings, self.loadings = _ahead(new, self.loadings), new
            exposure = (self.effects @ self.loadings + 1e-15).astype(np.float32)[self.batches] * self.size_factors
            new = allocated.by_observation[:, used] / exposure
            new += _FLOOR * new.mean() + 1e-15
            factors, self.factors = _ahead(new, self.factors), new
        return log_likelihood

    def _fitted_to(self, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The loadings, from the allocated counts and those that a unit of each would give; all [J, L]."""
        return counts / exposure

    def fit_effects(self, activity: np.ndarray, loadings: np.ndarray, *, center: bool = True) -> None:
        """Given Σ ν F in each batch."""
        effects = batch_effects.estimate(self.observed, activity @ loadings.T, center=center)
        self.effects = self._restrain(effects, loadings * activity.sum(0))

    def merge_to(self, n_factors: int) -> None:
        """Join the two most alike factors until `n_factors` are left.

        Two factors are alike if a count's gene, or its observation, says little about which of them it came from. The
        product of the two informations is small if either is, and then one factor can do the work of both.
        """
        activity = self.factors * self.size_factors
        by_gene = (self.loadings * activity.sum(0)).T.astype(np.float32)  # counts, [L, J]
        by_observation = (activity * self.loadings.sum(0)).T.astype(np.float32)  # [L, N]
        sizes = by_gene.sum(1, keepdims=True)

        tables = sizes, by_gene, by_observation
        own = np.array([_x_log_x(table) for table in tables])  # [3, L]

        def costs(a: int, others: np.ndarray) -> np.ndarray:
            """Each term is the counts of two factors times the entropy of which one they are in, given their column."""
            joint = np.array([_x_log_x(table[others] + table[a]) for table in tables])
            whole, given_gene, given_observation = joint - own[:, others] - own[:, [a]]
            return (whole - given_gene) * (whole - given_observation) / (whole + 1e-9)

        alive, cost = np.arange(len(sizes)), np.full((len(sizes),) * 2, np.inf)
        for a in alive[:-1]:
            cost[a, a + 1 :] = cost[a + 1 :, a] = costs(a, alive[a + 1 :])
        while len(alive) > n_factors:
            a, b = np.unravel_index(cost.argmin(), cost.shape)
            for table, sums in zip(tables, own, strict=True):
                table[a] += table[b]
                sums[a] = _x_log_x(table[a])
            alive, cost[b], cost[:, b] = alive[alive != b], np.inf, np.inf
            others = alive[alive != a]
            cost[a, others] = cost[others, a] = costs(int(a), others)
        depth = self.size_factors.sum()
        self.loadings = by_gene[alive].T.astype(np.float64) / depth
        self.factors = (by_observation / (sizes + 1e-30))[alive].T * (depth / self.size_factors)


def _x_log_x(counts: np.ndarray) -> np.ndarray:
    """Summed along the last axis."""
    return (counts * np.log(counts + np.float32(1e-30))).sum(-1, dtype=np.float64)


def _ahead(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    threads.by_rows(_extrapolate, new, old, ahead := np.empty_like(new))
    return ahead


def _extrapolate(new: np.ndarray, old: np.ndarray, out: np.ndarray) -> None:
    root = np.sqrt(np.clip(new / (old + 1e-30), 0.3, 3))
    np.multiply(new * root, np.sqrt(root), out=out)  # a momentum of 3/4; roots are far cheaper than a power
