"""What a fit leaves unexplained: how much more often than it expects two counts turn up together.

Two genes are together in one row. A gene is together with itself in two rows of one neighborhood, so that
overdispersion shows nothing. The neighborhoods belong by turns to the two halves of the data.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.summaries import largest, surprise
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.fitted import Fit
from nsf._core.runtime.arrays import indicator, slices

_NEIGHBORHOOD = 4  # consecutive rows: the fewest that make a square of tissue
_MOST_GENES = 512  # whose pairs are counted, at a cost that grows with the square


class Pairs(NamedTuple):
    """Of the genes whose own counts the fit explains least."""

    genes: np.ndarray  # [G]
    excess: np.ndarray  # the sums of the residuals' products in each half, [2, G, G]
    expected: np.ndarray  # those of the expected counts' products, [2, G, G]
    dispersion: np.ndarray  # each gene's variance around the fit, over the Poisson's, [G]


class _Rows(NamedTuple):
    """Counts y, and the two factors of their expected values μ."""

    counts: sp.csr_array
    activity: np.ndarray  # [n, L]
    loadings: np.ndarray  # [J, L]

    def summed(self, members: sp.csr_array) -> Self:
        return self._replace(counts=members @ self.counts, activity=members @ self.activity)

    def squares(self) -> np.ndarray:
        """Σ (y − μ)² and Σ μ² of each gene, from the nonzeros alone."""
        counts, activity, loadings = self
        observed = np.bincount(counts.indices, counts.data.astype(np.float64) ** 2, len(loadings))
        expected = (loadings @ (activity.T @ activity) * loadings).sum(1)
        return np.array([observed - 2 * (counts.T @ activity * loadings).sum(1) + expected, expected])

    def products(self) -> np.ndarray:
        """The same for each pair of genes."""
        counts, activity, loadings = self
        residuals = counts.toarray() - activity.astype(np.float32) @ loadings.T.astype(np.float32)
        return np.array([residuals.T @ residuals, loadings @ (activity.T @ activity) @ loadings.T])


def pairs(data: Dataset, fit: Fit, genes: np.ndarray | None = None) -> Pairs:
    """In two passes over rows that are in order along the tissue, batch by batch. Of the `genes`, if they are given."""
    by_row, totals = (fit.posterior.mean + fit.posterior.variance / 2, data.batches), data.totals.by_gene
    neighborhood = 1 if data.coords is None else _NEIGHBORHOOD
    squares, expected = data.counts.sum(partial(_squares, fit.expectation), *by_row)
    genes = np.flatnonzero(largest(surprise(squares - totals, expected), _MOST_GENES)) if genes is None else genes
    excess, expected = data.counts.sum(partial(_products, fit.expectation, genes, neighborhood), *by_row)
    return Pairs(genes, excess, np.maximum(expected, 0) + 1e-3, np.maximum(squares[genes] / totals[genes], 1))


def _batches(fitted: Expectation, block: sp.csr_array, log_factors: np.ndarray, batches: np.ndarray) -> Iterator[_Rows]:
    """The rows of each. A row expects its own total."""
    for run in slices(np.flatnonzero(np.diff(batches, prepend=-1, append=-1))):
        counts, loadings = block[run], fitted.in_batch(batches[run.start])
        factors = np.exp(log_factors[run], dtype=np.float64)
        yield _Rows(counts, factors * (counts.sum(1) / (factors @ loadings.sum(0)))[:, None], loadings)


def _squares(fitted: Expectation, *part: Any) -> np.ndarray:
    return np.sum([rows.squares() for rows in _batches(fitted, *part)], 0)


def _products(fitted: Expectation, genes: np.ndarray, neighborhood: int, *part: Any) -> np.ndarray:
    sums, own = np.zeros((2, 2, len(genes), len(genes))), np.arange(len(genes))
    for counts, activity, loadings in _batches(fitted, *part):
        counts, codes = counts[:, genes], np.arange(len(activity)) // neighborhood
        for half in range(2):
            taken = np.flatnonzero(codes % 2 == half)
            rows = _Rows(counts[taken], activity[taken], loadings[genes])
            products, pools = rows.products(), rows.summed(indicator(codes[taken], codes[-1] + 1))
            products[:, own, own] = (pools.squares() - rows.squares()) / 2
            sums[:, half] += products
    return sums
