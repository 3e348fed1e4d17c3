"""Weighing a finished fit against its counts."""

from functools import partial

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.evidence import Evidence
from nsf._core.model.expectation import Expectation
from nsf._core.model.fitted import Fit
from nsf._core.model.sampling import LARGE, SMALL, Sample, on_sample, patches
from nsf._core.runtime import chunks
from nsf._core.selection import pools, spatiality, spectrum, strength
from nsf._core.selection.spatiality import Spatiality
from nsf._core.selection.spectrum import Spectrum

_PLAIN_NOISE = 0.5  # a strength; lower than the search asks for, because this one warns


def assess(data: Dataset, model: Model, fit: Fit, seed: int, weights: np.ndarray | None) -> Evidence:
    """The evidence for the factors of a nonnegative fit. A search keeps no noise, and fixed factors are no choice."""
    seeks_noise = not (model.learns_number or model.is_fixed)
    measure = partial(_measure, fit.expectation, seed, seeks_noise, fit.spills)
    # Shares that decide nothing are a check, which must be quick.
    size = LARGE if model.counts_by_share else SMALL._replace(nonzeros=chunks.ENTRIES)
    signal, spatial = on_sample(measure, data, patches(data, size, weights))
    is_noise = np.zeros(model.n_factors, bool)
    if signal is not None:
        rows = patches(data, LARGE._replace(nonzeros=np.inf))
        activity = fit.factors_at(rows) * data.size_factors[rows, None]
        is_noise = strength.is_noise(activity, fit.loadings, signal, _PLAIN_NOISE)
    return Evidence(spatial.share * ~fit.is_background, spatial.ceiling, is_noise, np.arange(model.n_factors))


def _measure(
    genes: Expectation, seed: int, seeks_noise: bool, spills: bool, sample: Sample
) -> tuple[Spectrum | None, Spatiality]:
    pool, n_factors = pools.finest(sample.data), genes.loadings.shape[1]
    signal = spectrum.of_sample(sample, chunks.ENTRIES, pool=pool) if seeks_noise else None
    if sample.data.coords is None:
        return signal, Spatiality(np.zeros(n_factors), np.ones(n_factors))
    return signal, spatiality.measure(sample, genes, np.random.default_rng(seed), spills=spills)
