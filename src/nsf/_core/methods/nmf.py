"""Kullback-Leibler NMF through the pass over the counts."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from nsf._core.counts.allocation import allocate
from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.loadings import FLOOR, updated
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded

FEW_UPDATES, MANY_UPDATES = 8, 60
"""With momentum a few bring the factors close. It takes many for loadings that overlap to trade their counts."""


class Nmf:
    """y ~ Poisson(μ) by multiplicative updates, with momentum on the logarithms. The factors begin level."""

    def __init__(self, data: Dataset, genes: Expectation) -> None:
        self.data, self.genes, self._observed = data, genes, data.totals.by_batch_and_gene
        self._size_factors = data.size_factors.astype(np.float32)[:, None]
        self._by_batch = indicator(data.batches, data.n_batches, data.size_factors)
        level = self._observed.sum() / (data.size_factors.sum() * genes.loadings.sum())
        self.factors = np.full((len(data.batches), genes.loadings.shape[1]), max(level, FLOOR), np.float32)

    def fit_factors(self, n_updates: int) -> np.ndarray:
        """With the genes' side held fixed. Returns them."""
        factors, loadings = self.factors, padded(self.genes.loadings)
        for _ in range(n_updates):
            factors = self._move_factors(allocate(self.data.counts, padded(factors), loadings, by_gene=False)[0])
        return self.factors

    def fit_all(self, n_updates: int, update: Callable = updated, *, strict: bool = False) -> float:
        """With that `update` of the loadings, and effects that may be `strict`. Returns the log likelihood."""
        factors, loadings = self.factors, self.genes.loadings
        for _ in range(n_updates):
            allocated = allocate(self.data.counts, padded(factors), padded(loadings))
            activity = self._by_batch @ factors
            exposure = self.genes.loading_exposure(activity)
            value = allocated.log_rate + xlogy(self._observed, self.genes.effects).sum() - (loadings * exposure).sum()
            new, _ = update(loadings, allocated.by_gene[:, : loadings.shape[1]], exposure)
            loadings, self.genes = ahead(new, self.genes.loadings), self.genes._replace(loadings=new)
            if self.data.n_batches > 1:
                self.genes = self.genes.with_effects(self._observed, activity, center=True, strict=strict)
            factors = self._move_factors(allocated.by_observation)
        return value

    def fit_effects(self) -> None:
        """Against loadings that are fixed, and so take no part of them."""
        self.genes = self.genes.with_effects(self._observed, self._by_batch @ self.factors, center=False)

    def _move_factors(self, counts: np.ndarray) -> np.ndarray:
        """F = c / (ν Σ_j β w), for the allocated counts c. Returns them with the momentum."""
        exposure = (self.genes.factor_exposure() + 1e-15).astype(np.float32)[self.data.batches] * self._size_factors
        new = counts[:, : exposure.shape[1]] / exposure
        new += FLOOR * new.sum() / len(new) + 1e-15
        further, self.factors = ahead(new, self.factors), new
        return further

    def merge_to(self, n_factors: int) -> None:
        """Join the two most alike factors until `n_factors` are left.

        Two factors are alike if a count's gene, or its observation, says little about which of them it came from. The
        product of the two informations is small if either is, and then one factor can do the work of both.
        """
        activity = self.factors * self._size_factors
        by_gene = (self.genes.loadings * activity.sum(0)).T.astype(np.float32)  # counts, [L, J]
        by_observation = (activity * self.genes.loadings.sum(0)).T.astype(np.float32)  # [L, N]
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
        depth = self._size_factors.sum()
        self.genes = self.genes._replace(loadings=by_gene[alive].T.astype(np.float64) / depth)
        self.factors = (by_observation / (sizes + 1e-30))[alive].T * (depth / self._size_factors)


def by_factor(block: sp.csr_array, batches: np.ndarray, genes: Expectation) -> np.ndarray:
    """The counts of each factor [n, L], by expectation maximization in each row alone, however the blocks are cut."""
    counts, loadings = from_block(block), padded(genes.loadings)
    exposure = padded(genes.factor_exposure() + 1e-15, fill=1)[batches]
    level = block.sum(1)[:, None] / genes.factor_exposure().sum(1, keepdims=True)[batches]
    factors = further = np.full_like(exposure, level + 1e-9)
    for _ in range(FEW_UPDATES):
        allocated = allocate(counts, further, loadings, by_gene=False).by_observation
        factors, before = allocated / exposure + 1e-9, factors
        further = ahead(factors, before)
    return allocated[:, : genes.loadings.shape[1]]


def _x_log_x(counts: np.ndarray) -> np.ndarray:
    """Summed along the last axis."""
    return (counts * np.log(counts + np.float32(1e-30))).sum(-1, dtype=np.float64)


def ahead(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The new values, with momentum on their logarithms."""
    threads.by_rows(_extrapolate, new, old, further := np.empty_like(new))
    return further


def _extrapolate(new: np.ndarray, old: np.ndarray, out: np.ndarray) -> None:
    root = np.sqrt(np.clip(new / (old + 1e-30), 0.3, 3))
    np.multiply(new * root, np.sqrt(root), out=out)  # a momentum of 3/4; roots are far cheaper than a power
