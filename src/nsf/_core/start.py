"""Where a fit begins: NMF for the nonnegative models, SVD for the real-valued ones."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from nsf._core import batch_effects
from nsf._core.allot import allot
from nsf._core.blocks import Blocks
from nsf._core.centered import Centered
from nsf._core.lanes import padded
from nsf._core.model import Dataset, Model, Reference
from nsf._core.summaries import block_totals, indicator

_SAMPLE_ROWS = 4096
_SAMPLE_UPDATES = 40
_FULL_UPDATES = 10
_MOMENTUM = 0.8
_SHRINKAGE = 0.3
_FLOOR = 1e-6


@dataclass(frozen=True)
class Start:
    """First values, with the spatial factors first."""

    mean: np.ndarray  # of the log factors where they are nonnegative, [N, L]
    loadings: np.ndarray  # [J, L]
    batch_effects: np.ndarray  # [B, J]

    def spatial_first(self, data: Dataset, model: Model) -> "Start":
        """The factors by falling Moran's I."""
        if model.n_spatial in (0, model.n_factors):
            return self
        order = np.argsort(-data.locations.morans_i(np.exp(self.mean)), kind="stable")
        return replace(self, mean=self.mean[:, order], loadings=self.loadings[:, order])


def nonnegative(data: Dataset, model: Model, n_starts: int, seed: int, reference: Reference | None) -> Start:
    """Kullback-Leibler NMF: the best of several short runs on a sample of rows, continued on all of them."""
    if reference is None:
        loadings, effects = _best_short_run(data, model.n_factors, n_starts, seed)
    else:
        loadings, effects = reference.loadings, np.ones((data.n_batches, data.counts.shape[1]))
    nmf = _Nmf(data.counts, data.size_factors, data.batches, data.totals.by_batch_and_gene, loadings, effects)
    nmf.run(_FULL_UPDATES, learn=False)
    if reference is None:
        nmf.run(_FULL_UPDATES, learn=True)
    level = nmf.factors.mean(0, dtype=np.float64)
    factors = (1 - _SHRINKAGE) * nmf.factors + _SHRINKAGE * level
    if reference is not None:
        return Start(np.log(factors), loadings, effects)
    return Start(np.log(factors / level), nmf.loadings * level, nmf.effects).spatial_first(data, model)


def real_valued(values: Centered, model: Model, seed: int, reference: Reference | None) -> Start:
    """Principal components with unit variance, by subspace iteration; or least squares on the reference's loadings."""
    n_observations, n_genes = values.shape
    if reference is not None:
        loadings = reference.loadings
        return Start(values.times(np.linalg.pinv(loadings).T), loadings, np.ones_like(values.offsets))
    basis = np.random.default_rng(seed).normal(size=(n_genes, min(model.n_factors + 10, n_genes)))
    for _ in range(6):
        scores = np.linalg.qr(values.times(basis))[0]
        basis, singular, rotation = np.linalg.svd(values.transposed_times(scores), full_matrices=False)
    top, scale = slice(model.n_factors), np.sqrt(n_observations)
    return Start(scores @ rotation[top].T * scale, basis[:, top] * singular[top] / scale, np.ones_like(values.offsets))


def _best_short_run(data: Dataset, n_factors: int, n_starts: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    n_rows = data.counts.shape[0]
    rows = np.sort(rng.choice(n_rows, min(n_rows, _SAMPLE_ROWS), replace=False))
    run = partial(_short_run, data.size_factors[rows], data.batches[rows], data.n_batches, n_factors)
    runs = data.counts.map_sample(rows, [partial(run, own) for own in rng.integers(2**32, size=n_starts)])
    _, loadings, effects = max(runs, key=lambda result: result[0])
    return loadings, effects


def _short_run(
    size_factors: np.ndarray, batches: np.ndarray, n_batches: int, n_factors: int, seed: int, sample: sp.csr_array
) -> tuple[float, np.ndarray, np.ndarray]:
    observed = block_totals(sample, batches, n_batches).by_batch_and_gene
    rates = (observed.sum(0) + 0.1)[:, None] / size_factors.sum()
    loadings = rates * np.random.default_rng(seed).gamma(1.0, 1 / n_factors, (len(rates), n_factors))
    nmf = _Nmf(sample, size_factors, batches, observed, loadings, np.ones_like(observed))
    log_likelihood = nmf.run(_SAMPLE_UPDATES, learn=True)
    return log_likelihood, nmf.loadings + 1e-3 * rates / n_factors, nmf.effects  # a gene may have missed the sample


class _Nmf:
    """y ~ Poisson(ν β F Wᵀ) by multiplicative updates, with momentum on the logarithms."""

    def __init__(
        self,
        counts: Blocks | sp.csr_array,
        size_factors: np.ndarray,
        batches: np.ndarray,
        observed: np.ndarray,
        loadings: np.ndarray,
        effects: np.ndarray,
    ) -> None:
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
            allotted = allot(self.counts, padded(factors), padded(loadings))
            expected = self.effects * (self.by_batch @ factors @ loadings.T)
            log_likelihood = allotted.log_rate + xlogy(self.observed, self.effects).sum() - expected.sum()
            if learn:
                activity = self.by_batch @ factors
                new = allotted.by_gene[:, used] / (self.effects.T @ activity)
                new += _FLOOR * new.mean(1, keepdims=True) + 1e-15
                if len(self.effects) > 1:
                    self.effects = batch_effects.estimate(self.observed, activity, new)
                loadings, self.loadings = _ahead(new, self.loadings), new
            exposure = (self.effects @ self.loadings + 1e-15).astype(np.float32)[self.batches] * self.size_factors
            new = allotted.by_observation[:, used] / exposure
            new += _FLOOR * new.mean() + 1e-15
            factors, self.factors = _ahead(new, self.factors), new
        return log_likelihood


def _ahead(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new * np.exp(_MOMENTUM * np.log(np.clip(new / (old + 1e-30), 0.3, 3)))
