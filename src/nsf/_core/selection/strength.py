"""Which factors explain no more than noise would."""

import numpy as np
from scipy.optimize import nnls

from nsf._core.runtime.arrays import indicator
from nsf._core.selection import spectrum
from nsf._core.selection.spectrum import Spectrum

_CLIFF = 2.0


def is_noise(activity: np.ndarray, loadings: np.ndarray, signal: Spectrum, floor: float) -> np.ndarray:
    """Which factors are too weak. `activity` is the factors times the size factors, in an order along the tissue.

    Against the Poisson's noise, a factor's strength must reach `floor`. Against each gene's own noise there is no such
    limit, for in real tissue that noise is much of the signal: only what lies under a cliff goes. In any case as many
    factors stay as the spectrum asks for.
    """
    spare = max(loadings.shape[1] - 1 - signal.rank, 0)
    order, strength = weakest_first(activity, loadings, signal.dispersion)
    weak, next_up = np.maximum.accumulate(strength)[:spare], strength[1 : spare + 1]
    n_under_cliff = 1 + np.flatnonzero((weak < 1) & (next_up > _CLIFF * weak)).max(initial=-1)
    kept, spare = order[n_under_cliff:], spare - n_under_cliff
    order, strength = weakest_first(activity[:, kept], loadings[:, kept], None)
    n_under_floor = (np.maximum.accumulate(strength)[:spare] < floor).sum()
    return ~np.isin(np.arange(loadings.shape[1]), kept[order[n_under_floor:]])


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
    by_gene = ((loadings / sizes - average[:, None]) / noise) ** 2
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
