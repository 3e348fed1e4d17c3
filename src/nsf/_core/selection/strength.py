"""Which factors explain no more than noise would."""

import numpy as np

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

    Of two twins one thus comes out weak, and the other strong. Without `dispersion` the noise is the Poisson's.
    """
    sizes = loadings.sum(0) + 1e-30
    counts = activity * sizes  # of each factor in each observation
    average = loadings @ activity.sum(0) / counts.sum()
    by_gene = (loadings / sizes - average[:, None]) ** 2 / (average + 1e-30)[:, None]
    if dispersion is not None:
        by_gene /= dispersion[:, None]
        by_gene[by_gene.argmax(0), np.arange(len(sizes))] = 0  # one gene's own scatter is no program
    contrast = by_gene.sum(0)
    grams = []
    for pool in (1, spectrum.POOL):
        groups = np.arange(len(counts)) // pool
        pooled = indicator(groups, groups[-1] + 1) @ counts
        pooled /= np.sqrt(pooled.sum(1, keepdims=True) + 1e-30) * spectrum.edge(len(pooled), len(loadings))
        grams.append(pooled.T @ pooled)
    left, order, squares = list(range(len(sizes))), [], []
    while left:
        added = contrast[left] * np.max([_unique(gram[np.ix_(left, left)]) for gram in grams], axis=0)
        order.append(left.pop(int(added.argmin())))
        squares.append(added.min())
    return np.array(order), np.sqrt(np.maximum(squares, 0))


def _unique(gram: np.ndarray) -> np.ndarray:
    """The squared length of the part of each column that the other columns cannot make."""
    return 1 / np.diag(np.linalg.inv(gram + np.diag(1e-9 * np.diag(gram) + 1e-30)))
