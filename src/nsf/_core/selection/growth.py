"""Adding factors for what a fit of all rows leaves unexplained."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nsf._core.counts.summaries import largest
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import Effort, run
from nsf._core.model.dataset import MANY_ROWS, Dataset
from nsf._core.model.definition import FactorPrior, Model
from nsf._core.model.evidence import CHANCE
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, Size, on_sample, patches
from nsf._core.runtime.arrays import indicator
from nsf._core.selection import pools, residuals
from nsf._core.selection.found import MOST_FACTORS, Found
from nsf._core.selection.proposals import Proposal, proposals
from nsf._core.selection.residuals import Rough

ROUGH_MODEL = Model((FactorPrior(spatial=False, sparse=False),), learns_number=True)
"""Without space, a fit is a third of the work, and leaves in the residuals what neighbors share."""

_SAMPLE, _WORTH_A_SAMPLE = Size(MANY_ROWS, 2 * LARGE.nonzeros), 5  # so many times its rows
"""It shows all but the rarest factors of a large slide, which then needs a round or two instead of four."""

_DEEP = 100  # counts: with so many, a row's start is nearly its posterior, and one round is enough
_TOGETHER = 0.5  # the mean cosine of two markers' rates in the batches: halfway from apart to alike
_TAKEN = 0.3  # of a gene's counts: if grown factors have so many, it marks no further one
_RAREST = (4, 200)  # a tenth of the genes, but enough for a median, and no more than are quick to pair
_LEAST_EXCESS = 0.1  # of the pairs of a typical one: tissues with no background have under 0.03


def grow(
    data: Dataset, found: Found, label: str | None, keep: Callable[[Found], object] = id, *, background: bool = False
) -> Found:
    """Until a round adds nothing, and then perhaps a `background`. `keep` is given the outcome of each."""
    if not found.is_complete and not found.is_grown.any() and len(data.batches) > _WORTH_A_SAMPLE * _SAMPLE.rows:
        keep(found := on_sample(partial(_in_sample, found, label), data, patches(data, _SAMPLE)))
    if not found.is_complete:
        data = pools.pooled(data, pools.finest(data)).data
    while not found.is_complete:
        keep(found := _round(data, found, label, background))
    return found


def _in_sample(found: Found, label: str | None, sample: Sample) -> Found:
    return grow(sample.data, found, label)._replace(is_complete=False)


def _round(data: Dataset, found: Found, label: str | None, background: bool) -> Found:
    """The rows are in order along the tissue."""
    fit = _rough_fit(replace(data, coords=None, known_totals=data.totals), found, label)
    activity, observed = fit.summed(partial(_activity, data.n_batches)), data.totals.by_batch_and_gene
    counts = fit.genes.loadings * activity.sum(0)
    is_free = found.is_free & (counts[:, found.is_grown].sum(1) < _TAKEN * counts.sum(1))
    room, depth = max(min(MOST_FACTORS, *data.counts.shape) - found.n_factors, 0), data.size_factors.sum()
    if data.n_batches > 1:  # with bounded effects, genes that a whole batch has more of would pass for a group
        fit = fit._replace(genes=fit.genes._replace(effects=fit.genes.free_effects(observed, activity, center=False)))
    new = [
        each for each in proposals(residuals.pairs(data, fit), is_free, counts) if _go_together(observed, each.markers)
    ]
    if background and room and not new and (floor := _floor(data, fit)):
        return found.with_background(counts, floor, depth)
    return found.grown(counts, new[:room], depth)


def _floor(data: Dataset, fit: Rough) -> Proposal | None:
    """A level for all genes, if most of the rarest come together with the others. Rare cells have only a few."""
    totals = data.totals.by_gene
    genes = np.flatnonzero(largest(-totals, int(np.clip(len(totals) // 10, *_RAREST))))
    pairs, is_other = residuals.pairs(data, fit, genes), ~np.eye(len(genes), dtype=bool)
    excess, expected = ((each * is_other).sum(2) for each in (pairs.excess, pairs.expected))  # [halves, genes]
    errors = np.sqrt(2 * (pairs.expected * is_other) @ pairs.dispersion @ pairs.dispersion)
    if np.median(excess.sum(0) / expected.sum(0)) < _LEAST_EXCESS or (excess.sum(1) < CHANCE * errors).any():
        return None
    taken = np.minimum(totals, totals[genes].mean())
    return Proposal(normalized(taken, 0), genes, taken.sum(), (excess > 0).mean())


def _go_together(by_batch: np.ndarray, genes: np.ndarray) -> bool:
    """Whether the same batches have these genes. If they merely meet in one, they are no factor in the others."""
    rates = normalized(by_batch, 1)[:, genes]
    rates /= np.linalg.norm(rates, axis=0)
    return len(genes) == 1 or (rates.T @ rates)[np.triu_indices(len(genes), 1)].mean() > _TOGETHER


def _rough_fit(data: Dataset, found: Found, label: str | None) -> Rough:
    n = 5 if np.median(data.totals.by_observation) >= _DEEP else 15
    # Shards move the loadings only between rounds.
    effort = Effort(max_iter=n, n_early=n, round_length=5 if data.is_small else 1, by_block=not data.is_small)
    solver = NeighborsSolver(data, *found.applied(ROUGH_MODEL, data), effort)
    run(solver, label and f"{label}, looking beyond {found.n_factors} factors")
    return Rough(Expectation(solver.likelihood.loadings, solver.likelihood.batch_terms), solver.summed)


def _activity(n_batches: int, _: Any, factors: np.ndarray, batches: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Σ ν F over the observations of each batch, [B, L]."""
    return indicator(batches, n_batches, depths.astype(np.float64)) @ factors
