"""The columns of the factor table that say in how many samples each factor occurs, and the same of domains."""

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.factors import Factors
from nsf._core.model.postprocess import normalized

COLUMNS = ("n_samples", "shared")
_PRESENT = 0.2  # of its share in the sample that has most: a sample that lacks a factor is still given a little
_ENOUGH = 0.02  # of a sample's observations: a domain is given only where it leads, so a little of it is real


def of(counts: np.ndarray) -> dict[str, np.ndarray]:
    """From the counts that each factor carries in each sample, [S, L]."""
    shares = normalized(counts, 1)
    n_samples = (shares > _PRESENT * shares.max(0)).sum(0)
    return dict(zip(COLUMNS, (n_samples, n_samples > 1), strict=True))


def of_domains(n_obs: np.ndarray) -> np.ndarray:
    """The number of samples, from the observations of each domain in each, [S, K]."""
    shares = normalized(n_obs, 1)
    return (shares > np.minimum(_PRESENT * shares.max(0), _ENOUGH)).sum(0)


def by_sample(factors: Factors, data: Dataset) -> np.ndarray | None:
    """The counts that each factor carries in each sample, [S, L]. None for a single sample or a real-valued model."""
    if not (data.samples.any() and factors.fit.nonnegative):
        return None
    return factors.summed(data.samples, int(data.samples.max()) + 1, data.totals.by_observation)
