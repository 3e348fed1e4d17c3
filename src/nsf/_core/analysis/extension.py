"""Loadings of further genes, with the factors held fixed. Each gene is a regression of its own."""

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.absence import GenePanels
from nsf._core.counts.allocation import by_gene
from nsf._core.counts.blocks import Blocks
from nsf._core.model import batch_effects
from nsf._core.model.centered import normalized
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.fitted import Fit
from nsf._core.model.loadings import updated
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded

_MOST_PASSES = 100  # with momentum, only genes of a few counts are still open by then
_TOLERANCE = 1e-4  # of the log likelihood for each count


def loadings(data: Dataset, panels: GenePanels, fit: Fit, factors: np.ndarray, in_fit: np.ndarray) -> np.ndarray:
    """W [J, L] on the scale of the fit's own, given the factors at the data's observations, and their rows in it."""
    if not (has_counts := data.totals.nonzeros_by_gene > 0).all():
        rows, genes = np.arange(len(data.batches)), np.flatnonzero(has_counts)
        weights = np.zeros((len(has_counts), fit.loadings.shape[1]))
        if len(genes):
            weights[genes] = loadings(data.select(rows, genes), panels.take(rows, genes), fit, factors, in_fit)
        return weights
    kinds, strata = np.unique(data.batches.astype(np.int64) * len(panels.measured) + panels.codes, return_inverse=True)
    batch_of, panel_of = np.divmod(kinds, len(panels.measured))
    measured = panels.measured[panel_of]
    if not fit.nonnegative:
        variance = fit.posterior.take(in_fit).variance
        return _least_squares(data, factors, variance, strata, measured, logged=fit.link == "log1p")
    activity = indicator(strata, len(kinds), data.size_factors) @ factors
    return _poisson(data, fit, factors, activity, batch_of, measured)


def _poisson(
    data: Dataset, fit: Fit, factors: np.ndarray, activity: np.ndarray, batch_of: np.ndarray, measured: np.ndarray
) -> np.ndarray:
    """Expectation maximization with momentum on log W. `activity` is Σ ν F in each stratum of batch and panel."""
    observed, in_batch = data.totals.by_batch_and_gene, indicator(batch_of, data.n_batches)
    totals, lanes = observed.sum(0)[:, None], padded(factors)
    effects = np.ones_like(observed)
    settled = ahead = totals / (measured.T @ activity) / factors.shape[1]
    counts, in_pass = data.counts, np.arange(len(totals))
    is_open, run = np.ones(len(totals), bool), np.zeros_like(totals)
    for _ in range(_MOST_PASSES):
        if counts.in_memory and is_open.sum() < len(in_pass) / 2:
            counts, in_pass = counts.select(columns=np.flatnonzero(is_open[in_pass])), np.flatnonzero(is_open)
        if data.n_batches > 1:
            effects = batch_effects.estimate(observed, in_batch @ Expectation(ahead, measured).counts(activity))
            effects = batch_effects.bounded(effects, like=fit.batch_terms)
        allocated = np.zeros_like(ahead)
        allocated[in_pass] = _allocated(counts, lanes, ahead[in_pass])
        exposure = Expectation(ahead, measured * effects[batch_of]).loading_exposure(activity)
        new = np.where(is_open[:, None], updated(ahead, allocated, exposure)[0], settled)
        slope, growth = allocated - ahead * exposure, np.log(new / settled)
        # The problem is concave, so the steepest slope bounds what a gene has left to gain.
        mixture = ahead * exposure / (ahead * exposure).sum(1, keepdims=True)
        is_open &= (allocated / totals / mixture).max(1) > 1 + _TOLERANCE
        run = np.where((slope * growth).sum(1, keepdims=True) < 0, 0, run + 1)  # an overshoot ends a gene's run
        settled, ahead = new, new * np.exp(run / (run + 3) * np.clip(growth, -1, 1))
        if not is_open.any():
            break
    return settled


def _allocated(counts: Blocks, factors: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Each gene's counts by factor, [J, L]. Only ratios within a gene matter, so float32 gets them near 1."""
    scaled = padded(loadings / loadings.max(1, keepdims=True))
    return counts.sum(by_gene, factors, loadings=scaled)[:, : loadings.shape[1]]


def _least_squares(
    data: Dataset, factors: np.ndarray, variance: np.ndarray, strata: np.ndarray, measured: np.ndarray, *, logged: bool
) -> np.ndarray:
    """Centering the factors in each stratum gives every gene its own offset there."""
    members = indicator(strata, len(measured))
    centered = factors - (members @ factors / members.sum(1)[:, None])[strata]
    cross = data.counts.sum(_cross, centered, data.size_factors, logged=logged)
    # One observation's worth of ridge, or a factor that the fit has switched off would get huge loadings.
    ridge = np.diag((centered**2 + variance).mean(0) + 1e-12)
    patterns, pattern_of = np.unique(measured, axis=1, return_inverse=True)
    for i, pattern in enumerate(patterns.T):
        seen, genes = centered[pattern[strata]], pattern_of.ravel() == i
        cross[genes] = np.linalg.solve(seen.T @ seen + ridge, cross[genes].T).T
    return cross


def _cross(block: sp.csr_array, factors: np.ndarray, size_factors: np.ndarray, logged: bool) -> np.ndarray:
    return (normalized(block, size_factors) if logged else block).T @ factors
