"""Undoing the blur: each location's own values against its neighbors' domains (a Potts model)."""

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis.mixtures import Gaussians
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator
from nsf._core.space.moran import N_NEIGHBORS

_STEPS = 2  # the Gaussians of the first are still widened by the blur


def sharpened(values: np.ndarray, graph: sp.csr_array, labels: np.ndarray, rounds: float) -> np.ndarray:
    """New labels [U] for those that were found on the averages of centered values [U, D]."""
    # One unit of log density for each neighbor, and more where it took more rounds to see a domain.
    products, agreement = chunks.products(values), N_NEIGHBORS * max(rounds, 1) ** 2
    for _ in range(_STEPS):
        labels = _step(values, products, graph, labels, agreement)
    return labels


def _step(
    values: np.ndarray, products: np.ndarray, graph: sp.csr_array, labels: np.ndarray, agreement: float
) -> np.ndarray:
    sizes = np.bincount(labels)
    sums = chunks.summed(lambda run: indicator(labels[run], len(sizes)) @ values[run].astype(np.float64), len(values))
    gaussians = Gaussians.of_moments(len(values), sizes, sums, products)

    def best(run: slice) -> np.ndarray:
        links, own = graph[run], gaussians.log_densities(values[run])
        neighbors = sp.csr_array((links.data, labels[links.indices], links.indptr), shape=own.shape).toarray()
        return np.where(sizes > 0, own + agreement * neighbors, -np.inf).argmax(1)

    sharp = chunks.filled(np.empty_like(labels), best, chunks.CACHED_ROWS)
    while (lost := (sizes > 0) & (np.bincount(sharp, minlength=len(sizes)) == 0)).any():  # the number is the user's
        sharp = np.where(lost[labels], labels, sharp)
    return sharp
