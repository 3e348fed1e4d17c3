"""Kullback-Leibler NMF through the pass over the counts."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from nsf._core.counts.allocation import allocate
from nsf._core.counts.blocks import from_block
from nsf._core.counts.summaries import total
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.loadings import FLOOR, updated
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, load, maximum, minimum, padded, sqrt, store

FEW_UPDATES = 8
"""With momentum, so many bring the factors close."""


class Nmf:
    """y ~ Poisson(μ) by multiplicative updates, with momentum on the logarithms. The factors begin level."""

    def __init__(self, data: Dataset, genes: Expectation) -> None:
        self.data, self.genes = data, genes
        self._size_factors, self._batches = data.size_factors.astype(np.float32), data.batches.astype(np.int32)
        self._by_batch = indicator(data.batches, data.n_batches, self._size_factors)
        self._level = max(data.counts.sum(total) / (data.size_factors.sum() * genes.loadings.sum()), FLOOR)
        self._factors = padded(np.broadcast_to(self._level, (len(data.batches), genes.loadings.shape[1])))

    @property
    def _observed(self) -> np.ndarray:
        return self.data.totals.by_batch_and_gene

    @property
    def factors(self) -> np.ndarray:
        """Float32, [N, L]."""
        return self._factors[:, : self.genes.loadings.shape[1]]

    def fit_factors(self, n_updates: int) -> np.ndarray:
        """With the genes' side held fixed. Returns them."""
        factors, loadings = self._factors, padded(self.genes.loadings)
        for _ in range(n_updates):
            factors = self._move_factors(allocate(self.data.counts, factors, loadings, by_gene=False)[0])
        return self.factors

    def fit_all(self, n_updates: int, update: Callable = updated, *, strict: bool = False) -> float:
        """With that `update` of the loadings, and effects that may be `strict`. Returns the log likelihood."""
        factors, loadings, used = self._factors, self.genes.loadings, np.s_[:, : self.genes.loadings.shape[1]]
        for _ in range(n_updates):
            allocated = allocate(self.data.counts, factors, padded(loadings))
            activity = (self._by_batch @ factors)[used].astype(np.float64)
            exposure = self.genes.loading_exposure(activity)
            value = allocated.log_rate + xlogy(self._observed, self.genes.effects).sum() - (loadings * exposure).sum()
            new, _ = update(loadings, allocated.by_gene[used], exposure)
            loadings, self.genes = ahead(new, self.genes.loadings), self.genes._replace(loadings=new)
            if self.data.n_batches > 1:
                self.genes = self.genes.with_effects(self._observed, activity, center=True, strict=strict)
            factors = self._move_factors(allocated.by_observation)
        return value

    def fit_effects(self) -> None:
        """Against loadings that are fixed, and so take no part of them."""
        self.genes = self.genes.with_effects(self._observed, self._by_batch @ self.factors, center=False)

    def _move_factors(self, counts: np.ndarray) -> np.ndarray:
        """Given the allocated counts, which become the factors with their momentum."""
        floor = np.float32(FLOOR * self._level * self.genes.loadings.shape[1])
        move = partial(_move, padded(self.genes.factor_exposure() + 1e-15, 1), floor)
        threads.by_rows(move, self._batches, self._size_factors, self._factors, counts)
        return counts

    def merge_to(self, n_factors: int) -> None:
        """Join the two most alike factors until `n_factors` are left.

        Two factors are alike if a count's gene, or its observation, says little about which of them it came from. The
        product of the two informations is small if either is, and then one factor can do the work of both.
        """
        activity = self.factors * self._size_factors[:, None]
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
        self._factors = padded((by_observation / (sizes + 1e-30))[alive].T * (depth / self._size_factors[:, None]))


def by_factor(block: sp.csr_array, batches: np.ndarray, genes: Expectation) -> np.ndarray:
    """The counts of each factor [n, L], by expectation maximization in each row alone, however the blocks are cut."""
    counts, loadings, exposure = from_block(block), padded(genes.loadings), genes.factor_exposure() + 1e-15
    level = block.sum(1) / exposure.sum(1)[batches] + 1e-9
    factors = further = padded(np.broadcast_to(level[:, None], (len(level), loadings.shape[1])))
    by_row = batches.astype(np.int32), np.ones(len(level), np.float32), factors
    for _ in range(FEW_UPDATES - 1):
        further = allocate(counts, further, loadings, by_gene=False).by_observation
        threads.by_rows(partial(_move, padded(exposure, 1), np.float32(1e-9)), *by_row, further)
    return allocate(counts, further, loadings, by_gene=False).by_observation[:, : exposure.shape[1]]


def _x_log_x(counts: np.ndarray) -> np.ndarray:
    """Summed along the last axis."""
    return (counts * np.log(counts + np.float32(1e-30))).sum(-1, dtype=np.float64)


def ahead(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The new values, with a momentum of 3/4 on their logarithms. Roots are far cheaper than a power."""
    root = np.sqrt(np.clip(new / (old + 1e-30), 0.3, 3))
    return new * root * np.sqrt(root)


@compiled
def _move(
    exposure: np.ndarray,
    floor: np.float32,
    batches: np.ndarray,
    size_factors: np.ndarray,
    factors: np.ndarray,
    counts: np.ndarray,
) -> None:
    """F = c / (ν Σ_j β w) for the allocated counts c, which go `ahead` of it."""
    for i in range(len(counts)):
        for column in range(0, counts.shape[1], WIDTH):
            new = load(counts, (i, column)) / (load(exposure, (batches[i], column)) * size_factors[i]) + floor
            root = sqrt(minimum(maximum(new / (load(factors, (i, column)) + 1e-30), 0.3), 3))
            store(factors, (i, column), new)
            store(counts, (i, column), new * root * sqrt(root))
