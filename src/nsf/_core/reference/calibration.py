"""All that a deconvolution learns about the genes. It does so on a sample, and then holds that fixed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nsf._core.methods.start import Start
from nsf._core.methods.training import Job
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import PULL_OF_EXTRA, PULL_OF_TYPE, RARE, Model
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, on_sample, patches
from nsf._core.reference import matching, platform
from nsf._core.reference.atlas import MARKERS
from nsf._core.selection.growth import ROUGH_MODEL, grow
from nsf._core.selection.search import search

_RARE = 0.01  # of the counts: the patches on which kernels are scored then hold a few dozen of its cells
_PRIOR_COUNTS = 300  # what a spot is worth beside a prior, however deep: profiles are never exact
_MOST_CONCENTRATION = 5  # or else a rare nest would be drawn toward an even tissue around it
_ONE_CELL = 0.1  # of a spot's counts
_FEWEST_PLACES, _CLEAR = 15, 0.65  # with fewer, a factor's best markers must hold so much of its evidence


class Calibration(NamedTuple):
    """The states of the types and then the extra factors, for counts that are multiplied by their genes' weights."""

    loadings: np.ndarray  # for factors with a mean of about 1, [J, states]
    owners: np.ndarray  # the factor of each, ascending
    effects: np.ndarray  # [B, J]
    pulls: np.ndarray  # [L]

    def applied(self, model: Model) -> tuple[Model, Start]:
        """The model of the types with these profiles and with the extra factors, and its start."""
        factors = []
        for code, pull in enumerate(self.pulls):
            factor, own = model.factors[0], self.loadings[:, self.owners == code]
            kernel = RARE if own.sum() < _RARE * self.loadings.sum() else factor.kernel
            factors.append(factor._replace(profile=own, kernel=kernel, pull=pull))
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
    nmf = platform.fitted(weighted(data, weights), types, extra, weights)
    owners = np.append(platform.owners(types), len(types) + np.arange(extra.shape[1]))
    shares = normalized(nmf.factors * nmf.genes.loadings.sum(0) @ np.eye(owners[-1] + 1)[owners], 1)
    pulls = PULL_OF_TYPE + _dirichlet(shares) / _PRIOR_COUNTS
    pulls[len(types) :] = PULL_OF_EXTRA
    loadings = nmf.genes.loadings * np.average(nmf.factors, 0, data.size_factors)
    return Calibration(loadings, owners, nmf.genes.effects, pulls)


def _dirichlet(shares: np.ndarray) -> np.ndarray:
    """Its parameters by the moments of `shares` [n, L]: near zero for single cells, and large for even mixtures."""
    means = shares.mean(0)
    return means * np.clip(means @ (1 - means) / (shares.var(0).sum() + 1e-9) - 1, 0, _MOST_CONCENTRATION)


def _extra(data: Dataset, types: Sequence[np.ndarray], n_extra: int | None, job: Job) -> np.ndarray:
    """The counts [J, n_extra] of the factors that no type matches, or that match worst. The largest come first."""
    model, start = grow(data, search(data, ROUGH_MODEL, job.seed, job.label), job.label).applied(ROUGH_MODEL, data)
    shares = normalized(np.exp(start.mean_at(data, model)) * start.loadings.sum(0), 1)
    profiles, depths = normalized(start.loadings, 0), data.totals.by_observation
    sizes, together = depths @ shares, matching.co_occurrence(shares, depths)
    best = np.where(_are_cells(shares, profiles, together), matching.scores(types, profiles, together), np.inf)
    if n_extra is None:  # a lone factor is the average profile, which has no markers
        n_extra = (best < matching.LEAST_SCORE).sum() if model.n_factors > 1 else 0
    chosen = np.argsort(best, kind="stable")[:n_extra]
    counts = (profiles * sizes)[:, chosen[np.argsort(-sizes[chosen], kind="stable")]]
    shape = len(profiles), n_extra - len(chosen)
    at_random = np.random.default_rng(job.seed).gamma(1.0, 1 / len(profiles), shape)
    return np.hstack([counts, data.totals.by_gene[:, None] * at_random])


def _are_cells(shares: np.ndarray, profiles: np.ndarray, together: np.ndarray) -> np.ndarray:
    """Which factors could be a kind of cell, rather than a faint program or the chance counts of one cell."""
    places = normalized(shares**3, 0)
    in_best = np.sort(matching.markers(profiles, together)[0], 0)[-MARKERS:].sum(0)
    recurs = 1 / (places**2).sum(0) > _FEWEST_PLACES
    return ((places * shares).sum(0) > _ONE_CELL) & (recurs | (in_best > _CLEAR))
