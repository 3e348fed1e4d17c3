"""Undoing the blur: each location's own values against its neighbors' domains (one step of a Potts model)."""

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis.domains.mixtures import Gaussians
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator

_AGREEMENT = 6.0  # one unit of log density for each neighbor, and more where it took more rounds to see a domain
_ROWS_AT_ONCE = 2**13


def sharpened(
    values: np.ndarray, averages: np.ndarray, graph: sp.csr_array, labels: np.ndarray, rounds: float
) -> np.ndarray:
    """New labels [U] for those that were found on the averages of centered values [U, D]."""
    sizes, agreement = np.bincount(labels), _AGREEMENT * max(rounds, 1) ** 2
    sums = chunks.summed(lambda run: indicator(labels[run], len(sizes)) @ values[run].astype(np.float64), len(values))
    gaussians = Gaussians.of_moments(len(values), sizes, sums, chunks.products(values))

    def best(run: slice) -> np.ndarray:
        links, own, blurred = graph[run], gaussians.log_densities(values[run]), gaussians.log_densities(averages[run])
        chosen = np.arange(len(own)), labels[run]
        own[chosen] += blurred.max(1) - blurred[chosen]  # or these Gaussians would overrule the consensus itself
        neighbors = sp.csr_array((links.data, labels[links.indices], links.indptr), shape=own.shape).toarray()
        return np.where(sizes > 0, own + agreement * neighbors, -np.inf).argmax(1)

    sharp = chunks.filled(np.empty_like(labels), best, _ROWS_AT_ONCE)
    while (lost := (sizes > 0) & (np.bincount(sharp, minlength=len(sizes)) == 0)).any():  # the number is the user's
        sharp = np.where(lost[labels], labels, sharp)
    return sharp
