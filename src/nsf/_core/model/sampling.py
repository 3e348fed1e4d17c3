"""A bounded part of the data: runs of neighbors, evenly spaced along a walk through the tissue."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.constants import golden

from nsf._core.counts.blocks import from_block, in_blocks
from nsf._core.model.dataset import Dataset
from nsf._core.runtime.arrays import ranks
from nsf._core.runtime.threads import Result


class Size(NamedTuple):
    """The most that a sample may have."""

    rows: int
    nonzeros: float


SMALL, LARGE = Size(10_000, 5_000_000), Size(40_000, 2**23)
"""For work that is repeated, and for work that is done once. Either then takes seconds."""
DENSE = Size(2000, 2**21)
"""For work on all entries, in several arrays of float64. The zeros count too."""
PATCH_SIZE = 96  # so that most of a patch's observations have their nearest neighbors in it
_FEWEST_PATCHES = 8  # however dense the counts, or the sample would be one region


@dataclass(frozen=True)
class Sample:
    """Some observations of a dataset, in memory."""

    rows: np.ndarray  # in that dataset
    data: Dataset
    order: np.ndarray  # of the sample's observations: those close in it are close in space
    counts: sp.csr_array  # whole; `data` has views of them, for the threads to share


def evenly(
    n_steps: int, n_runs: int, length: int = 1, weights: np.ndarray | None = None, places: np.ndarray | float = 0.5
) -> np.ndarray:
    """The steps of a run of that `length` from each of `n_runs` stretches of equal weight. None comes twice.

    `places` say where in its stretch each run lies, from 0 to 1.
    """
    if n_steps <= n_runs * length:
        return np.arange(n_steps)
    if weights is None:
        edges = np.arange(n_runs + 1) * n_steps // n_runs
        firsts = edges[:-1] + (places * (np.diff(edges) - length + 1)).astype(int)
    else:
        passed = np.cumsum(weights)
        firsts = (
            np.unique(np.searchsorted(passed, (np.arange(n_runs) + places) / n_runs * passed[-1]) // length) * length
        )
    steps = (firsts[:, None] + np.arange(length)).ravel()
    return steps[steps < n_steps]


def walk(data: Dataset, steps: np.ndarray | None = None) -> np.ndarray:
    """The observations at some steps of the walk, or at all. It follows from the locations, and not from a seed."""
    steps = np.arange(len(data.batches)) if steps is None else steps
    if data.coords is None:
        return np.random.default_rng(0).permutation(len(data.batches))[steps]
    sums = data.totals
    return data.locations.walk(steps, *(() if data.is_small else (sums.by_observation, sums.nonzeros_by_observation)))


def patches(
    data: Dataset, size: Size, weights: np.ndarray | None = None, *, staggered: bool = False, length: int = PATCH_SIZE
) -> np.ndarray:
    """The observations of as many runs as the size allows, in the order of the walk.

    Similar sections are hit at the same places, which makes their batch effects plain, unless the runs are `staggered`.
    """
    n_rows = len(data.batches)
    most = min(size.rows, size.nonzeros * n_rows / max(data.totals.nonzeros_by_gene.sum(), 1))
    n_runs = n_rows if n_rows <= most else max(int(most // length), _FEWEST_PATCHES)
    places = (0.5 + staggered * golden * np.arange(n_runs)) % 1
    weights = None if weights is None else weights[walk(data)]
    return walk(data, evenly(n_rows, n_runs, length, weights, places))


def on_sample(work: Callable[[Sample], Result], data: Dataset, walked: np.ndarray) -> Result:
    """Do some work on some observations in the order of a walk, wherever their counts are."""
    # Random draws go by the order of the rows. That of the walk depends on the tissue alone.
    rows, order = (np.sort(walked), ranks(walked)) if data.is_small else (walked, np.arange(len(walked)))
    nothing = sp.csr_array((len(rows), data.counts.shape[1]))
    empty = Sample(rows, data.at(rows, from_block(nothing)), order, nothing)
    return data.counts.with_sample(np.sort(rows), partial(_filled, work, empty))


def _filled(work: Callable[[Sample], Result], empty: Sample, counts: sp.csr_array) -> Result:
    counts = counts[ranks(empty.rows)]
    return work(replace(empty, data=empty.data.with_counts(in_blocks(counts)), counts=counts))
