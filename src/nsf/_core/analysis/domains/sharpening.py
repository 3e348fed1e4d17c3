"""Undoing the blur: each location's own values against its neighbors' domains (a Potts model, by conditional modes)."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis.domains.mixtures import Gaussians
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator

_STEPS = 3
_AGREEMENT = 6.0
_ROWS_AT_ONCE = 2**13


def sharpened(
    values: np.ndarray, averages: np.ndarray, graph: sp.csr_array, labels: np.ndarray, rounds: float
) -> np.ndarray:
    """New labels [U] for those that were found on the averages of centered values [U, D]."""
    sizes, agreement = np.bincount(labels), _AGREEMENT * max(rounds, 1) ** 2
    sums = chunks.summed(lambda run: indicator(labels[run], len(sizes)) @ values[run].astype(np.float64), len(values))
    gaussians = Gaussians.of_moments(len(values), sizes, sums, chunks.products(values))

    def best(current: np.ndarray, run: slice) -> np.ndarray:
        links, own = graph[run], _evidence(gaussians, values[run], averages[run], labels[run])
        neighbors = sp.csr_array((links.data, current[links.indices], links.indptr), shape=own.shape).toarray()
        return np.where(sizes > 0, own + agreement * neighbors, -np.inf).argmax(1)

    sharp = labels
    for _ in range(_STEPS):
        sharp = chunks.filled(np.empty_like(labels), partial(best, sharp), _ROWS_AT_ONCE)
    while (lost := (sizes > 0) & (np.bincount(sharp, minlength=len(sizes)) == 0)).any():  # the number is the user's
        sharp = np.where(lost[labels], labels, sharp)
    return sharp


def _evidence(gaussians: Gaussians, values: np.ndarray, averages: np.ndarray, labels: np.ndarray) -> np.ndarray:
    own, blurred = gaussians.log_densities(values), gaussians.log_densities(averages)
    chosen = np.arange(len(labels)), labels
    own[chosen] += blurred.max(1) - blurred[chosen]  # or these Gaussians would overrule the consensus itself
    return own
