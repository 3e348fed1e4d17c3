"""A bounded part of the data, in memory: patches of neighboring observations from all over the tissue."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.constants import golden

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.runtime.arrays import ranks
from nsf._core.runtime.threads import Result

_PATCH_SIZE, _FEWEST_PATCHES = 96, 8


@dataclass(frozen=True)
class Sample:
    """Some observations of a dataset."""

    rows: np.ndarray  # in that dataset
    data: Dataset
    order: np.ndarray  # of the sample's observations: those close in it are close in space

    @property
    def counts(self) -> sp.csr_array:
        """The one block."""
        return self.data.counts.parts[0]


def on_sample(
    work: Callable[[Sample], Result],
    data: Dataset,
    most_rows: int,
    most_nonzeros: int,
    weights: np.ndarray | None = None,
    *,
    staggered: bool = False,
) -> Result:
    """Do some work on as many patches as the two limits allow, wherever the counts are."""
    n_rows = min(most_rows, most_nonzeros * len(data.batches) / data.totals.nonzeros_by_gene.sum())
    walk = patches(data, n_rows, staggered=staggered) if weights is None else _weighted_patches(data, n_rows, weights)
    # Random draws go by the order of the rows. That of the walk depends on the tissue alone.
    rows, order = (np.sort(walk), ranks(walk)) if data.is_small else (walk, np.arange(len(walk)))
    no_counts = from_block(sp.csr_array((len(rows), data.counts.shape[1])))
    empty = Sample(rows, data.at(rows, no_counts), order)
    return data.counts.with_sample(np.sort(rows), partial(_filled, work, empty))


def patches(data: Dataset, most_rows: float, *, staggered: bool = False) -> np.ndarray:
    """One run from each of equal stretches of a walk through the tissue. They follow from the locations, not a seed.

    Each is in the middle of its stretch, unless `staggered`: then similar sections are not all hit at one place.
    """
    n, n_patches = len(data.batches), max(int(most_rows // _PATCH_SIZE), _FEWEST_PATCHES)
    if n <= max(most_rows, n_patches * _PATCH_SIZE):
        steps = np.arange(n)
    else:
        places = (0.5 + staggered * golden * np.arange(n_patches)) % 1
        firsts = np.arange(n_patches) * n // n_patches + (places * (n // n_patches - _PATCH_SIZE)).astype(int)
        steps = (firsts[:, None] + np.arange(_PATCH_SIZE)).ravel()
    if data.coords is None:
        return np.random.default_rng(0).permutation(n)[steps]
    sums = data.totals
    return data.locations.walk(steps, *(() if data.is_small else (sums.by_observation, sums.nonzeros_by_observation)))


def _weighted_patches(data: Dataset, most_rows: float, weights: np.ndarray) -> np.ndarray:
    """Runs of the same walk, evenly spaced by the observations' weights. None comes twice."""
    walk = patches(data, len(weights))
    if len(walk) <= (n_patches := max(int(most_rows // _PATCH_SIZE), _FEWEST_PATCHES)) * _PATCH_SIZE:
        return walk
    passed = np.cumsum(weights[walk])
    chosen = np.searchsorted(passed, (np.arange(n_patches) + 0.5) / n_patches * passed[-1]) // _PATCH_SIZE
    return walk[np.isin(np.arange(len(walk)) // _PATCH_SIZE, chosen)]


def with_counts(data: Dataset, counts: sp.csr_array) -> Dataset:
    """The same observations with other counts."""
    return replace(data, counts=from_block(counts))


def _filled(work: Callable[[Sample], Result], empty: Sample, counts: sp.csr_array) -> Result:
    return work(replace(empty, data=with_counts(empty.data, counts[ranks(empty.rows)])))
