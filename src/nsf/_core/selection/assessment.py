"""Weighing a finished fit against its counts."""

from functools import partial

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.evidence import Evidence
from nsf._core.model.fitted import Fit
from nsf._core.selection import pools, spatiality, spectrum, strength
from nsf._core.selection.sample import Sample, on_sample, patches
from nsf._core.selection.spatiality import Spatiality
from nsf._core.selection.spectrum import Spectrum

# Rows and nonzeros. The shares decide the roles of a graded fit; for the others they are a check, which must be quick.
_THOROUGH, _QUICK = (40_000, 8_000_000), (10_000, 1_000_000)
_MOST_RANK, _SPECTRUM_ENTRIES = 24, 2**20
_PLAIN_NOISE = 0.5  # a strength; lower than the search asks for, because this one warns


def assess(data: Dataset, fit: Fit, seed: int, *, thorough: bool, seek_noise: bool, has_rare: bool = False) -> Evidence:
    """The evidence for the factors of a nonnegative fit."""
    measure = partial(_measure, fit.loadings, fit.batch_terms, seed, seek_noise)
    weights = fit.presence(data.size_factors, fit.moments(data.size_factors).weighted_totals) if has_rare else None
    signal, spatial = on_sample(measure, data, *(_THOROUGH if thorough else _QUICK), weights)
    if signal is None:
        return Evidence(*spatial, np.zeros(len(spatial.share), bool))
    rows = patches(data, _THOROUGH[0])
    activity = fit.factors_at(rows) * data.size_factors[rows, None]
    return Evidence(*spatial, strength.is_noise(activity, fit.loadings, signal, _PLAIN_NOISE))


def _measure(
    loadings: np.ndarray, effects: np.ndarray, seed: int, seek_noise: bool, sample: Sample
) -> tuple[Spectrum | None, Spatiality]:
    pool = pools.finest(sample.data)
    signal = spectrum.of_sample(sample, _MOST_RANK, _SPECTRUM_ENTRIES, pool=pool) if seek_noise else None
    if sample.data.coords is None:
        return signal, Spatiality(np.zeros(loadings.shape[1]), np.ones(loadings.shape[1]))
    return signal, spatiality.measure(sample, loadings, effects, np.random.default_rng(seed))
