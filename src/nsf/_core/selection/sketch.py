"""Counts in few columns: genes that rise and fall together are added up.

A sum of Poisson counts is a Poisson count, so the model holds for the sums too, with the same factors.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import ENTRIES_PER_BLOCK, assemble
from nsf._core.model.dataset import Dataset
from nsf._core.model.sampling import Sample
from nsf._core.runtime.arrays import indicator, leading_svd
from nsf._core.selection import spectrum
from nsf._core.selection.consensus import ShortFit

_FEWEST_DIRECTIONS = 22  # those beyond the signal's are noise, which all sketches would share, but a few do no harm
_PER_DIRECTION = 10  # groups: with fewer, a factor's top genes come back less often
_STEPS = 8  # of k-means


class Sketch(NamedTuple):
    """Groups of genes."""

    groups: np.ndarray  # of each gene, [J]
    shares: np.ndarray  # each gene's of its group's counts, [J]

    def summed(self, counts: sp.csr_array) -> sp.csr_array:
        """[n, groups]."""
        repeated = assemble(counts.data, self.groups.take(counts.indices), counts.indptr, self.groups.max() + 1)
        return sp.csr_array(repeated.toarray())

    def expanded(self, run: ShortFit, data: Dataset) -> ShortFit:
        """A fit of the sums as one of the genes. Each begins as its group, and then follows its own counts."""
        loadings = run.loadings[self.groups] * self.shares[:, None]
        return ShortFit(run.factors, loadings, run.effects[:, self.groups]).refitted(data, 2)


class Genes(NamedTuple):
    """What the sketches of a sample are drawn from."""

    places: np.ndarray  # how far each gene's rate follows the leading directions of all genes' residuals, [J, n]
    totals: np.ndarray  # [J]

    @classmethod
    def of(cls, sample: Sample, rank: int, rng: np.random.Generator) -> Self | None:
        """For counts that vary in so many directions.

        None if the genes are too few to gain by it, or if there are batches: each gene has its own effects.
        """
        n, totals = max(rank, _FEWEST_DIRECTIONS), sample.data.totals.by_gene + 0.1
        if len(totals) <= 2 * _PER_DIRECTION * n or sample.data.n_batches > 1:
            return None
        sizes = (1,) if sample.data.coords is None else (1, spectrum.POOL)  # sums of neighbors add faint patterns
        residuals = np.vstack([spectrum.residuals(sample, ENTRIES_PER_BLOCK, None, size)[0] for size in sizes])
        basis = rng.standard_normal((len(totals), n + 10), np.float32)
        _, singular, basis = leading_svd(*spectrum.products(residuals), basis, n_iterations=4)
        # By their full singular values, the strongest directions would have all the groups to themselves.
        return cls((basis * np.sqrt(singular / totals[:, None]))[:, :n].astype(np.float32), totals)

    def sketch(self, rng: np.random.Generator) -> Sketch:
        """By weighted k-means, which keeps most of the counts' χ² along them. Each draw errs its own way."""
        places, totals = self
        centers = places[
            np.argsort(-totals * (places**2).sum(1) / rng.exponential(size=len(totals)))[
                : _PER_DIRECTION * places.shape[1]
            ]
        ]
        for _ in range(_STEPS):
            groups = np.unique(((centers**2).sum(1) - 2 * places @ centers.T).argmin(1), return_inverse=True)[1]
            shares = totals / np.bincount(groups, totals)[groups]
            centers = indicator(groups, groups.max() + 1, shares.astype(np.float32)) @ places
        return Sketch(groups.astype(np.int32), shares)
