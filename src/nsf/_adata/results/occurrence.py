"""The columns of the factor table that say in how many samples each factor occurs."""

import numpy as np
import pandas as pd

from nsf._core.model.dataset import Dataset
from nsf._core.model.factors import Factors
from nsf._core.model.postprocess import normalized

_COLUMNS = ("n_samples", "shared")
_PRESENT = 0.2  # of its share in the sample that has most: a sample that lacks a factor is still given a little


def of(counts: np.ndarray) -> dict[str, np.ndarray]:
    """From the counts that each factor carries in each sample, [S, L]."""
    shares = normalized(counts, 1)
    n_samples = (shares > _PRESENT * shares.max(0)).sum(0)
    return dict(zip(_COLUMNS, (n_samples, n_samples > 1), strict=True))


def in_fit(factors: Factors, data: Dataset) -> dict[str, np.ndarray]:
    """A single sample, or a real-valued model, gets no columns."""
    if not (data.samples.any() and factors.fit.nonnegative):
        return {}
    return of(factors.summed(data.samples, int(data.samples.max()) + 1, data.totals.by_observation))


def last(table: pd.DataFrame) -> pd.DataFrame:
    """With these columns at the end, so that the others stand where released programs expect them."""
    return table[sorted(table.columns, key=lambda name: name in _COLUMNS)]
