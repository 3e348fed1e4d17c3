"""How much more than by chance each gene varies among the observations of a batch, and how it differs between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, kl_div, xlogy

from nsf._core.counts.blocks import Blocks, at_nonzeros, with_values
from nsf._core.counts.summaries import Totals, surprise
from nsf._core.runtime.arrays import FEW, indicator

MOST_COMPARED = 500
"""Groups whose genes are compared, in a dense table. More are no samples."""
_SURE = 1.5  # three standard errors of a count's root


@dataclass(frozen=True)
class Variation:
    """Against a constant share π of the totals n in each batch."""

    counts: Blocks
    totals: Totals
    batches: np.ndarray  # codes, [N]
    by_batch: sp.csr_array  # each gene's counts, [B, J]

    @classmethod
    def of(cls, counts: Blocks, totals: Totals, batches: np.ndarray | None = None) -> Self:
        """Given the counts' totals. The batches' sums are sparse, so that any number of them fits."""
        if batches is None or not batches.any():
            return cls(counts, totals, np.zeros(counts.shape[0], np.int8), sp.csr_array(totals.by_gene[None]))
        return cls(counts, totals, batches, counts.sum(_sums, batches, n_batches=int(batches.max()) + 1))

    def deviance(self) -> np.ndarray:
        """The Poisson deviance 2 Σ_i y log(y / n π), to which the zeros add nothing."""
        saturated = sum(self.counts.map(_log_shares, self.totals.by_observation))
        return np.maximum(2 * (saturated - _log_shares(self.by_batch, self.by_batch.sum(1))), 0)

    def excess(self, deviance: np.ndarray) -> np.ndarray:
        """The deviance beyond that of chance, over the root of the latter.

        Every batch that has a gene adds to its deviance by chance, which buries a marker that varies in a few.
        """
        expected = self._by_chance(lambda rates: np.interp(rates, *_deviance_table()))
        return (deviance - expected) / np.sqrt(expected + 1)

    def clumping(self) -> np.ndarray:
        """The evidence that a gene's counts share observations more often than by chance.

        The deviance of a sparse gene grows with its counts wherever they fall, so it misses the marker of a few cells.
        """
        expected = self._by_chance(lambda rates: np.expm1(-rates) + rates)
        return surprise(self.totals.by_gene - self.totals.nonzeros_by_gene - expected, expected)

    def contrast(self) -> np.ndarray:
        """The largest sure ratio of a gene's shares between two sets into which all batches fall.

        A set has two batches or more if there are enough: what one patient alone has, or lacks, is no treatment.
        """
        totals = self.by_batch.sum(1)
        if not 1 < (n := np.count_nonzero(totals)) <= MOST_COMPARED:
            return np.zeros(self.by_batch.shape[1])
        roots, totals = np.sqrt(self.by_batch[totals > 0].toarray()), totals[totals > 0, None]
        low, high = (np.sort(np.maximum(roots + side, 0) ** 2 / totals, axis=0) for side in (-_SURE, _SURE))
        return (low[1:] / high[:-1])[slice(1, -1) if n > 3 else slice(None)].max(0)

    def _by_chance(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Σ_i function(n π) for each gene. Genes with equal counts in a batch are worked out once."""
        sums = np.zeros(self.by_batch.shape[1])
        for genes, counts, totals in self._each_batch():
            distinct, which = np.unique(counts, return_inverse=True)
            depths = [part.mean() for part in np.array_split(np.sort(totals), min(FEW, len(totals)))]
            sums[genes] += len(totals) * function(np.outer(distinct / counts.sum(), depths)).mean(1)[which]
        return sums

    def _each_batch(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The genes that it has, their counts, and its observations' totals."""
        sums, members = self.by_batch, indicator(self.batches, self.by_batch.shape[0]).tocsr()
        for batch in np.flatnonzero(np.diff(sums.indptr)):
            genes, rows = (slice(*matrix.indptr[batch : batch + 2]) for matrix in (sums, members))
            yield sums.indices[genes], sums.data[genes], self.totals.by_observation[members.indices[rows]]


def _sums(block: sp.csr_array, batches: np.ndarray, n_batches: int) -> sp.csr_array:
    return sp.csr_array(indicator(batches, n_batches) @ with_values(block, block.data.astype(np.float64)))


def _log_shares(block: sp.csr_array, row_totals: np.ndarray) -> np.ndarray:
    terms = block.data * np.log(block.data / at_nonzeros(block, row_totals))
    return np.bincount(block.indices, terms, minlength=block.shape[1])


@cache
def _deviance_table() -> tuple[np.ndarray, np.ndarray]:
    """Means, and the deviance to expect of a Poisson count with each. It tends to 1."""
    rates, counts = np.append(0, np.geomspace(1e-7, 100, 400)), np.arange(200.0)[:, None]
    chances = np.exp(xlogy(counts, rates) - rates - gammaln(counts + 1))
    return rates, 2 * (chances * kl_div(counts, rates + 1e-300)).sum(0)
