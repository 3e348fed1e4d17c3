"""Averaging over neighbors, the more often the more they differ by noise."""

import numpy as np
import scipy.sparse as sp

from nsf._core.model.sampling import LARGE
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator
from nsf._core.space.moran import N_NEIGHBORS

_ROUNDS = 18.0  # chosen by benchmarks/domain_constants.py
_MOST_ROUNDS = 60  # where there is hardly a signal, more would only take time


def signal_share(values: np.ndarray, graph: sp.csr_array) -> float:
    """Moran's I of centered values [U, D]: neighbors share the signal and not the noise.

    Each uncorrelated direction counts as much as it has signal, so one of pure noise does not count at all.
    """
    shared = chunks.summed(lambda run: values[run].T.astype(np.float64) @ (graph[run] @ values), len(values))
    shared = (shared + shared.T) / 2
    signal = np.trace(shared)
    return float(np.trace(shared @ np.linalg.lstsq(chunks.products(values), shared)[0]) / signal) if signal > 0 else 0


def persistence(values: np.ndarray, graph: sp.csr_array) -> float:
    """The covariance of centered values [U, D] three steps apart, as a share of that of neighbors."""
    rows = np.arange(0, len(values), len(values) // LARGE.rows + 1)
    near, own = graph[rows], indicator(rows, len(values)).T
    within_two = own + near + near @ graph
    ring = (((within_two + within_two @ graph) > 0) > (within_two > 0)).astype(np.float32)
    sizes = ring.sum(1)
    centers = values[rows] * (sizes > 0)[:, None].astype(np.float64)
    far, close = (centers * (ring @ values) / np.maximum(sizes, 1)[:, None]).sum(), (centers * (near @ values)).sum()
    return float(np.clip(far / close, 0, 1)) if close > 0 else 0


def rounds_for(values: np.ndarray, graph: sp.csr_array) -> float:
    """Noise falls as one over the rounds, so they grow as noise to signal, in centered values [U, D].

    Thin layers and nests also set neighbors apart. They make much of that in a smooth tissue, and in one whose
    pattern is gone a few steps away, so both get fewer rounds.
    """
    signal = max(signal_share(values, graph), 1e-9)
    return min(_ROUNDS * (1 - signal) ** 2 / signal * persistence(values, graph), _MOST_ROUNDS)


def at_scale(rounds: float, scale: float) -> float:
    """A neighborhood is one location and about six more for each round. `scale` multiplies its width."""
    return max(rounds * scale**2 + (scale**2 - 1) / N_NEIGHBORS, 0)


def averaged(values: np.ndarray, graph: sp.csr_array, rounds: float) -> np.ndarray:
    """Values [U, D] after so many rounds, of which the last may go only a part of the way."""
    for left in np.arange(rounds, 0, -1).tolist():
        values = _round(graph, values, min(left, 1) * N_NEIGHBORS / (N_NEIGHBORS + 1))  # itself counts as one more
    return values


def averaged_without(held_out: np.ndarray, values: np.ndarray, graph: sp.csr_array, rounds: float) -> np.ndarray:
    """Averages that some locations have no part in. A column of ones takes the same way, and tells what arrived."""
    weighted = np.column_stack([values, np.ones(len(values), values.dtype)])
    weighted[held_out] = 0
    sums = averaged(weighted, graph, max(rounds, 1))
    return np.divide(sums[:, :-1], np.maximum(sums[:, -1:], 1e-30), out=sums[:, :-1])


def _round(graph: sp.csr_array, values: np.ndarray, step: float) -> np.ndarray:
    mixed = np.empty_like(values)

    def mix(run: slice) -> None:
        links = graph[run]
        np.add((1 - step) * values[run], step * (links @ values), out=mixed[run])
        alone = run.start + np.flatnonzero(np.diff(links.indptr) == 0)
        mixed[alone] = values[alone]

    chunks.each(mix, len(values), chunks.CACHED_ROWS)
    return mixed
