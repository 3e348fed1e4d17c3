"""Holding data out of a fit, and scoring the fit on them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.summaries import poisson_deviance
from nsf._core.counts.thinning import thinned
from nsf._core.model.dataset import Dataset
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import chunks


@dataclass(frozen=True)
class Split:
    """Data to fit, and data to predict."""

    train: Dataset
    test: Dataset
    same_observations: bool
    depth: float = 1.0  # of the test data, relative to what their size factors say

    def deviances(self, fit: Fit) -> tuple[float, float]:
        """Mean Poisson deviance of the prediction at the size factors, and of that scaled to the held-out totals."""
        test = self.test
        posterior = fit.posterior if self.same_observations else fit.at(test.coords, test.sections)
        size_factors = np.ones(len(test.batches)) if fit.link == "softplus" else test.size_factors  # that link has none
        by_row = posterior.mean, posterior.variance, test.batches, self.depth * size_factors
        sums = np.sum(test.counts.map(_deviances, *by_row, fit=fit.genes_only), 0)
        plain, scaled = sums / np.prod(test.counts.shape)
        return float(plain), float(scaled)

    def null_deviance(self) -> float:
        """That of a model with no factors: each gene has one rate."""
        rates = self.train.totals.by_gene / self.train.size_factors.sum()
        posterior = Posterior(*np.zeros((2, len(self.train.batches), 1)))
        terms = np.ones((self.train.n_batches, len(rates)))
        return self.deviances(Fit("exp", posterior, rates[:, None], terms, rates * 0, None, np.empty(0), True))[0]


def by_spots(data: Dataset, fraction: float, seed: int) -> Split:
    """Hold out whole observations."""
    measured = np.random.default_rng(seed).permutation(np.flatnonzero(data.size_factors))
    test, train = np.split(measured, [min(max(1, round(fraction * len(measured))), len(measured) - 1)])
    if not len(test):
        raise ValueError("Holding out spots needs at least two observations with counts.")
    return Split(data.select(np.sort(train)), data.select(np.sort(test)), same_observations=False)


def by_counts(data: Dataset, fraction: float, seed: int) -> Split:
    """Hold out single counts."""
    row_seeds = np.random.default_rng(seed).integers(2**63, size=len(data.batches))

    def part(held_out: bool) -> Blocks:
        return data.counts.transformed(_thin, row_seeds, fraction=fraction, held_out=held_out)

    train, test = (replace(data, counts=part(held_out)) for held_out in (False, True))
    return Split(train, test, same_observations=True, depth=fraction / (1 - fraction))


def _thin(block: sp.csr_array, row_seeds: np.ndarray, fraction: float, held_out: bool) -> sp.csr_array:
    tiles = [slice(start, start + TILE) for start in range(0, block.shape[0], TILE)]  # whatever the blocks
    taken = sp.vstack([thinned(block[t], fraction, np.random.default_rng(row_seeds[t.start])) for t in tiles])
    return taken if held_out else block - taken


def _deviances(
    block: sp.csr_array, mean: np.ndarray, variance: np.ndarray, batches: np.ndarray, depth: np.ndarray, fit: Fit
) -> np.ndarray:
    sums = np.zeros(2)
    for rows in chunks.cut(block.shape[0], chunks.ENTRIES // block.shape[1] + 1):
        observed = block[rows].toarray().astype(np.float64)
        expected = fit.expected(Posterior(mean[rows], variance[rows]), batches[rows])
        scales = depth[rows], observed.sum(1) / expected.sum(1)
        sums += [poisson_deviance(observed, expected * scale[:, None]).sum() for scale in scales]
    return sums
