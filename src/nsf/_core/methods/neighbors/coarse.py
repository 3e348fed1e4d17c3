"""From coarse to fine: what a sample can tell is learned there, so that the rounds over all rows are few."""

from dataclasses import replace
from functools import partial

import numpy as np

from nsf._core.methods import start
from nsf._core.methods.neighbors import patches as scoring
from nsf._core.methods.neighbors.hyperparameters import LENGTH_SCALE
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.start import Start
from nsf._core.methods.training import FULL, Effort, run, train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import FIXED, Model
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, Size, on_sample, patches

_WORTH_IT = 4  # times the rows of the fewest patches: with less, the kernels may as well learn during the fit
_ROWS_PER_PATCH, _MOST_PATCHES = 20_000, 24  # a large slide has more kinds of tissue, and the time to spare


def loadings(data: Dataset, model: Model, effort: Effort, seed: int) -> Start:
    """Free ones drift for many iterations, and shards move them only between rounds. So a sample is fitted first."""
    return on_sample(partial(_loadings, model, effort, seed, _unit(data, model)), data, patches(data, LARGE))


def with_kernels(data: Dataset, model: Model, first: Start, effort: Effort) -> tuple[Start, Effort]:
    """A start with the kernels and shapes that suit its profiles on some patches, and the effort that is then left."""
    is_short = data.is_small and len(data.batches) < _WORTH_IT * FULL.n_patches * scoring.SIZE
    if is_short or not (model.n_spatial or model.likelihood == "nb"):
        return first, effort
    n_patches = int(np.clip(len(data.batches) / _ROWS_PER_PATCH, FULL.n_patches, _MOST_PATCHES))
    held = replace(model, factors=tuple(factor._replace(weight=FIXED) for factor in model.factors))
    short = effort._replace(max_iter=effort.n_early * effort.round_length, n_patches=n_patches, holds_effects=True)
    rows = patches(data, Size(n_patches * scoring.SIZE, LARGE.nonzeros), length=scoring.SIZE)
    learned = on_sample(partial(_kernels, held, replace(first, mean=None), short, _unit(data, model)), data, rows)
    return replace(learned, mean=first.mean), effort._replace(n_early=0, n_patches=n_patches)


def _loadings(model: Model, effort: Effort, seed: int, unit: float, sample: Sample) -> Start:
    data, effort = sample.data, effort._replace(max_iter=FULL.max_iter, tol=FULL.tol)
    fit = train(solver := NeighborsSolver(data, model, start.of(data, model, effort, seed), effort), None)
    found = fit.loadings
    if model.nonnegative:
        found = found * fit.moments(data.size_factors).mean
        found += 1e-4 * found.sum(0) * normalized(data.totals.by_gene + 0.1, 0)[:, None]  # genes can miss the sample
    return _taught(Start(found, fit.batch_terms), solver, unit)


def _kernels(model: Model, first: Start, effort: Effort, unit: float, sample: Sample) -> Start:
    """Those that it begins with are in the whole's unit, which is near enough."""
    run(solver := NeighborsSolver(sample.data, model, first, effort), None)
    return _taught(first, solver, unit)


def _taught(first: Start, solver: NeighborsSolver, unit: float) -> Start:
    """With the kernels and shapes of a sample's solver, in the `unit` of the whole."""
    kernels = solver.prior.kernels.copy()
    kernels[LENGTH_SCALE] += np.log(_unit(solver.data, solver.model) / unit)
    return replace(first, kernels=kernels, shapes=solver.likelihood.dispersion)


def _unit(data: Dataset, model: Model) -> float:
    return data.locations.frame.unit if model.n_spatial else 1.0
