"""Sums over the counts, block by block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, kl_div, xlogy

from nsf._core.counts.blocks import Blocks, with_values
from nsf._core.runtime.arrays import indicator


class Totals(NamedTuple):
    """Row and column sums."""

    by_observation: np.ndarray  # [N]
    by_batch_and_gene: np.ndarray  # [B, J]
    nonzeros_by_observation: np.ndarray  # [N]
    nonzeros_by_gene: np.ndarray  # [J]

    @property
    def by_gene(self) -> np.ndarray:
        """Each gene's total, [J]."""
        return self.by_batch_and_gene.sum(0)


def totals(counts: Blocks, batches: np.ndarray | None = None, n_batches: int = 1) -> Totals:
    """The sums, in float64."""
    batches = np.zeros(counts.shape[0], np.int32) if batches is None else batches
    return joined(counts.map(block_totals, batches, n_batches=n_batches))


def joined(by_block: Sequence[Totals]) -> Totals:
    """The sums over blocks that lie one above the other."""
    rows, columns, in_rows, in_columns = zip(*by_block, strict=True)
    by_batch = sum(columns[1:], columns[0]).toarray()
    return Totals(np.concatenate(rows), by_batch, np.concatenate(in_rows), np.sum(in_columns, 0))


def block_totals(block: sp.csr_array, batches: np.ndarray, n_batches: int) -> Totals:
    """For `joined`. Those by batch are sparse, or the blocks' would add up to rows × batches."""
    block, (n_rows, n_genes) = with_values(block, block.data.astype(np.float64)), block.shape
    by_batch = indicator(batches, n_batches) @ block if n_batches > 1 else sp.csr_array((np.ones(n_rows) @ block)[None])
    in_rows = np.diff(block.indptr).astype(np.int32)
    return Totals(block @ np.ones(n_genes), by_batch, in_rows, np.bincount(block.indices, minlength=n_genes))


def total(block: sp.csr_array) -> float:
    """Σ y, which is far quicker than the `totals`."""
    return float(block.data.sum(dtype=np.float64))


def size_factors(observation_totals: np.ndarray) -> np.ndarray:
    """Each total over the median of those that are not zero."""
    return observation_totals / np.median(observation_totals[observation_totals > 0])


def surprise(excess: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The log likelihood ratio for a Poisson count that exceeds what was expected. A shortfall gives 0."""
    return kl_div(expected + np.maximum(excess, 0), expected)


def largest(values: np.ndarray, n: int) -> np.ndarray:
    """A mask of the `n` largest values. Of equal ones, the first wins."""
    mask = np.zeros(len(values), bool)
    mask[np.argsort(-values, kind="stable")[:n]] = True
    return mask


def log_factorials(block: sp.csr_array) -> float:
    """Σ log y!."""
    values, repeats = np.unique(block.data[block.data != 1], return_counts=True)
    return float(gammaln(values.astype(np.float64) + 1) @ repeats)


def poisson_deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The deviance of each entry. Expected values have a tiny floor, so that it is finite."""
    expected = np.maximum(expected, 1e-9)
    return 2 * (xlogy(observed, observed / expected) - observed + expected)
