"""Which factors explain no more than noise would."""

import numpy as np
from scipy.optimize import nnls

from nsf._core.runtime.arrays import indicator
from nsf._core.selection import spectrum
from nsf._core.selection.spectrum import Spectrum

_CLIFF = 2.0  # the step in strength above a factor under 1. True factors follow each other more closely
_FAINT, _STEEP_CLIFF = 2.0, 3.0  # and above a factor that is only faint


def is_noise(activity: np.ndarray, loadings: np.ndarray, signal: Spectrum, floor: float) -> np.ndarray:
    """Which factors are too weak. `activity` is the factors times the size factors, in an order along the tissue.

    Against the Poisson's noise, a factor's strength must reach `floor`. Against each gene's own noise there is no such
    limit, for in real tissue that noise is much of the signal: only what lies under a cliff goes.
    """
    n_factors = loadings.shape[1]
    spare = max(n_factors - 1 - signal.rank, 0)  # the spectrum vouches for the others
    order, strength = weakest_first(activity, loadings, signal.dispersion)
    n_weak = _under_cliff(strength, activity.std(0)[order] < activity.mean(0)[order], spare)
    kept = order[n_weak:]
    order, strength = weakest_first(activity[:, kept], loadings[:, kept], None)
    n_weak = (np.maximum.accumulate(strength)[: max(spare - n_weak, 0)] < floor).sum()
    return ~np.isin(np.arange(n_factors), kept[order[n_weak:]])


def _under_cliff(strength: np.ndarray, is_even: np.ndarray, spare: int) -> int:
    """How many of the weakest go: only spare ones, or one more that is a faint background."""
    weak, above, place = np.maximum.accumulate(strength)[:-1], strength[1:], np.arange(len(strength) - 1)
    if (weak < 1).all():  # then no two factors differ by more than noise
        return len(weak)
    may_be_background = (place == spare) & (is_even[:-1] | (weak < 1)) & (place < len(weak) - 1)
    noise = (weak < 1) & (above > _CLIFF * weak) & (place < spare)
    faint = (weak < _FAINT) & (above > _STEEP_CLIFF * weak) & ((place < spare) | may_be_background)
    return 1 + int(np.flatnonzero(noise | faint).max(initial=-1))


def weakest_first(
    activity: np.ndarray, loadings: np.ndarray, dispersion: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The factors, and the singular value that each adds to those after it, over the largest that noise reaches.

    Of two twins one thus comes out weak, and the other strong. Without `dispersion` the noise is the Poisson's. With
    it the test is stricter in two more ways: a factor's leading gene does not count, and nor does a profile that is a
    mixture of the others'.
    """
    sizes = loadings.sum(0) + 1e-30
    counts = activity * sizes  # of each factor in each observation
    average = loadings @ activity.sum(0) / counts.sum()
    noise = np.sqrt(average * (1 if dispersion is None else dispersion) + 1e-30)[:, None]
    others = np.maximum(1 - counts.sum(0) / counts.sum(), 1e-9)
    by_gene = ((loadings / sizes - average[:, None]) / others / noise) ** 2  # against the average of the other factors
    contrast = by_gene.sum(0) - (0 if dispersion is None else by_gene.max(0))
    profiles = np.linalg.qr(loadings / sizes / noise)[1]  # the same lengths and angles in few rows
    grams = [_gram(counts, pool, len(loadings)) for pool in (1, spectrum.POOL)]
    whole = np.max([np.diag(gram) for gram in grams], axis=0)

    left, order, squares = list(range(len(sizes))), [], []
    while left:
        added = contrast[left] * np.max([_unique(gram[np.ix_(left, left)]) for gram in grams], axis=0)
        if dispersion is not None and len(left) > 1:
            added = np.minimum(added, whole[left] * _unmixed(profiles[:, left]))
        order.append(left.pop(int(added.argmin())))
        squares.append(added.min())
    return np.array(order), np.sqrt(np.maximum(squares, 0))


def _gram(counts: np.ndarray, pool: int, n_genes: int) -> np.ndarray:
    """Products of the factors' counts, summed over `pool` neighbors, in units of the noise's edge."""
    groups = np.arange(len(counts)) // pool
    pooled = indicator(groups, groups[-1] + 1) @ counts
    pooled /= np.sqrt(pooled.sum(1, keepdims=True) + 1e-30) * spectrum.edge(len(pooled), n_genes)
    return pooled.T @ pooled


def _unmixed(profiles: np.ndarray) -> np.ndarray:
    """The squared distance of each column from the nonnegative sums of the others."""
    others = (np.delete(profiles, column, axis=1) for column in range(profiles.shape[1]))
    return np.array([nnls(a, b, maxiter=100 * len(b))[1] for a, b in zip(others, profiles.T, strict=True)]) ** 2


def _unique(gram: np.ndarray) -> np.ndarray:
    """The squared length of the part of each column that the other columns cannot make."""
    return 1 / np.diag(np.linalg.inv(gram + np.diag(1e-9 * np.diag(gram) + 1e-30)))
