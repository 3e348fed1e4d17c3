"""The outcome of a search, and how the fit of all the data goes on from it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.counts.allot import allot
from nsf._core.methods import start
from nsf._core.model.dataset import Dataset
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded
from nsf._core.selection.consensus import Run
from nsf._core.selection.sample import Sample

_REFITS = 80
_ANCHOR = 0.05  # of the sample's counts: without it a weak factor drifts off to whatever the dropped ones left


@dataclass(frozen=True)
class Found:
    """Short fits of a sample, and the factors that were kept of them."""

    rows: np.ndarray  # of the sample
    runs: list[Run]
    kept: Run
    counts: np.ndarray  # of each gene in each kept factor, in the sample, [J, L]

    @classmethod
    def of(cls, sample: Sample, runs: list[Run], kept: Run) -> Self:
        """Fit the loadings anew, so that the kept factors take over the counts of the others."""
        data, factors, loadings = sample.data, padded(kept.factors), kept.loadings
        exposure = kept.effects.T @ (indicator(data.batches, data.n_batches, data.size_factors) @ kept.factors)
        for _ in range(_REFITS):
            counts = allot(data.counts, factors, padded(loadings)).by_gene[:, : kept.n_factors]
            loadings = counts / exposure + 1e-12
        return cls(sample.rows, runs, replace(kept, loadings=loadings), counts)

    def start(self, data: Dataset) -> start.Start:
        """For all the data."""
        rates = data.totals.by_gene[:, None] / data.size_factors.sum()
        loadings = self.kept.loadings + 1e-4 * rates / self.kept.n_factors  # genes can miss the sample
        return replace(start.from_loadings(data, loadings, self.kept.effects), anchor=_ANCHOR * self.counts)
