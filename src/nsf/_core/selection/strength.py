"""Which factors explain no more than noise would."""

import numpy as np

from nsf._core.runtime.arrays import indicator
from nsf._core.selection import spectrum
from nsf._core.selection.spectrum import Spectrum

_CLIFF = 2.0


def is_noise(activity: np.ndarray, loadings: np.ndarray, found: Spectrum, *, floor: float = 0.0) -> np.ndarray:
    """The factors under a cliff in strength, or under `floor`. As many stay as the spectrum asks for.

    `activity` is the factors times the size factors, in an order along the tissue. In real tissue strength fades
    gradually, and a factor somewhat below 1 is real if it comes back. So 1 itself is not the limit.
    """
    order, strength = weakest_first(activity, loadings, found.dispersion)
    spare = max(len(order) - 1 - found.rank, 0)
    weak, stronger = np.maximum.accumulate(strength)[:spare], strength[1 : spare + 1]
    cuts = np.flatnonzero((weak < floor) | ((weak < 1) & (stronger > _CLIFF * weak)))
    return np.isin(np.arange(len(order)), order[: cuts.max(initial=-1) + 1])


def weakest_first(activity: np.ndarray, loadings: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors, and the singular value that each adds to those after it, over the largest that noise reaches.

    Of two twins one thus comes out weak, and the other strong.
    """
    sizes = loadings.sum(0) + 1e-30
    counts = activity * sizes  # of each factor in each observation
    average = loadings @ activity.sum(0) / counts.sum()
    by_gene = (loadings / sizes - average[:, None]) ** 2 / (average * dispersion + 1e-30)[:, None]
    contrast = by_gene.sum(0) - by_gene.max(0)  # one gene's own scatter is no program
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
