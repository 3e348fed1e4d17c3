"""Adding factors for what a fit of all rows leaves unexplained."""

from dataclasses import replace

import numpy as np

from nsf._core.methods.neighbors.sharding import tiles_of
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import train
from nsf._core.model import batch_effects
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit
from nsf._core.model.postprocess import normalized
from nsf._core.selection import residuals
from nsf._core.selection.found import MOST_FACTORS, Found
from nsf._core.selection.seeds import seeds
from nsf.methods import Neighbors

_ROUGH, _ROUGHER = Neighbors(max_iter=15), Neighbors(max_iter=5)
_DEEP = 100  # counts: with so many, a row's start is nearly its posterior
_TOGETHER = 0.5  # the mean cosine of two markers' rates in the batches
_TAKEN = 0.3  # of a gene's counts: if grown factors have so many, it marks no further one


def grow(data: Dataset, found: Found, label: str | None) -> Found:
    """One round. The rows are in order along the tissue, as `pools.pooled` gives them."""
    fit = _rough_fit(replace(data, coords=None, known_totals=data.totals), found, label)
    counts = fit.loadings * fit.moments(data.size_factors).weighted_totals
    is_free = found.is_free & (counts[:, found.is_grown].sum(1) < _TAKEN * counts.sum(1))
    room = max(min(MOST_FACTORS, *data.counts.shape) - found.n_factors, 0)
    new = seeds(residuals.pairs(data, _true_of_each_batch(fit, data)), is_free, counts)
    new = [seed for seed in new if _go_together(data.totals.by_batch_and_gene, seed.markers)][:room]
    return found.grown(counts, new, data.size_factors.sum())


def _true_of_each_batch(fit: Fit, data: Dataset) -> Fit:
    """With effects that have no bounds. Or genes that a whole batch has more of would pass for a group."""
    if data.n_batches == 1:
        return fit
    expected = fit.activity(data.size_factors, data.batches) @ fit.loadings.T
    return replace(fit, batch_terms=batch_effects.estimate(data.totals.by_batch_and_gene, expected, center=False))


def _go_together(by_batch: np.ndarray, genes: np.ndarray) -> bool:
    """Whether the same batches have these genes. If they merely meet in one, they are no factor in the others."""
    rates = normalized(by_batch, 1)[:, genes]
    rates /= np.linalg.norm(rates, axis=0)
    return len(genes) == 1 or (rates.T @ rates)[np.triu_indices(len(genes), 1)].mean() > _TOGETHER


def _rough_fit(data: Dataset, found: Found, label: str | None) -> Fit:
    """Without space: that is a third of the work, and leaves in the residuals what neighbors share."""
    model = Model(found.n_factors, 0)
    method = _ROUGHER if np.median(data.totals.by_observation) >= _DEEP else _ROUGH
    begin = found.outline(data, model)
    solver = NeighborsSolver(data, model, method, None, begin, tiles=tiles_of(data, model), fetch=False)
    train(solver, label and f"{label}, looking beyond {found.n_factors} factors")
    return solver.result()
