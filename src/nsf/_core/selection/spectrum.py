"""Signal and noise, told apart by the singular values of the counts' residuals.

An n × J matrix of independent noise with unit variance has no singular value above √n + √J. Each gene's noise is
learned, so overdispersion is no signal: only what genes do together counts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import Sample
from nsf._core.runtime import chunks, threads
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
    """The spectrum of the `_residuals`."""
    values, genes = _residuals(sample, most_entries, batch, pool)
    dispersion = np.ones(len(genes))
    if genes.sum() < 2:
        return Spectrum(0, True, dispersion)
    values = values if genes.all() else values.compress(genes, 1)
    rng, basis, signal = np.random.default_rng(0), np.empty((genes.sum(), 0), np.float32), np.empty(0, int)
    noise, limit = values**2, edge(*values.shape)
    for _ in range(_ROUNDS):  # the signal found so far no longer counts as noise, and so more of it stands out
        n_new = min(len(signal) + _LOOKAHEAD, MOST_FACTORS + 7, *values.shape) - basis.shape[1]
        basis = np.hstack([basis, rng.standard_normal((len(basis), max(n_new, 0)), np.float32)])
        by_row, by_gene = _balancing(noise)
        left, singular, basis = leading_svd(*_products(values, by_row, by_gene), basis, n_iterations=2)
        shared = singular * np.sqrt(np.maximum(1 - (basis**2).max(0), 0))  # without the leading gene
        signal = np.flatnonzero(shared > limit)[: min(MOST_FACTORS - 1, 2 * min(values.shape) // 3)]
        left, right = left[:, signal], basis[:, signal]
        of_genes = (right * singular[signal] / by_gene).T, 1 / _freedom(right)
        threads.by_rows(partial(_noise, *of_genes), values, left / by_row, 1 / _freedom(left)[:, None], noise)
    dispersion[genes] = np.maximum(noise.mean(0), 1)
    return Spectrum(len(signal), bool((shared[signal] > _CLEAR * limit).all()), dispersion)


def _residuals(sample: Sample, most_entries: int, batch: int | None, pool: int) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's, of evenly spread observations or of sums of `pool` neighbors; in all batches or in one.

    Also which genes are common enough to have any. The others' are 0.
    """
    data, by_batch = sample.data, sample.data.totals.by_batch_and_gene
    rows = sample.order if batch is None else sample.order[data.batches[sample.order] == batch]
    groups = np.arange(len(rows)) // pool
    step = (groups[-1] + 1) * sample.counts.shape[1] // most_entries + 1
    shape = (groups[-1] + 1, len(data.batches))
    members = sp.csr_array((np.ones(len(rows), np.float32), (groups, rows)), shape)[::step]
    counts = sample.counts[members.indices] if pool == 1 else members @ sample.counts
    genes = np.bincount(counts.indices, minlength=counts.shape[1]) >= _FEWEST_NONZEROS
    depths = members @ indicator(data.batches, data.n_batches, data.totals.by_observation.astype(np.float32)).T
    profiles, rows = normalized(by_batch, 1).astype(np.float32), np.flatnonzero(counts @ genes.astype(np.float32))

    def of(run: slice) -> np.ndarray:
        expected = depths[rows[run]] @ profiles + 1e-12
        return (counts[rows[run]].toarray() - expected) / np.sqrt(expected) * genes

    values = np.empty((len(rows), len(genes)), np.float32)
    return chunks.filled(values, of, chunks.ENTRIES // 4 // len(genes) + 1), genes


def _products(values: np.ndarray, by_row: np.ndarray, by_column: np.ndarray) -> tuple[Callable, Callable]:
    """For `leading_svd` of the values with scaled rows and columns, on the threads."""
    most = chunks.ENTRIES // values.shape[1] + 1

    def times(basis: np.ndarray) -> np.ndarray:
        scaled = basis * by_column
        return np.concatenate(chunks.each(lambda run: values[run] @ scaled, len(values), most)) * by_row

    def transposed_times(left: np.ndarray) -> np.ndarray:
        scaled = left * by_row
        return sum(chunks.each(lambda run: values[run].T @ scaled[run], len(values), most)) * by_column

    return times, transposed_times


def _noise(
    right: np.ndarray, by_gene: np.ndarray, values: np.ndarray, left: np.ndarray, by_row: np.ndarray, out: np.ndarray
) -> None:
    out[:] = (values - left @ right) ** 2 * by_gene * by_row


def _balancing(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales of the rows and of the columns, after which each has a mean variance of 1; [n, 1] and [J, 1]."""
    n_rows, n_columns = variances.shape
    by_row = np.ones(n_rows, np.float32)
    for _ in range(3):
        by_column = 1 / (by_row @ variances / n_rows + 1e-6)
        by_row = 1 / (variances @ by_column / n_columns + 1e-6)
    return np.sqrt(by_row)[:, None], np.sqrt(by_column)[:, None]


def _freedom(vectors: np.ndarray) -> np.ndarray:
    """The share of each row's noise that a projection onto these orthonormal columns leaves."""
    return np.maximum(1 - (vectors**2).sum(1), 0.1)
