"""All that a deconvolution learns about the genes. It does so on a sample, and then holds that fixed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nsf._core.methods.start import Start
from nsf._core.methods.training import Job
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import RARE, Model
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, on_sample, patches
from nsf._core.reference import matching, platform
from nsf._core.selection.growth import ROUGH_MODEL, grow
from nsf._core.selection.search import search

_RARE = 0.01  # of the counts: the patches on which kernels are scored then hold a few dozen of its cells


class Calibration(NamedTuple):
    """The states of the types and then the extra factors, for counts that are multiplied by their genes' weights."""

    loadings: np.ndarray  # for factors with a mean of about 1, [J, states]
    owners: np.ndarray  # the factor of each, ascending
    effects: np.ndarray  # [B, J]

    def applied(self, model: Model) -> tuple[Model, Start]:
        """The model with these profiles, and its start."""
        profiles = [self.loadings[:, self.owners == code] for code in np.unique(self.owners)]
        usual, least = model.factors[0], _RARE * self.loadings.sum()
        factors = [usual._replace(profile=own, kernel=RARE if own.sum() < least else usual.kernel) for own in profiles]
        start = Start(np.column_stack([factor.loadings for factor in factors]), self.effects)
        return replace(model, factors=tuple(factors)), start


def calibrate(
    data: Dataset, types: Sequence[np.ndarray], weights: np.ndarray, n_extra: int | None, job: Job
) -> Calibration:
    """From the types' `Atlas.states`. Without `n_extra`, that number is learned."""
    return on_sample(partial(_of_sample, types, weights, n_extra, job), data, patches(data, LARGE))


def weighted(data: Dataset, weights: np.ndarray) -> Dataset:
    """With each count multiplied by its gene's weight. Shards make their own copy."""
    return data.with_counts(data.counts.scaled(weights, lazy=not data.is_small))


def _of_sample(
    types: Sequence[np.ndarray], weights: np.ndarray, n_extra: int | None, job: Job, sample: Sample
) -> Calibration:
    data = sample.data.with_counts(sample.data.counts.select())  # in blocks, for the threads
    extra = np.zeros((len(weights), 0)) if n_extra == 0 else _extra(data, types, n_extra, job)
    nmf = platform.fitted(weighted(data, weights), types, extra * weights[:, None])
    owners = np.append(platform.owners(types), len(types) + np.arange(extra.shape[1]))
    return Calibration(nmf.genes.loadings * np.average(nmf.factors, 0, data.size_factors), owners, nmf.genes.effects)


def _extra(data: Dataset, types: Sequence[np.ndarray], n_extra: int | None, job: Job) -> np.ndarray:
    """The counts [J, n_extra] of the factors that no type matches, or that match worst. The largest come first."""
    model, start = grow(data, search(data, ROUGH_MODEL, job.seed, job.label), job.label).applied(ROUGH_MODEL, data)
    shares = normalized(np.exp(start.mean_at(data, model)) * start.loadings.sum(0), 1)
    profiles, depths = normalized(start.loadings, 0), data.totals.by_observation
    sizes, best = depths @ shares, matching.scores(types, profiles, matching.co_occurrence(shares, depths))
    if n_extra is None:  # a lone factor is the average profile, which has no markers
        n_extra = (best < matching.LEAST_SCORE).sum() if model.n_factors > 1 else 0
    chosen = np.argsort(best, kind="stable")[:n_extra]
    counts = (profiles * sizes)[:, chosen[np.argsort(-sizes[chosen], kind="stable")]]
    shape = len(profiles), n_extra - len(chosen)
    at_random = np.random.default_rng(job.seed).gamma(1.0, 1 / len(profiles), shape)
    return np.hstack([counts, data.totals.by_gene[:, None] * at_random])
