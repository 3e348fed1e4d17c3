"""The counts, or the part of them that some factors carry, summed in samples."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.allocation import by_gene
from nsf._core.counts.blocks import Blocks, from_block
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded


def observed(counts: Blocks, samples: np.ndarray) -> np.ndarray:
    """Σ y over the observations of each sample, [S, J]."""
    return counts.sum(_observed, samples, n_samples=samples.max() + 1).toarray()


def carried(
    counts: Blocks,
    samples: np.ndarray,
    factors_at: Callable[[slice], np.ndarray],
    loadings: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Σ y π, where π is the part of F Wᵀ that is from the chosen factors, [S, J]. F is made a run of rows at a time."""
    sums, lanes = np.zeros((samples.max() + 1, counts.n_columns)), padded(loadings)
    for present, part in counts.stream(_carried, samples, factors_at, loadings=lanes, chosen=chosen):
        sums[present] += part
    return sums


def _observed(block: sp.csr_array, samples: np.ndarray, n_samples: int) -> sp.csr_array:
    return indicator(samples, n_samples, np.ones(len(samples))) @ block  # in float64, where large sums are exact


def _carried(
    block: sp.csr_array, samples: np.ndarray, factors: np.ndarray, loadings: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    present = np.unique(samples)
    sums = np.empty((len(present), block.shape[1]))
    for own, sample in zip(sums, present, strict=True):
        rows = np.flatnonzero(samples == sample)
        (counts,) = from_block(block[rows]).parts  # in the types that the loop is compiled for
        own[:] = by_gene(counts, padded(factors[rows]), loadings)[:, chosen].sum(1)
    return present, sums
