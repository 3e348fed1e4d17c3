"""The counts, or the part of them that some factors carry, summed in samples."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.allot import allot
from nsf._core.counts.blocks import Blocks, from_block, waves
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.lanes import padded


def observed(counts: Blocks, samples: np.ndarray) -> np.ndarray:
    """Σ y over the observations of each sample, [S, J]."""
    sums = np.zeros((samples.max() + 1, counts.n_columns))
    for rows, wave in waves(counts):
        sums += sum(wave.map(_observed, samples[rows], n_samples=len(sums)))
    return sums


def carried(
    counts: Blocks,
    samples: np.ndarray,
    factors_at: Callable[[slice], np.ndarray],
    loadings: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Σ y π, where π is the part of F Wᵀ that is from the chosen factors, [S, J]. F is made a run of rows at a time."""
    sums, lanes = np.zeros((samples.max() + 1, counts.n_columns)), padded(loadings)
    for rows, wave in waves(counts):
        for present, part in wave.map(_carried, samples[rows], factors_at(rows), loadings=lanes, chosen=chosen):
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
        own[:] = allot(counts, padded(factors[rows]), loadings).by_gene[:, chosen].sum(1)
    return present, sums
