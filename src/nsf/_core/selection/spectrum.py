"""Signal and noise, told apart by the singular values of the counts' residuals.

An n × J matrix of independent noise with unit variance has no singular value above √n + √J. Each gene's noise is
learned, so overdispersion is no signal: only what genes do together counts.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.model.sampling import Sample
from nsf._core.runtime.arrays import indicator, leading_svd
from nsf._core.selection.found import MOST_FACTORS

POOL = 8
"""Sums over this many neighbors show smooth patterns that are too faint in single observations."""

_MARGIN, _CLEAR = 1.05, 1.3  # over the edge: what a finite sample of noise reaches, and what it never nears
_FEWEST_NONZEROS = 20  # the residuals of rarer genes are too far from Gaussian
_ROUNDS, _LOOKAHEAD = 4, 28  # each looks for so many directions more than it has


class Spectrum(NamedTuple):
    """What stands out of the noise."""

    rank: int  # directions in which the observations' profiles differ
    is_clear: bool  # whether even the last of them is far from the noise; in real tissue they fade into it
    dispersion: np.ndarray  # each gene's noise variance over the Poisson's, [J]


def edge(n_rows: float, n_genes: int) -> float:
    """The largest singular value that noise reaches."""
    return _MARGIN * (np.sqrt(n_rows) + np.sqrt(n_genes))


def of_sample(sample: Sample, most_entries: int, batch: int | None = None, pool: int = 1) -> Spectrum:
    """The spectrum of evenly spread observations, or of sums of `pool` neighbors; in all batches or in one."""
    data = sample.data
    rows = sample.order if batch is None else sample.order[data.batches[sample.order] == batch]
    groups = np.arange(len(rows)) // pool
    step = (groups[-1] + 1) * sample.counts.shape[1] // most_entries + 1
    shape = (groups[-1] + 1, len(data.batches))
    members = sp.csr_array((np.ones(len(rows), np.float32), (groups, rows)), shape)[::step]
    depths = indicator(data.batches, data.n_batches, data.totals.by_observation).T
    return _spectrum(members @ sample.counts, members @ depths, data.totals.by_batch_and_gene)


def _spectrum(counts: sp.csr_array, depths: sp.csr_array, by_batch: np.ndarray) -> Spectrum:
    """`depths` are each row's counts from each batch, and `by_batch` each batch's counts of each gene."""
    dispersion = np.ones(counts.shape[1])
    genes = np.flatnonzero(np.bincount(counts.indices, minlength=counts.shape[1]) >= _FEWEST_NONZEROS)
    rows = np.flatnonzero(counts[:, genes].sum(1))
    if len(genes) < 2:
        return Spectrum(0, True, dispersion)
    profiles = by_batch[:, genes] / (by_batch.sum(1, keepdims=True) + 1e-30)
    expected = (depths[rows] @ profiles).astype(np.float32) + 1e-12
    residuals = (counts[rows][:, genes].toarray() - expected) / np.sqrt(expected)
    del expected
    rng, basis, signal = np.random.default_rng(0), np.empty((len(genes), 0), np.float32), np.empty(0, int)
    noise, limit = residuals**2, edge(*residuals.shape)
    for _ in range(_ROUNDS):  # the signal found so far no longer counts as noise, and so more of it stands out
        n_new = min(len(signal) + _LOOKAHEAD, MOST_FACTORS + 7, *residuals.shape) - basis.shape[1]
        basis = np.hstack([basis, rng.standard_normal((len(genes), max(n_new, 0)), np.float32)])
        scale = _balancing(noise)
        whitened = residuals * scale
        left, singular, basis = leading_svd(whitened.__matmul__, whitened.T.__matmul__, basis, n_iterations=2)
        shared = singular * np.sqrt(np.maximum(1 - (basis**2).max(0), 0))  # without the leading gene
        signal = np.flatnonzero(shared > limit)[: min(MOST_FACTORS - 1, 2 * min(residuals.shape) // 3)]
        left, right = left[:, signal], basis[:, signal]
        whitened -= (left * singular[signal]) @ right.T
        noise = (whitened / scale) ** 2 / _freedom(left)[:, None] / _freedom(right)
    dispersion[genes] = np.maximum(noise.mean(0), 1)
    return Spectrum(len(signal), bool((shared[signal] > _CLEAR * limit).all()), dispersion)


def _balancing(variances: np.ndarray) -> np.ndarray:
    """Scales of rows times scales of columns, after which every row and column has a mean variance of 1."""
    n_rows, n_columns = variances.shape
    by_row = np.ones(n_rows, np.float32)
    for _ in range(3):
        by_column = 1 / (by_row @ variances / n_rows + 1e-6)
        by_row = 1 / (variances @ by_column / n_columns + 1e-6)
    return np.outer(np.sqrt(by_row), np.sqrt(by_column))


def _freedom(vectors: np.ndarray) -> np.ndarray:
    """The share of each row's noise that a projection onto these orthonormal columns leaves."""
    return np.maximum(1 - (vectors**2).sum(1), 0.1)
