"""Undoing the blur: each location's own values against its neighbors' domains (a Potts model, by mean field)."""

import numpy as np
from scipy.special import softmax

from nsf._core.analysis.domains import mixtures, windows
from nsf._core.analysis.domains.mixtures import Gaussians
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import indicator
from nsf._core.space.geometry import Locations

_STEPS = 10


def sharpened(
    values: np.ndarray, averages: np.ndarray, locations: Locations, labels: np.ndarray, agreement: float
) -> np.ndarray:
    """New labels [U] for those that were found on the averages of centered values [U, D]."""
    sizes, sharp = np.bincount(labels), np.empty_like(labels)
    gaussians = _gaussians(values, labels, sizes)

    def settle(window: windows.Window) -> None:
        first = labels[window.rows]
        own = _evidence(gaussians, values[window.rows], averages[window.rows], first)
        own[:, sizes == 0] = -np.inf
        members, pull = mixtures.one_hot(first, len(sizes), np.float32), agreement * window.graph
        for _ in range(_STEPS):
            threads.by_rows(_update, members, own, pull @ members)
        sharp[window.rows[window.inner]] = members.argmax(1)[window.inner]

    windows.each(settle, locations, _STEPS)
    while (lost := (sizes > 0) & (np.bincount(sharp, minlength=len(sizes)) == 0)).any():  # the number is the user's
        sharp = np.where(lost[labels], labels, sharp)
    return sharp


def _gaussians(values: np.ndarray, labels: np.ndarray, sizes: np.ndarray) -> Gaussians:
    def moments(run: slice) -> np.ndarray:
        part = values[run].astype(np.float64)
        return np.vstack([indicator(labels[run], len(sizes)) @ part, part.T @ part])

    sums, products = np.split(chunks.summed(moments, len(values)), [len(sizes)])
    return Gaussians.of_moments(len(values), sizes, sums, products)


def _evidence(gaussians: Gaussians, values: np.ndarray, averages: np.ndarray, labels: np.ndarray) -> np.ndarray:
    own, blurred = np.ascontiguousarray(gaussians.log_densities(values)), gaussians.log_densities(averages)
    chosen = np.arange(len(labels)), labels
    own[chosen] += blurred.max(1) - blurred[chosen]  # or these Gaussians would overrule the consensus itself
    return own


def _update(members: np.ndarray, own: np.ndarray, neighbors: np.ndarray) -> None:
    members[:] = (members + softmax(own + neighbors, axis=1)) / 2  # half steps, or neighbors swap for ever
