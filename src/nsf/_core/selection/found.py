"""The outcome of a search, and how a fit of all the data goes on from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.allocation import allocate
from nsf._core.methods.start import Outline
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import PSEUDOCOUNT, Anchor, Model
from nsf._core.model.fitted import Fit
from nsf._core.model.postprocess import likeness, normalized
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded
from nsf._core.selection.consensus import Run
from nsf._core.selection.sample import Sample
from nsf._core.selection.seeds import Seed

MOST_FACTORS = 96

_REFITS = 80
_WEIGHT = 0.05  # of a profile: without it a weak factor drifts off to whatever the dropped ones left
_PARENT_WEIGHT = 0.15  # the same once grown factors have taken some of its markers
_GROWN_WEIGHT = 0.5  # or a small factor collects stray counts until they are all that it has


@dataclass(frozen=True)
class Found:
    """The factors that short fits of a sample agreed on, and after them those that were grown from all rows."""

    loadings: np.ndarray  # for factors with a mean of about 1, [J, L]
    effects: np.ndarray  # [B, J]
    profiles: np.ndarray  # to which the factors are held, [J, L]
    runs: np.ndarray  # the factors of each short fit, [runs, n, width]
    rows: np.ndarray  # the observations in their sample
    pools: np.ndarray  # the row of the sample that each of those was summed in
    agreement: np.ndarray  # of each grown factor's seed
    is_free: np.ndarray  # whether a gene may still mark a new factor, [J]
    is_complete: bool = False  # whether nothing is left to grow

    @classmethod
    def of(cls, sample: Sample, runs: list[Run], kept: Run) -> Self:
        """Fit the loadings anew, so that the kept factors take over the counts of the others."""
        data, factors, loadings = sample.data, padded(kept.factors), kept.loadings
        exposure = kept.effects.T @ (indicator(data.batches, data.n_batches, data.size_factors) @ kept.factors)
        for _ in range(_REFITS):
            counts = allocate(data.counts, factors, padded(loadings)).by_gene[:, : kept.n_factors]
            loadings = counts / exposure + 1e-12
        return cls(
            loadings=loadings,
            effects=kept.effects,
            profiles=normalized(counts, 0),
            runs=np.array([run.factors for run in runs]),
            rows=sample.rows,
            pools=np.arange(len(sample.rows)),
            agreement=np.zeros(0),
            is_free=np.ones(len(loadings), bool),
        )

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        """From the arrays of `vars`."""
        return cls(**{field.name: state[field.name][()] for field in fields(cls)})

    @property
    def n_factors(self) -> int:
        """L."""
        return self.loadings.shape[1]

    @property
    def is_grown(self) -> np.ndarray:
        """[L]."""
        return np.arange(self.n_factors) >= self.n_factors - len(self.agreement)

    def completed(self) -> Self:
        """With nothing left to grow."""
        return replace(self, is_complete=True)

    def unpooled(self, members: sp.csr_array) -> Self:
        """For the observations, if it was found in these pools of them."""
        pools, rows = members[self.rows].tocoo().coords
        return replace(self, rows=rows, pools=pools)

    def grown(self, counts: np.ndarray, seeds: Sequence[Seed], depth: float) -> Self:
        """With a factor for each seed, after a fit that allocated these counts. `depth` sums the size factors."""
        if not seeds and not self.is_grown.any():
            return self.completed()
        is_free = self.is_free.copy()
        for seed in seeds:
            is_free[seed.markers] = False
        return replace(
            self,
            loadings=np.column_stack([counts, *(seed.profile * seed.n_counts for seed in seeds)]) / depth,
            profiles=np.column_stack([self.profiles, *(seed.profile for seed in seeds)]),
            agreement=np.append(self.agreement, [seed.agreement for seed in seeds]),
            is_free=is_free,
            is_complete=not seeds,
        )

    def outline(self, data: Dataset, model: Model) -> Outline:
        """The start for all the data."""
        depths, sizes, is_grown = data.size_factors, self.loadings.sum(0), self.is_grown
        rates = normalized(data.totals.by_gene, 0)[:, None]  # a gene that missed the sample or the seed can enter
        loadings = self.loadings + 1e-4 * sizes * rates
        # Over all rows, the usual pseudocount would outweigh the counts of a rare factor.
        pseudocounts = PSEUDOCOUNT * np.where(is_grown, np.minimum(sizes * depths.mean(), 1), 1)
        weights = np.where(is_grown, _GROWN_WEIGHT, _PARENT_WEIGHT if is_grown.any() else _WEIGHT)
        anchor = Anchor(self.profiles, weights, pseudocounts, is_grown)
        return Outline(model, loadings, self.effects, anchor, np.ones(self.n_factors))

    def stability(self, fit: Fit, samples: np.ndarray) -> np.ndarray:
        """For each factor of a fit that began here, its mean likeness to the most alike factor of each short fit."""
        members = indicator(self.pools, self.runs.shape[1])
        factors = members @ fit.factors_at(self.rows)[:, ~self.is_grown] / members.sum(1)[:, None]
        of_pools = samples[self.rows[np.unique(self.pools, return_index=True)[1]]]
        scores = np.mean([likeness(factors, run, of_pools).max(1) for run in self.runs], axis=0)
        return np.append(scores.clip(0, 1), self.agreement)
