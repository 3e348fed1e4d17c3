"""What a fit leaves unexplained: how much more often than it expects two counts turn up together.

Two genes are together in one row. A gene is together with itself in two rows of one neighborhood, so that
overdispersion shows nothing. The neighborhoods belong by turns to the two halves of the data.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.summaries import largest, surprise
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import runs_of

_NEIGHBORHOOD = 4  # consecutive rows: the fewest that make a square of tissue
_DENSE_ROWS = 2048  # at once: their residuals stay in the cache, and outweigh the table of pairs
_MOST_GENES = 512  # whose pairs are counted, at a cost that grows with the square


class Pairs(NamedTuple):
    """Of the genes whose own counts the fit explains least."""

    genes: np.ndarray  # [G]
    excess: np.ndarray  # the sums of the residuals' products in each half, [2, G, G]
    expected: np.ndarray  # those of the expected counts' products, [2, G, G]
    dispersion: np.ndarray  # each gene's variance around the fit, over the Poisson's, [G]


class Rough(NamedTuple):
    """A fit whose factors stay with the counts."""

    genes: Expectation
    summed: Callable[[Callable[..., np.ndarray]], np.ndarray]  # a function of (counts, factors, batches, size factors)


def pairs(data: Dataset, fit: Rough, genes: np.ndarray | None = None) -> Pairs:
    """In rows that are in order along the tissue, batch by batch. Of the `genes`, if they are given."""
    totals = data.totals.by_gene
    if genes is None and len(totals) > _MOST_GENES:
        squares, expected = fit.summed(partial(_squares, fit.genes))
        genes = np.flatnonzero(largest(surprise(squares - totals, expected), _MOST_GENES))
    genes = np.arange(len(totals)) if genes is None else genes
    sums = fit.summed(partial(_products, fit.genes, genes, 1 if data.coords is None else _NEIGHBORHOOD))
    products, own = sums[:, :, :-1], np.arange(len(genes))
    dispersion = np.maximum(products[0].sum(0).diagonal() / (totals[genes] + 1e-9), 1)
    products[..., own, own] = (sums[:, :, -1] - products[..., own, own]) / 2
    return Pairs(genes, products[0], np.maximum(products[1], 0) + 1e-3, dispersion)


def _runs(
    fitted: Expectation, block: sp.csr_array, factors: np.ndarray, batches: np.ndarray, _: np.ndarray
) -> Iterator[tuple[sp.csr_array, np.ndarray, np.ndarray]]:
    """The counts y of each batch, and the activity and loadings whose product is μ. A row expects its own total."""
    for run in runs_of(batches):
        counts = block if run.stop - run.start == len(batches) else block[run]
        loadings = fitted.in_batch(batches[run.start]).astype(np.float32)
        yield counts, factors[run] * (counts.sum(1) / (factors[run] @ loadings.sum(0)))[:, None], loadings


def _squares(fitted: Expectation, *part: Any) -> np.ndarray:
    """Σ (y − μ)² and Σ μ² of each gene, from the nonzeros alone."""
    sums = np.zeros((2, len(fitted.loadings)))
    for counts, activity, loadings in _runs(fitted, *part):
        observed = np.bincount(counts.indices, counts.data.astype(np.float64) ** 2, len(loadings))
        expected = (loadings @ _gram(activity) * loadings).sum(1)
        sums += observed - 2 * (counts.T @ activity * loadings).sum(1) + expected, expected
    return sums


def _products(fitted: Expectation, genes: np.ndarray, neighborhood: int, *part: Any) -> np.ndarray:
    """The same for each pair of genes and, last, for the neighborhoods' sums; in each half, [2, 2, G + 1, G]."""
    sums = np.zeros((2, 2, len(genes) + 1, len(genes)))
    for counts, activity, loadings in _runs(fitted, *part):
        counts, loadings = counts[:, genes] if len(genes) < len(loadings) else counts, loadings[genes]
        grams = np.zeros((2, 2, activity.shape[1], activity.shape[1]))
        for run in chunks.cut(len(activity), _DENSE_ROWS):
            residuals = counts[run].toarray() - activity[run] @ loadings.T
            for half in range(2):
                own, expected = (_half(values, neighborhood, half) for values in (residuals, activity[run]))
                rows, pools = own.reshape(-1, len(genes)), own.sum(1)
                sums[0, half, :-1] += rows.T @ rows
                sums[0, half, -1] += np.einsum("ij,ij->j", pools, pools)
                grams[half] += _gram(expected.reshape(-1, activity.shape[1])), _gram(expected.sum(1))
        sums[1, :, :-1] += loadings @ grams[:, 0] @ loadings.T
        sums[1, :, -1] += (loadings @ grams[:, 1] * loadings).sum(2)
    return sums


def _half(values: np.ndarray, neighborhood: int, half: int) -> np.ndarray:
    """[neighborhoods, their rows, columns]. The last ones are filled up with zeros."""
    if spare := -len(values) % (2 * neighborhood):
        values = np.pad(values, [(0, spare), (0, 0)])
    return values.reshape(-1, 2, neighborhood, values.shape[1])[:, half]


def _gram(values: np.ndarray) -> np.ndarray:
    return (exact := values.astype(np.float64)).T @ exact
