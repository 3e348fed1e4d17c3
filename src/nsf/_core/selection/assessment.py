"""Weighing a finished fit against its counts."""

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.evidence import Evidence
from nsf._core.model.fitted import Fit
from nsf._core.selection import spatiality, spectrum, strength
from nsf._core.selection.sample import Sample, patches

# Rows and nonzeros. The shares decide the roles of a graded fit; for the others they are a check, which must be quick.
_THOROUGH, _QUICK = (40_000, 8_000_000), (10_000, 1_000_000)
_MOST_RANK, _SPECTRUM_ENTRIES = 24, 2**20
_PLAIN_NOISE = 0.5


def assess(data: Dataset, fit: Fit, seed: int, *, thorough: bool) -> Evidence:
    """The evidence for the factors of a nonnegative fit."""
    sample = Sample.of(data, *(_THOROUGH if thorough else _QUICK))
    rows = patches(data, _THOROUGH[0])
    activity = fit.factors(fit.posterior.take(rows)) * data.size_factors[rows, None]
    found = spectrum.of_sample(sample, _MOST_RANK, _SPECTRUM_ENTRIES)
    is_noise = strength.is_noise(activity, fit.loadings, found, _PLAIN_NOISE)
    if data.coords is None:
        return Evidence(np.zeros(len(is_noise)), np.ones(len(is_noise)), is_noise)
    return Evidence(*spatiality.measure(sample, fit.loadings, fit.batch_terms, np.random.default_rng(seed)), is_noise)
