"""The outcome of a search, and how a fit of all the data goes on from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.allocation import allocate
from nsf._core.methods.nmf import FEW_UPDATES, ahead
from nsf._core.methods.start import Start
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import RARE, Model
from nsf._core.model.expectation import Expectation
from nsf._core.model.fitted import Fit
from nsf._core.model.loadings import updated
from nsf._core.model.postprocess import likeness, normalized
from nsf._core.model.sampling import Sample
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded
from nsf._core.selection.consensus import ShortFit
from nsf._core.selection.proposals import Proposal

MOST_FACTORS = 96
"""Twice what any tissue tried has needed. The time of a search grows with the square."""
NEW_WEIGHT = 0.5
"""Of a grown factor's first profile. A free one would take over whatever else fits badly."""

_WEIGHT = 0.05  # of a profile: without it a weak factor drifts off to whatever the dropped ones left
_PARENT_WEIGHT = 0.15  # the same once grown factors have taken some of its markers


class Found(NamedTuple):
    """The factors that short fits of a sample agreed on, and after them those that were grown from all rows."""

    loadings: np.ndarray  # for factors with a mean of about 1, [J, L]
    effects: np.ndarray  # [B, J]
    profiles: np.ndarray  # to which the factors are pulled, [J, L]
    runs: np.ndarray  # the factors of each short fit, [runs, n, width]
    rows: np.ndarray  # the observations in their sample
    pools: np.ndarray  # the row of the sample that each of those was summed in
    agreement: np.ndarray  # of each grown factor's proposal
    is_free: np.ndarray  # whether a gene may still mark a new factor, [J]
    is_complete: bool = False  # whether nothing is left to grow

    @classmethod
    def of(cls, sample: Sample, runs: list[ShortFit], kept: ShortFit) -> Self:
        """Fit the loadings anew, so that the kept factors take over the counts of the others."""
        data, factors = sample.data, padded(kept.factors)
        activity = indicator(data.batches, data.n_batches, data.size_factors) @ kept.factors
        exposure = Expectation(kept.loadings, kept.effects).loading_exposure(activity)
        loadings = further = kept.loadings
        for _ in range(2 * FEW_UPDATES):
            counts = allocate(data.counts, factors, padded(further)).by_gene[:, : kept.n_factors]
            new, _ = updated(further, counts, exposure)
            further, loadings = ahead(new, loadings), new
        return cls(
            loadings=loadings,
            effects=kept.effects,
            profiles=normalized(loadings * exposure, 0),
            runs=np.array([run.factors for run in runs]),
            rows=sample.rows,
            pools=np.arange(len(sample.rows)),
            agreement=np.zeros(0),
            is_free=np.ones(len(loadings), bool),
        )

    @property
    def n_factors(self) -> int:
        """L."""
        return self.loadings.shape[1]

    @property
    def is_grown(self) -> np.ndarray:
        """[L]."""
        return np.arange(self.n_factors) >= self.n_factors - len(self.agreement)

    def unpooled(self, members: sp.csr_array) -> Self:
        """For the observations, if it was found in these pools of them."""
        pools, rows = members[self.rows].tocoo().coords
        return self._replace(rows=rows, pools=pools)

    def grown(self, counts: np.ndarray, new: Sequence[Proposal], depth: float) -> Self:
        """With a factor for each proposal, after a fit that allocated these counts. `depth` sums the size factors."""
        if not new and not self.is_grown.any():
            return self._replace(is_complete=True)
        is_free = self.is_free.copy()
        for proposal in new:
            is_free[proposal.markers] = False
        return self._replace(
            loadings=np.column_stack([counts, *(proposal.profile * proposal.n_counts for proposal in new)]) / depth,
            profiles=np.column_stack([self.profiles, *(proposal.profile for proposal in new)]),
            agreement=np.append(self.agreement, [proposal.agreement for proposal in new]),
            is_free=is_free,
            is_complete=not new,
        )

    def with_background(self, counts: np.ndarray, floor: Proposal, depth: float) -> Self:
        """As `grown`, for the last time. The others give up its counts: a fit could not move what is level in all."""
        left = np.maximum(1 - floor.profile * floor.n_counts / counts.sum(1), _WEIGHT)[:, None]
        others = self._replace(profiles=normalized(self.profiles * left, 0))
        return others.grown(counts * left, [floor], depth)._replace(is_complete=True)

    def applied(self, model: Model, data: Dataset) -> tuple[Model, Start]:
        """The model with these factors, and its start. A grown factor has too few counts to lose any to sparsity."""
        sizes, common = self.loadings.sum(0), model.factors[0]
        common = common._replace(weight=_PARENT_WEIGHT if self.is_grown.any() else _WEIGHT)
        grown = common._replace(kernel=RARE, weight=NEW_WEIGHT, sparse=False)
        profiles = np.hsplit(self.profiles * sizes * data.size_factors.mean(), self.n_factors)
        factors = ((grown if g else common)._replace(profile=p) for g, p in zip(self.is_grown, profiles, strict=True))
        rates = normalized(data.totals.by_gene, 0)[:, None]  # a gene that missed the sample or the proposal can enter
        return replace(model, factors=tuple(factors)), Start(self.loadings + 1e-4 * sizes * rates, self.effects)

    def stability(self, fit: Fit, samples: np.ndarray) -> np.ndarray:
        """For each factor of a fit that began here, its mean likeness to the most alike factor of each short fit."""
        members = indicator(self.pools, self.runs.shape[1])
        factors = members @ fit.factors_at(self.rows)[:, ~self.is_grown] / members.sum(1)[:, None]
        of_pools = samples[self.rows[np.unique(self.pools, return_index=True)[1]]]
        scores = np.mean([likeness(factors, run, of_pools).max(1) for run in self.runs], axis=0)
        return np.append(scores.clip(0, 1), self.agreement)
