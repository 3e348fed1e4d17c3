"""All that a deconvolution learns about the genes. It does so on a sample, and then holds that fixed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from nsf._core.methods.start import Outline
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import PSEUDOCOUNT, Anchor, Model, Reference, States
from nsf._core.model.postprocess import normalized
from nsf._core.reference import matching
from nsf._core.reference.platform import Platform
from nsf._core.selection.finding import find
from nsf._core.selection.sample import Sample, on_sample

_ROWS, _NONZEROS = 40_000, 2**23
_RARE = 0.01  # of the counts
_SEARCH = Model(1, 0, learns_number=True)


@dataclass(frozen=True)
class Calibration:
    """The states of the types and then the extra factors, for counts that are multiplied by their genes' weights."""

    profiles: np.ndarray  # [J, states]
    owners: np.ndarray
    rates: np.ndarray  # the counts of each state at size factor 1
    effects: np.ndarray  # [B, J]

    @classmethod
    def of(
        cls, data: Dataset, states: States, weights: np.ndarray, n_extra: int | None, seed: int, label: str | None
    ) -> Self:
        """Without a label there are no progress bars."""
        return on_sample(partial(cls._of_sample, states, weights, n_extra, seed, label), data, _ROWS, _NONZEROS)

    @classmethod
    def _of_sample(
        cls, states: States, weights: np.ndarray, n_extra: int | None, seed: int, label: str | None, sample: Sample
    ) -> Self:
        data = replace(sample.data, counts=sample.data.counts.select())  # in blocks, for the threads
        seeds = _lacking(data, states, n_extra, seed, label)
        platform = Platform(weighted(data, weights), states.profiles, seeds * weights[:, None])
        owners = np.append(states.owners, states.owners[-1] + 1 + np.arange(seeds.shape[1]))
        rates = data.size_factors @ platform.factors * platform.loadings.sum(0) / data.size_factors.sum()
        return cls(normalized(platform.loadings, 0), owners, rates, platform.effects)

    @property
    def factor_rates(self) -> np.ndarray:
        """[L]."""
        return np.bincount(self.owners, self.rates)

    @property
    def reference(self) -> Reference:
        """What the fit holds fixed, for factors with a mean of about 1."""
        states = States(self.profiles, self.owners, self.rates / self.factor_rates[self.owners])
        has_states = len(self.owners) > len(self.factor_rates)
        loadings = states.means * self.factor_rates
        return Reference(loadings, np.ones(len(loadings)), len(self.effects) > 1, states if has_states else None)

    def outline(self, model: Model) -> Outline:
        """The start for all the data. The usual pseudocount would outweigh the counts of a rare type."""
        loadings, rates = self.reference.loadings, self.factor_rates
        is_rare = rates < _RARE * rates.sum()
        anchor = Anchor(loadings / rates, np.zeros_like(rates), PSEUDOCOUNT * np.minimum(rates, 1), is_rare)
        return Outline(model, loadings, self.effects, anchor, np.ones_like(rates))


def _lacking(data: Dataset, states: States, n_extra: int | None, seed: int, label: str | None) -> np.ndarray:
    """The counts [J, n_extra] of the factors that no type matches, or that match worst. The largest come first."""
    if n_extra == 0:
        return np.zeros((data.counts.shape[1], 0))
    found = find(data, _SEARCH, seed, label, None)
    start = found.outline(data, _SEARCH.with_factors(found.n_factors))(data)
    shares, depths = normalized(np.exp(start.mean) * start.loadings.sum(0), 1), data.totals.by_observation
    profiles, sizes = normalized(start.loadings, 0), depths @ shares
    best = matching.scores(states.means, profiles, matching.company(shares, depths))
    if n_extra is None:  # a lone factor is the average profile, which has no markers
        n_extra = (best < matching.LEAST_SCORE).sum() if found.n_factors > 1 else 0
    chosen = np.argsort(best, kind="stable")[:n_extra]
    counts = (profiles * sizes)[:, chosen[np.argsort(-sizes[chosen], kind="stable")]]
    at_random = np.random.default_rng(seed).gamma(1.0, 1 / len(profiles), (len(profiles), n_extra - len(chosen)))
    return np.hstack([counts, data.totals.by_gene[:, None] * at_random])


def weighted(data: Dataset, weights: np.ndarray) -> Dataset:
    """With each count multiplied by its gene's weight. Shards make their own copy."""
    return replace(data, counts=data.counts.scaled(weights, lazy=not data.is_small))
